"""The peak-to-average power ratio (PAPR) of random data symbols, and of the pilot."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import FigureBase
from scipy import fft

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.dsp.fourier import widened
from gr_afdm.evaluation.figures import WAVEFORM_COLOURS, finish
from gr_afdm.evaluation.results import Plot, Results, Row
from gr_afdm.evaluation.settings import MODULATIONS, check_draws, modulations
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.system.files import PathLike
from gr_afdm.waveform.modulations import compared_as, modulated
from gr_afdm.waveform.pilot import pilot_symbol
from gr_afdm.waveform.qam import to_symbols

OVERSAMPLING = 4  # which finds the peaks between samples to about 0.1 dB
PEAKS_PER_SAMPLE = 2.8  # that act as if independent, by van Nee and de Wild (VTC, 1998)
PIECE_SAMPLES = 1 << 18
SHARES = {"median_db": 0.5, "one_in_100_db": 1e-2, "one_in_1000_db": 1e-3}


def papr_db(samples: Array) -> Array:
    """Return the PAPR of symbols [..., M], each against its own mean power."""
    powers = power(fft.ifft(widened(fft.fft(samples), OVERSAMPLING * samples.shape[-1])))
    return np.asarray(10 * np.log10(powers.max(axis=-1) / powers.mean(axis=-1)), float)


def _draw(rows: list[Row], arrays: dict[str, Array], least: float, figure: FigureBase) -> None:
    axes, levels_db = figure.subplots(), arrays["papr_db"]
    for name in (row["waveform"] for row in rows[:-1]):
        shares = np.where(arrays[name] > 0, arrays[name], np.nan)
        axes.semilogy(levels_db, shares, color=WAVEFORM_COLOURS[name], lw=1, label=name.upper())
    axes.semilogy(levels_db, arrays["gaussian"], "--", color="black", lw=1, label="Gaussian")
    axes.axvline(rows[-1]["median_db"], color="black", ls=":", lw=1, label="The pilot")
    axes.set(ylim=(least, 1.3), xlim=(0, 13))
    finish(axes, "PAPR (dB)", "Share of the symbols above it")


def papr(
    profile: PathLike | Profile = "paper",
    *,
    waveforms: Sequence[str] = MODULATIONS,
    trials: int = 20_000,
    seed: int = 0,
) -> Results:
    """Return the distribution of the PAPR over the same random symbols, before any clipping."""
    profile, names = load_profile(profile), modulations(waveforms)
    profile.require_pilot()
    check_draws(trials, seed)
    wave, rng = profile.waveform, np.random.default_rng(seed)
    each, size = profile.link.bits_per_symbol if profile.link else 2, wave.subcarriers
    found: dict[str, list[float]] = {name: [] for name in names}
    for first in range(0, trials, step := PIECE_SAMPLES // size):
        bits = rng.integers(0, 2, min(step, trials - first) * size * each, np.uint8)
        symbols = to_symbols(bits, each).reshape(-1, size)
        for name, values in found.items():
            values += papr_db(modulated(symbols, compared_as(wave, name))).tolist()
    levels_db = np.arange(0, 14, 0.05)
    arrays = {"papr_db": levels_db}
    arrays["gaussian"] = 1 - (-np.expm1(-(10 ** (levels_db / 10)))) ** (PEAKS_PER_SAMPLE * size)
    rows: list[Row] = []
    for name, values in found.items():
        arrays[name] = 1 - np.searchsorted(np.sort(values), levels_db, "right") / trials
        shares = {key: share for key, share in SHARES.items() if share * trials >= 1}
        quantiles = np.quantile(values, 1 - np.array([*shares.values()])).round(2).tolist()
        rows.append({"waveform": name, **dict(zip(shares, quantiles, strict=True))})
    rows.append({"waveform": "pilot", "median_db": round(float(papr_db(pilot_symbol(wave))), 2)})
    return Results(rows, {"papr": Plot(partial(_draw, rows, arrays, 1 / trials))}, arrays)
