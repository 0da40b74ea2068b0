"""A sweep's figures, sized for one column of a paper."""

from functools import partial
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.figure import FigureBase

from gr_afdm.evaluation.baselines import METHODS
from gr_afdm.evaluation.results import Plot, Row
from gr_afdm.evaluation.settings import Settings
from gr_afdm.evaluation.summary import BOUND
from gr_afdm.view import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY

FIGURES = {  # file: column, label
    "aoa": ("aoa_rmse_deg", "AoA RMSE (°)"),
    "delay": ("delay_nmse", "Delay NMSE"),
    "doppler": ("doppler_nmse", "Doppler NMSE"),
    "aod": ("aod_rmse_deg", "AoD RMSE (°)"),
    "range": ("range_rmse_m", "Near-field range RMSE (m)"),
    "detection": ("detection_rate", "Share of targets found"),
    "time": ("run_time_s", "Time per tensor (s)"),
}
COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, GREY)
WAVEFORM_COLOURS = dict(zip(("afdm", "ofdm", "ocdm", "otfs"), COLOURS, strict=False))
_METHOD_COLOURS = (*COLOURS[:5], ORANGE, PURPLE, SKY, ORANGE, PURPLE)
_STYLES = dict(zip(METHODS, zip(_METHOD_COLOURS, "osD^v<>PXp", strict=True), strict=True))
FEW_FOUND = 0.9  # the customary detection probability; under it a point's marker is hollow


def _curve(
    axes: Any, rows: list[Row], x_key: str, column: str, style: tuple[str, str], label: str
) -> None:
    x, y, low, high, rate = (
        np.array([row.get(key) for row in sorted(rows, key=lambda row: row[x_key])], float)
        for key in (x_key, column, f"{column}_low", f"{column}_high", "detection_rate")
    )
    if np.isnan(y).all():
        return
    colour, marker = style
    if rows[0]["method"] == BOUND:
        alone = np.count_nonzero(np.isfinite(y)) == 1  # a line needs two points
        axes.plot(x, y, "_" if alone else "--", color=colour, lw=1, label=label, zorder=3)
        return
    axes.plot(x, y, marker=marker, color=colour, lw=1, ms=4, label=label)
    axes.plot(x[rate < FEW_FOUND], y[rate < FEW_FOUND], marker, color=colour, mfc="white", ms=4)
    axes.fill_between(x, low, high, color=colour, alpha=0.2, lw=0)


def finish(axes: Any, x_label: str, y_label: str, columns: int = 3) -> None:
    """Give a plot its labels, its grid, and a legend above it."""
    axes.set_xlabel(x_label, fontsize=9)
    axes.set_ylabel(y_label, fontsize=9)
    axes.tick_params(labelsize=8, which="both")
    axes.grid(alpha=0.3)
    place = {"loc": "lower center", "bbox_to_anchor": (0.45, 1), "borderaxespad": 0.2}
    axes.legend(ncols=columns, fontsize=7, frameon=False, columnspacing=1, **place)


def _draw(settings: Settings, rows: list[Row], name: str, figure: FigureBase) -> None:
    """Where waveforms or a setting's values stand side by side, colours tell those apart."""
    (column, y_label), axes, x_key = FIGURES[name], figure.subplots(), settings.axis
    styles = dict(zip(settings.methods, cycle((GREY, m) for m in "*h8d"), strict=False)) | _STYLES
    values = settings.values if settings.values and x_key == "snr_db" else [None]
    variants = list(product(settings.waveforms or [None], values))
    for (waveform, value), colour in zip(variants, cycle(COLOURS), strict=False):
        own = [row for row in rows if row.get("waveform") == waveform and column in row]
        own = [row for row in own if value is None or row[settings.vary or ""] == value]
        words = [waveform.upper()] if waveform else []
        words += [] if value is None else [f"{(settings.vary or '').split('.')[-1]} {value:g}"]
        for method in (*settings.methods, BOUND):
            usual, marker = styles.get(method, ("black", ""))
            label = ", ".join(
                [method.rpartition(":")[2]] * (not words or len(settings.methods) > 1) + words
            )
            if method == BOUND:
                label = "Cramér-Rao bound" * ((waveform, value) == variants[-1])
            style = colour if len(variants) > 1 else usual, marker
            _curve(
                axes, [row for row in own if row["method"] == method], x_key, column, style, label
            )
    if name != "detection" and any((row.get(column) or 0) > 0 for row in rows):
        axes.set_yscale("log")
    if x_key != "snr_db" and 0 < 20 * min(settings.values) < max(settings.values):
        axes.set_xscale("log")
    x_label = "SNR per element (dB)" if x_key == "snr_db" else x_key
    finish(axes, x_label, y_label, 2 if values != [None] else 3)


def plots(settings: Settings, rows: list[Row]) -> dict[str, Plot]:
    """Return each figure that some method has values for."""
    return {
        name: Plot(partial(_draw, settings, rows, name))
        for name, (column, _) in FIGURES.items()
        if any(row.get(column) is not None and row["method"] != BOUND for row in rows)
    }
