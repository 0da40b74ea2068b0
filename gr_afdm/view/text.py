"""Reports as text: a table for people, JSON lines and CSV for programs."""

import csv
import io
import json
import math
from collections.abc import Callable, Iterable
from dataclasses import astuple, fields

from rich import box
from rich.console import Console
from rich.table import Table

from gr_afdm.calibration.result import Calibration
from gr_afdm.errors import AfdmError
from gr_afdm.report import Report, Target
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Path, Scene

FORMATS = ("table", "jsonl", "csv")
_COLUMNS = (  # heading, value, deviation, scale
    ("AoA °", "aoa_deg", "aoa_std_deg", 1),
    ("Range m", "range_m", "range_std_m", 1),
    ("AoD °", "aod_deg", "aod_std_deg", 1),
    ("Delay ns", "delay_s", "delay_std_s", 1e9),
    ("Doppler Hz", "doppler_hz", "doppler_std_hz", 1),
)
HEADINGS = [*(column[0] for column in _COLUMNS), "SNR dB", "x m", "y m"]


def render(headings: Iterable[str], rows: Iterable[Iterable[str]], left: int = 1) -> str:
    """Return a plain table that is never wrapped or cut. The first `left` columns align left."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for number, heading in enumerate(headings):
        table.add_column(heading, justify="left" if number < left else "right")
    for row in rows:
        table.add_row(*row)
    text = io.StringIO()
    Console(file=text, width=1000, color_system=None, markup=False, emoji=False).print(table)
    return "".join(f"{line.rstrip()}\n" for line in text.getvalue().splitlines())


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    """Return rows as CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [f"'{v}" if isinstance(v, str) and v.startswith(tuple("=+-@\t\r")) else v for v in row]
        for row in rows
    )
    return text.getvalue()


def measured(value: float, deviation: float | None) -> str:
    """Return a value to the first digit of its deviation, or two if that digit is 1."""
    if not deviation:
        return f"{value + 0:.6g}"
    digits = min(max(-math.floor(math.log10(deviation / 1.95)), 0), 6)
    return f"{round(value, digits) + 0:.{digits}f} ± {deviation:.{digits}f}"


def cells(echo: Target | Path) -> list[str]:
    """Return an echo's five parameters as a table shows them."""
    row = []
    for _, name, deviation, scale in _COLUMNS:
        value, std = getattr(echo, name), getattr(echo, deviation, None)
        missing = "far" if name == "range_m" else "-"
        row.append(
            missing
            if value is None or math.isnan(value)
            else measured(value * scale, std and std * scale)
        )
    return row


def target_cells(target: Target) -> list[str]:
    """Return a target under `HEADINGS`."""
    more = ((target.snr_db, 1), (target.x_m, 2), (target.y_m, 2))
    return [*cells(target), *("-" if v is None else f"{v:.{digits}f}" for v, digits in more)]


def status(report: Report, levels: bool = False) -> str:
    """Return the receiver's state in one line."""
    count = len(report.targets)
    parts = [f"{report.time_s:.4f} s", f"{count or 'no'} target{'s' * (count != 1)}"]
    if lock := report.sync:
        parts += [
            "locked",
            f"carrier {round(lock.carrier_offset_hz):+d} Hz",
            f"clock {round(lock.clock_offset_ppm, 2) + 0.0:+.2f} ppm",
            f"direct path {lock.direct_snr_db:.1f} dB",
            f"{lock.lost_intervals} lost",
        ]
    if levels and report.levels_db:
        parts.append(f"levels {' '.join(f'{db:.0f}' for db in report.levels_db)} dB")
    if report.radio:
        parts += [f"{n} {key.replace('_', ' ')}" for key, n in vars(report.radio).items() if n]
    if report.calibration_error_deg is not None:
        parts.append(f"calibration off by {report.calibration_error_deg:.1f}°")
    return ", ".join(parts)


def describe_calibration(result: Calibration) -> str:
    """Return a calibration's elements and how well they fit."""
    rows = [
        [f"{side} {n}", f"{e.gain_db:+.2f}", f"{e.phase_deg:+.1f}", f"{e.delay_s * 1e9:+.2f}"]
        for side, elements in (("tx", result.tx), ("rx", result.rx))
        for n, e in enumerate(elements)
    ]
    return (
        render(["Element", "Gain dB", "Phase °", "Delay ns"], rows)
        + f"\nResidual {result.residual_db:.1f} dB, SNR {result.snr_db:.1f} dB, phases good to "
        f"about {result.phase_std_deg:.2g}°\n"
    )


def _known(value: object) -> object:
    """Return None for the NaN that an estimator gives where it estimates nothing."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Formatter:
    """Turns each report into text. With a scene, its truth stands beside the estimates."""

    def __init__(self, form: str, truth: tuple[Profile, Scene] | None = None) -> None:
        if form not in FORMATS:
            raise AfdmError(f"there is no format {form!r}. Choose {', '.join(FORMATS)}.")
        self._truth, self._first = truth, True
        self._text: Callable[[Report], str] = getattr(self, f"_{form}")

    def __call__(self, report: Report) -> str:
        text, self._first = self._text(report), False
        return text

    def _paths(self, report: Report) -> tuple[list[Path], dict[int, int]]:
        if self._truth is None:
            return [], {}
        from gr_afdm.simulation.truth import expected, pair  # scipy.optimize is slow to import

        paths = expected(*self._truth, report.time_s)
        return paths, pair(self._truth[0], list(report.targets), paths)

    def _jsonl(self, report: Report) -> str:
        line = report.to_dict()
        if self._truth:
            line["truth"] = [p.model_dump(exclude={"phase_deg"}) for p in self._paths(report)[0]]
        line["targets"] = [{k: _known(v) for k, v in target.items()} for target in line["targets"]]
        return json.dumps(line) + "\n"

    def _csv(self, report: Report) -> str:
        names = [field.name for field in fields(Target)]
        rows: list[list[object]] = [["time_s", "target", *names]] if self._first else []
        rows += [
            [report.time_s, n, *map(_known, astuple(t))] for n, t in enumerate(report.targets, 1)
        ]
        if not report.targets:
            rows.append([report.time_s, *[None] * (1 + len(names))])
        return csv_lines(rows)

    def _table(self, report: Report) -> str:
        columns = len(HEADINGS) - 2 * all(target.x_m is None for target in report.targets)

        def row(label: str, target: Target) -> list[str]:
            return [label, *target_cells(target)[:columns]]

        paths, pairs = self._paths(report)
        rows = []
        for number, path in enumerate(paths):
            rows.append([f"{number + 1} truth", *cells(path)])
            found = number in pairs
            rows.append(row("  found", report.targets[pairs[number]]) if found else ["  missed"])
        for number, target in enumerate(report.targets):
            if number not in pairs.values():
                rows.append(row("? false" if self._truth else str(number + 1), target))
        text = ("" if self._first else "\n") + status(report) + "\n"
        if rows:
            text += render(["", *HEADINGS[:columns]], rows)
        if misfits := report.joint_misfit_db:
            text += f"\nMisfit of each joint, dB: {' '.join(f'{db:.0f}' for db in misfits)}\n"
        return text
