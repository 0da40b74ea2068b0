"""Reports as text: a table for people, JSON lines and CSV for programs."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, fields

from gr_afdm.errors import NO_SITES, AfdmError
from gr_afdm.report import Body, Report, Target, Track
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Path, Scene, needs_ray_tracing
from gr_afdm.simulation import truth
from gr_afdm.view.text import (
    SNR,
    TRACK_HEADINGS,
    columns_for,
    csv_lines,
    render,
    status,
    target_cells,
    track_cells,
)

FORMATS = ("table", "jsonl", "csv", "tracks-csv")


def _known(value: object) -> object:
    """Return None for the NaN that an estimator gives where it estimates nothing."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Formatter:
    """Turns each report into text. With a scene, its truth stands beside the estimates."""

    def __init__(self, form: str, world: tuple[Profile, Scene] | None = None) -> None:
        if form not in FORMATS:
            raise AfdmError(f"there is no format {form!r}. Choose {', '.join(FORMATS)}.")
        self._world, self._first = world, True
        self._text: Callable[[Report], str] = getattr(self, f"_{form.replace('-', '_')}")

    def __call__(self, report: Report) -> str:
        text, self._first = self._text(report), False
        return text

    def _paths(self, report: Report) -> list[Path]:
        return truth.expected(*self._world, report.time_s) if self._world else []

    def _bodies(self, report: Report) -> list[Body]:
        return truth.true_tracks(*self._world, report.time_s) if self._world else []

    def _jsonl(self, report: Report) -> str:
        line = (truth.with_truth(*self._world, report) if self._world else report).to_dict()
        line["targets"] = [{k: _known(v) for k, v in target.items()} for target in line["targets"]]
        return json.dumps(line) + "\n"

    def _rows(self, report: Report, names: list[str], rows: Sequence[Sequence[object]]) -> str:
        """Return a report's rows as CSV. A report without any still has a line, with its time."""
        headings, flags = [["time_s", *names, "flags"]] * self._first, " ".join(report.flags or ())
        whole = [[report.time_s, *map(_known, row), flags] for row in rows or [[None] * len(names)]]
        return csv_lines([*headings, *whole])

    def _csv(self, report: Report) -> str:
        rows = [(n, *astuple(target)) for n, target in enumerate(report.targets, 1)]
        return self._rows(report, ["target", *(f.name for f in fields(Target))], rows)

    def _tracks_csv(self, report: Report) -> str:
        if report.tracks is None:
            raise AfdmError(NO_SITES)
        rows = [astuple(track) for track in report.tracks]
        return self._rows(report, [f.name for f in fields(Track)], rows)

    def _table(self, report: Report) -> str:
        text = ("" if self._first else "\n") + status(report) + "\n" + self._targets(report)
        if report.tracks:
            text += "\n" + self._tracks(report.tracks, self._bodies(report))
        if misfits := report.joint_misfit_db:
            text += f"\nMisfit of each joint, dB: {' '.join(f'{db:.0f}' for db in misfits)}\n"
        return text

    def _targets(self, report: Report) -> str:
        paths, pairs, unpaired, rows = self._paths(report), {}, None, []
        true = [truth.as_target(self._world[0], path) for path in paths] if self._world else []
        columns = columns_for(report.targets or true)

        def row(label: str, target: Target) -> list[str]:
            return [label, *target_cells(target, columns)]

        if self._world:
            pairs = truth.pair(self._world[0], list(report.targets), paths)
            # The truth lists no glint, nor what comes by way of a wall. Those are no false alarms.
            scene = self._world[1]
            has_others = needs_ray_tracing(scene) or scene.vehicle or scene.diffuse or scene.trace
            unpaired = "? other" if has_others else "? false"
        for number, target in enumerate(true):
            rows.append(row(f"{number + 1} truth", target)[: 1 + columns.index(SNR)])
            found = number in pairs
            rows.append(row("  found", report.targets[pairs[number]]) if found else ["  missed"])
        for number, target in enumerate(report.targets):
            if number not in pairs.values():
                rows.append(row("glint" if target.glint else unpaired or str(number + 1), target))
        return render(["", *(column.heading for column in columns)], rows) if rows else ""

    def _tracks(self, tracks: Sequence[Track], bodies: list[Body]) -> str:
        pairs, rows = truth.pair_tracks(tracks, bodies), []
        for number, body in enumerate(bodies):
            size = [f"{body.length_m:.1f} × {body.width_m:.1f}"] if body.length_m else []
            rows.append(["truth", *(f"{round(value, 2) + 0:.2f}" for value in body[:4]), *size])
            own = tracks[pairs[number]] if number in pairs else None
            rows.append([f"  track {own.id}", *track_cells(own)] if own else ["  no track"])
        for number, track in enumerate(tracks):
            if number not in pairs.values():
                rows.append([f"{'? ' * bool(self._world)}track {track.id}", *track_cells(track)])
        return render(["", *TRACK_HEADINGS], rows)
