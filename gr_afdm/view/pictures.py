"""Snapshot pictures, with Matplotlib. They need no display."""

from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure, FigureBase

from gr_afdm.calibration.result import Calibration
from gr_afdm.calibration.snapshot import rebuild, spectra_of
from gr_afdm.dsp.arrays import Array, centred
from gr_afdm.dsp.geometry import extra_path
from gr_afdm.errors import AfdmError
from gr_afdm.estimation.ml.estimator import MaximumLikelihood
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.system.outputs import atomic
from gr_afdm.view import BLUE, COLOUR_MAP, GREEN, ORANGE, PURPLE, RED, SKY
from gr_afdm.view.canvas import canvas
from gr_afdm.view.maps import SPAN_DB, Map, Mapper
from gr_afdm.view.plan import Layer, Plan
from gr_afdm.view.text import (
    TRACK_HEADINGS,
    badges,
    constellation_title,
    status,
    target_table,
    track_cells,
)

TABLE_ROWS = 12


def check_picture(path: Path, or_else: str = "") -> None:
    """Refuse a picture that could not be saved, before the work that fills it."""
    if path.suffix.lower()[1:] not in set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"}:
        raise AfdmError(f"{path} does not end as a picture does. Use .png, .pdf or .svg{or_else}.")


def save(figure: FigureBase, path: Path, overwrite: bool) -> None:
    assert isinstance(figure, Figure)
    with atomic(path, overwrite) as scratch:
        figure.savefig(scratch, dpi=130)


def draw_map(axes: Any, drawn: Map) -> None:
    mesh = axes.pcolormesh(
        drawn.x, drawn.y, drawn.levels_db.T, cmap=COLOUR_MAP, vmin=-SPAN_DB, vmax=0, rasterized=True
    )
    axes.plot(*drawn.marks.T, "o", mfc="none", mec=RED, ms=11, mew=1.5)
    axes.set(xlim=drawn.x[[0, -1]], ylim=drawn.y[[0, -1]])
    axes.set(title=drawn.title, xlabel=drawn.x_label, ylabel=drawn.y_label)
    axes.figure.colorbar(mesh, ax=axes, label="dB relative to the peak")


class PlanAxes:
    """The plan in Matplotlib. It keeps its lines, so that an animation only moves them."""

    def __init__(self, axes: Any, layers: list[Layer], corners: Array) -> None:
        """Make a line for each of `layers` that has points."""
        self._axes, self._lines, self._texts = axes, {}, list[Any]()
        for number, (name, points, colour, marker, dashed, _) in enumerate(layers):
            if len(points):
                style = {"ls": "" if marker else "--" if dashed else "-", "lw": 1.3}
                size = {".": 4, "+": 14}.get(marker, 7 if marker != "x" else 5)
                (self._lines[number],) = axes.plot(
                    [], marker=marker, color=colour, label=name, ms=size, **style
                )
        axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.set(xlim=corners[:, 0], ylim=corners[:, 1])
        axes.grid(alpha=0.3)

    def show(self, layers: list[Layer]) -> list[Any]:
        """Move the lines, and return them with their labels."""
        for number, line in self._lines.items():
            line.set_data(*layers[number].points.T)
        for text in self._texts:
            text.remove()
        self._texts = [
            self._axes.annotate(label, point, (8, 5), textcoords="offset points", weight="bold")
            for layer in layers
            for label, point in zip(layer.labels, layer.points, strict=False)
        ]
        return [*self._lines.values(), *self._texts]


def draw_badges(figure: FigureBase, report: Report, top: float) -> list[Any]:
    """Write a report's badges in the figure's two upper corners."""
    return [
        figure.text(
            x, top, text, ha=side, va="top", color="white", weight="bold", backgroundcolor=colour
        )
        for (text, colour), x, side in zip(
            badges(report), (0.02, 0.98), ("left", "right"), strict=False
        )
    ]


def _draw_table(axes: Any, headings: list[str], rows: list[list[str]]) -> None:
    axes.axis("off")
    if rows:
        lengths = np.array([[len(cell) + 2 for cell in row] for row in (headings, *rows)]).max(0)
        axes.table(
            rows,
            colLabels=headings,
            colWidths=lengths / lengths.sum(),
            bbox=(0, 0, 1, 1),
            edges="horizontal",
            cellLoc="center",
        ).auto_set_font_size(False)


def spectrogram(drawn: Map, figure: FigureBase | None = None) -> FigureBase:
    figure = canvas(figure, 10, 4.5)
    draw_map(figure.subplots(), drawn)
    return figure


def panels(
    profile: Profile,
    plan: Plan,
    report: Report,
    tensor: Array,
    micro_doppler: Map | None,
    figure: FigureBase | None = None,
) -> FigureBase:
    """Return the live view's panels for one report."""
    headings, cells = target_table(report.targets[:TABLE_ROWS])
    targets = [[str(number), *row] for number, row in enumerate(cells, 1)]
    tracks = [[str(t.id), *track_cells(t)] for t in (report.tracks or ())[:TABLE_ROWS]]
    layers, corners = plan.layers(report)
    maps = [*Mapper(profile)(tensor, report, corners), *filter(None, [micro_doppler])]
    heights = [7.2 / len(maps)] * len(maps)
    heights += [0.22 * (len(rows) + 1) if rows else 0.01 for rows in (tracks, targets)]
    figure = canvas(figure, 12, 1.6 + sum(heights))
    rows = "".join(f"P{number};" for number in range(len(maps)))
    link = report.link if profile.link else None
    rows = rows[:-3] + "C" + rows[-2:] if link else rows
    axes: Any = figure.subplot_mosaic(rows + "KK;TT", height_ratios=heights)
    if link and profile.link:
        axes["C"].plot(link.constellation[::2], link.constellation[1::2], ".", color=BLUE, ms=3)
        axes["C"].set(title=constellation_title(profile.link, link), xlabel="I", ylabel="Q")
        axes["C"].set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), aspect="equal")
    PlanAxes(axes["P"], layers, corners).show(layers)
    axes["P"].set_title("Plan")
    axes["P"].legend(
        fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.5
    )
    for number, drawn in enumerate(maps):
        draw_map(axes[str(number)], drawn)
    draw_badges(figure, report, 0.993)
    figure.suptitle("\n\n" + status(report, levels=True), fontsize="medium", wrap=True)
    _draw_table(axes["K"], ["Track", *TRACK_HEADINGS], tracks)
    _draw_table(axes["T"], ["Target", *headings], targets)
    return figure


def element_responses(
    before: Calibration, after: Calibration | None = None, figure: FigureBase | None = None
) -> FigureBase:
    """Return each element's response as it was measured, and as it is once corrected."""
    figure = canvas(figure, 10, 7)
    quantities = (
        ("gain_db", "Gain (dB)", 1),
        ("phase_deg", "Phase (°)", 1),
        ("delay_s", "Delay (ns)", 1e9),
    )
    grid: Any = figure.subplots(3, 2, sharex="col", sharey="row")
    for column, (side, title) in enumerate((("tx", "Transmit antenna"), ("rx", "Receive channel"))):
        for row, (key, label, scale) in enumerate(quantities):
            axes = grid[row, column]
            for name, result, marker, colour in (
                ("before", before, "o", ORANGE),
                ("after", after, "x", BLUE),
            )[: 2 if after else 1]:
                values = [getattr(element, key) * scale for element in getattr(result, side)]
                axes.plot(values, marker, color=colour, label=name)
            axes.grid(alpha=0.3)
            grid[row, 0].set_ylabel(label)
        axes.set_xlabel(title)
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    grid[0, 0].legend()
    figure.suptitle(f"Element responses; the fit leaves {before.residual_db:.0f} dB")
    return figure


def pose_errors(result: Calibration, figure: FigureBase | None = None) -> FigureBase:
    """Return the error of each pose's angles, with the gains of one pose and after the fit."""
    figure = canvas(figure, 10, 4.5)
    sides = [("aoa", "AoA"), ("aod", "AoD")][: 1 + (len(result.tx) > 1)]
    grid: Any = figure.subplots(1, len(sides), sharey=True, squeeze=False)
    for axes, (angle, heading) in zip(grid[0], sides, strict=True):
        poses = sorted(result.poses or (), key=attrgetter(f"{angle}_deg"))
        for key, label, style, colour in (
            ("error_before_deg", "before: one pose's gains", "o--", ORANGE),
            ("error_deg", "after, left out of the fit", "x-", BLUE),
        ):
            values = np.array([*map(attrgetter(f"{angle}_deg", f"{angle}_{key}"), poses)], float)
            axes.plot(*values.T, style, color=colour, label=label)
        axes.set(xlabel=f"{heading} of the pose (°)", title=f"Error of the {heading}")
        axes.grid(alpha=0.3)
    grid[0, 0].set_ylabel("Error (°)")
    grid[0, 0].legend()
    return figure


def aperture_phase(
    profile: Profile, report: Report, tensor: Array, figure: FigureBase | None = None
) -> FigureBase:
    """Return each path's phase along the rail, less its plane wave, and each joint's misfit."""
    figure = canvas(figure, 10, 7)
    top, bottom = figure.subplots(2, 1, height_ratios=[3, 1], sharex=True)
    positions, spectra = profile.rx_positions_m, spectra_of(tensor, profile.waveform)
    found = MaximumLikelihood(profile).survey(tensor)  # with delays as the tensor has them
    left = spectra - rebuild(profile, spectra, found)[0] if found else spectra
    for target, colour in zip(found, (BLUE, ORANGE, GREEN, PURPLE, SKY), strict=False):
        echo = rebuild(profile, spectra, [target])[0]
        error = np.angle(((echo + left) * echo.conj()).sum(axis=(0, 2)))
        sine, bend = np.sin(np.radians(target.angles_deg[0])), 1 / (target.range_m or np.inf)
        extra_m = extra_path(positions, sine, bend) + positions * sine
        fitted = -360 * extra_m / profile.waveform.wavelength_m
        where = f"{target.range_m:.2f} m" if target.range_m else "far"
        top.plot(
            positions,
            fitted + np.degrees(error),
            "o",
            ms=4,
            color=colour,
            label=f"{target.aoa_deg:.1f}°, {where}",
        )
        top.plot(positions, fitted, color=colour, lw=1)
    top.set(
        title="Wavefronts: measured (dots) and fitted (lines)",
        ylabel="Phase less a plane wave's (°)",
    )
    if found:
        top.legend()
    misfits = report.joint_misfit_db or ()
    stride = (positions[1] - positions[0]) * (
        profile.rx.subarray.step if profile.rx.subarray else 1
    )
    bottom.plot(centred(len(misfits)) * stride, misfits, "s", color=RED)
    bottom.set(xlabel="Position along the rail (m)", ylabel="Joint misfit (dB)")
    for axes in (top, bottom):
        axes.grid(alpha=0.3)
    return figure
