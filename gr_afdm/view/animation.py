"""The plan as an animated GIF, beside a track's micro-Doppler if there is one."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from gr_afdm.report import Report
from gr_afdm.system.outputs import atomic
from gr_afdm.view.maps import Map
from gr_afdm.view.pictures import PlanAxes, draw_badges, draw_map
from gr_afdm.view.plan import Plan

FRAME_S = 0.1  # at least, of the signal and on the screen
MOST_FRAMES = 300  # a limit of memory and of the file's size. Longer runs play faster


def shown(reports: Sequence[Report]) -> tuple[range, float]:
    """Return which reports become frames, and how long each shows.

    That is real time, unless the run is under a second or too long.
    """
    lasts_s = reports[-1].time_s - reports[0].time_s
    step_s = lasts_s / max(len(reports) - 1, 1)
    stride = max(round(FRAME_S / step_s), 1) if lasts_s > 1 else 1
    frame_s = np.clip(stride * step_s, 0.8 * FRAME_S, 0.5)
    stride = max(stride, -(-len(reports) // MOST_FRAMES))
    return range((len(reports) - 1) % stride, len(reports), stride), float(frame_s)


def save_animation(
    path: Path,
    overwrite: bool,
    plan: Plan,
    reports: Sequence[Report],
    micro_doppler: Map | None,
    advance: Callable[[], None] = lambda: None,
) -> None:
    """Write the reports, through a plan that has seen none. `advance` is called for each frame."""
    chosen, frame_s = shown(reports)
    drawn = []
    for number, report in enumerate(reports):
        plan.add(report)
        if number in chosen:
            drawn.append((report, *plan.layers(report)))
    fullest = [
        max(own, key=lambda layer: len(layer.points))
        for own in zip(*(d[1] for d in drawn), strict=True)
    ]
    boxes = np.concatenate([corners for _, _, corners in drawn])

    width, height = np.ptp(boxes, axis=0)
    inches = 9.6 if micro_doppler else 5.6, 8.4 if height > 2 * width else 5.0
    figure = Figure(figsize=inches, dpi=80, layout="constrained")
    canvas: Any = FigureCanvasAgg(figure)
    grid: Any = figure.subplots(1, 1 + bool(micro_doppler), squeeze=False)
    axes = PlanAxes(grid[0, 0], fullest, np.array([boxes.min(axis=0), boxes.max(axis=0)]))
    figure.legend(fontsize="small", ncols=3 + 3 * bool(micro_doppler), loc="outside lower center")
    clock, cursors = figure.suptitle(" "), []
    if micro_doppler:
        draw_map(grid[0, 1], micro_doppler)
        grid[0, 1].set_xlim(reports[0].time_s, micro_doppler.x[-1])
        cursors = [grid[0, 1].axvline(reports[0].time_s, color="white", animated=True)]
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    def pictures() -> Iterator[Image.Image]:
        for report, layers, _ in drawn:
            canvas.restore_region(background)
            clock.set_text(f"{report.time_s:.{2 if reports[-1].time_s > 1 else 4}f} s")
            for cursor in cursors:
                cursor.set_xdata([report.time_s] * 2)
            notes = draw_badges(figure, report, 0.98)
            for artist in (*axes.show(layers), clock, *cursors, *notes):
                figure.draw_artist(artist)
            figure.texts[-len(notes) :] = []
            advance()
            yield Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3].copy())

    frames = list(pictures())
    # One palette for all, so that each frame stores only what changed.
    sample = np.concatenate([np.asarray(frame) for frame in frames[:: len(frames) // 8 + 1]])
    palette = Image.fromarray(sample).quantize(96, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    with atomic(path, overwrite) as scratch:
        first.save(
            scratch,
            "GIF",
            save_all=True,
            append_images=rest,
            duration=10 * round(100 * frame_s),
            loop=0,
        )
