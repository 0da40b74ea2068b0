"""A sweep's figures, sized for one column of a paper."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gr_afdm.evaluation.baselines import METHODS
from gr_afdm.evaluation.settings import Settings
from gr_afdm.evaluation.summary import BOUND, Row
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
_COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, ORANGE, PURPLE, SKY, ORANGE, PURPLE)
_STYLES = dict(zip(METHODS, zip(_COLOURS, "osD^v<>PXp", strict=True), strict=True))
FEW_FOUND = 0.9  # the customary detection probability; under it a point's marker is hollow


def _curve(axes: Any, rows: list[Row], x_key: str, column: str, style: tuple[str, str]) -> None:
    x, y, low, high, rate = (
        np.array([row.get(key) for row in rows], float)
        for key in (x_key, column, f"{column}_low", f"{column}_high", "detection_rate")
    )
    if np.isnan(y).all():
        return
    name, (colour, marker) = rows[0]["method"], style
    if name == BOUND:
        alone = np.count_nonzero(np.isfinite(y)) == 1  # a line needs two points
        axes.plot(
            x, y, "_" if alone else "--", color="black", lw=1, label="Cramér-Rao bound", zorder=3
        )
        return
    axes.plot(x, y, marker=marker, color=colour, lw=1, ms=4, label=name.rpartition(":")[2])
    axes.plot(x[rate < FEW_FOUND], y[rate < FEW_FOUND], marker, color=colour, mfc="white", ms=4)
    axes.fill_between(x, low, high, color=colour, alpha=0.2, lw=0)


def new_figure() -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.5, 3.2), layout="constrained")
    return figure, figure.subplots()


def finished(figure: Figure, x_label: str, y_label: str, columns: int = 3) -> Figure:
    """Return a figure with its labels, its grid and its legend."""
    axes = figure.axes[0]
    axes.set_xlabel(x_label, fontsize=9)
    axes.set_ylabel(y_label, fontsize=9)
    axes.tick_params(labelsize=8, which="both")
    axes.grid(alpha=0.3)
    figure.legend(
        loc="outside upper center", ncols=columns, fontsize=7, frameon=False, columnspacing=1
    )
    return figure


def figures(settings: Settings, rows: list[Row]) -> Iterator[tuple[str, Figure]]:
    """Yield each figure that some method has values for, with its name."""
    x_key = settings.vary or "snr_db"
    styles = (
        dict(zip(settings.methods, cycle((GREY, marker) for marker in "*h8d"), strict=False))
        | _STYLES
    )
    for name, (column, label) in FIGURES.items():
        having = [row for row in rows if row.get(column) is not None]
        if all(row["method"] == BOUND for row in having):
            continue
        figure, axes = new_figure()
        for method in (*settings.methods, BOUND):
            own = [row for row in rows if row["method"] == method and column in row]
            own.sort(key=lambda row: row[x_key])
            _curve(axes, own, x_key, column, styles.get(method, (GREY, "")))
        if name != "detection" and any(row[column] > 0 for row in having):
            axes.set_yscale("log")
        if (
            settings.vary
            and min(settings.values) > 0
            and max(settings.values) > 20 * min(settings.values)
        ):
            axes.set_xscale("log")
        yield name, finished(figure, settings.vary or "SNR per element (dB)", label)
