"""From a BER sweep's trials to its rows and its figures. Bands are 95%, from a bootstrap."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import FigureBase
from scipy.special import erfc

from gr_afdm.dsp.arrays import Array
from gr_afdm.evaluation.ber.settings import BerSettings
from gr_afdm.evaluation.figures import WAVEFORM_COLOURS, finish
from gr_afdm.evaluation.results import Plot, Row, rounded
from gr_afdm.evaluation.settings import Point
from gr_afdm.evaluation.summary import RESAMPLES
from gr_afdm.view import PURPLE

FIGURES = {"ber": "Bit error rate, uncoded", "per": "Packet error rate, coded"}
NOISE_ALONE = "noise-alone"
_RECEIVERS = {
    "": ("channel known", "-", "o"),
    "measured": ("channel measured", ":", "x"),
    "ep": ("measured, with EP", "-", "s"),
}


def noise_alone(snr_db: Array | float, bits_per_symbol: int) -> Array:
    """Return the closed form of Gray-coded QPSK or 16-QAM at an Es/N0."""
    distance = np.sqrt(10 ** (np.asarray(snr_db) / 10) * 1.5 / (2**bits_per_symbol - 1))
    near, middle, far = (erfc(k * distance) / 2 for k in (1, 3, 5))
    return np.asarray(near if bits_per_symbol == 2 else (3 * near + 2 * middle - far) / 4)


def rows_at(settings: BerSettings, point: Point, trials: list[dict[str, Any]]) -> list[Row]:
    """Return one row for each method at a point, and one for the closed form."""
    assert settings.profile.link
    rng, rows = np.random.default_rng(0), []
    for method in settings.methods:
        row: Row = {"method": method, "snr_db": point.snr_db, "trials": len(trials)}
        for key in FIGURES:
            rates = np.array([trial["methods"][method][key] for trial in trials], float)
            means = [rng.choice(rates, len(rates)).mean() for _ in range(RESAMPLES)]
            values = rates.mean(), *np.percentile(means, [2.5, 97.5])
            row |= dict(zip((key, f"{key}_low", f"{key}_high"), map(rounded, values), strict=True))
        rows.append(row)
    closed = rounded(float(noise_alone(point.snr_db, settings.profile.link.bits_per_symbol)))
    return [*rows, {"method": NOISE_ALONE, "snr_db": point.snr_db, "ber": closed}]


def _draw(settings: BerSettings, rows: list[Row], key: str, figure: FigureBase) -> None:
    assert settings.profile.link
    axes, columns = figure.subplots(), ("snr_db", key, f"{key}_low", f"{key}_high")
    for method in settings.methods:
        own = sorted([row[c] for c in columns] for row in rows if row["method"] == method)
        x, y, low, high = np.reshape(own, (-1, 4)).T
        waveform, _, receiver = method.partition("-")
        words, line, marker = _RECEIVERS[receiver]
        colour = PURPLE if receiver == "ep" else WAVEFORM_COLOURS[waveform]
        label = f"{waveform.upper()}, {words}"
        axes.semilogy(x, y, color=colour, lw=1, ms=4, label=label, ls=line, marker=marker)
        if line == "-":
            axes.fill_between(x, np.maximum(low, y / 10), high, color=colour, alpha=0.15, lw=0)
    if key == "ber":
        snrs_db, limits = np.linspace(min(settings.snr_db), max(settings.snr_db)), axes.get_ylim()
        closed = noise_alone(snrs_db, settings.profile.link.bits_per_symbol)
        axes.plot(snrs_db, closed, "--", color="black", lw=1, label="Noise alone")
        axes.set_ylim(limits)
    finish(axes, "SNR of a data symbol, Es/N0 (dB)", FIGURES[key], columns=2)


def plots(settings: BerSettings, rows: list[Row]) -> dict[str, Plot]:
    """Return each figure that has values. A point without errors cannot be drawn."""
    return {
        key: Plot(partial(_draw, settings, drawn, key))
        for key in FIGURES
        if (drawn := [row for row in rows if row.get(key) and row["method"] != NOISE_ALONE])
    }
