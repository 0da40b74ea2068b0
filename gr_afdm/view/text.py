"""Values as text: the cells of tables, and the status line."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from gr_afdm.calibration.result import Calibration
from gr_afdm.dsp.arrays import decibels, power
from gr_afdm.report import LinkStatus, Report, Target, Track
from gr_afdm.settings.link import Link
from gr_afdm.view import GREEN, ORANGE, RED


class Column(NamedTuple):
    """One of a table of targets. A value without a deviation has so many `digits`, if any."""

    heading: str
    value: str
    deviation: str = ""
    scale: float = 1
    digits: int | None = None


AOA, AOD = Column("AoA °", "aoa_deg", "aoa_std_deg"), Column("AoD °", "aod_deg", "aod_std_deg")
WAVEFRONT = Column("Wavefront m", "range_m", "range_std_m")
DISTANCE = Column("Distance m", "distance_m", "distance_std_m")
SPEED = Column("Radial m/s", "radial_speed_mps", digits=2)
DELAY = Column("Delay ns", "delay_s", "delay_std_s", 1e9)
DOPPLER = Column("Doppler Hz", "doppler_hz", "doppler_std_hz")
SNR = Column("SNR dB", "snr_db", digits=1)
PLACE = Column("x m", "x_m", digits=2), Column("y m", "y_m", digits=2)
TRACK_HEADINGS = ["x m", "y m", "vx m/s", "vy m/s", "Size m", "Unseen s"]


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


def columns_for(targets: Sequence[Target]) -> list[Column]:
    """Return the columns that say something of these targets.

    Where the geometry gives a distance, a plane wavefront is not called far. Where both arrays
    stand in one place, distance and speed say all that delay and Doppler do.
    """

    def given(*columns: Column) -> list[Column]:
        return [c for c in columns if any(getattr(t, c.value) is not None for t in targets)]

    wavefront = given(WAVEFRONT) if given(DISTANCE) or not given(AOA) else [WAVEFRONT]
    motion = given(SPEED) or [DELAY, DOPPLER]
    return [*given(AOA, DISTANCE), *wavefront, *given(AOD), *motion, SNR, *given(*PLACE)]


def target_cells(target: Target, columns: Sequence[Column]) -> list[str]:
    row = []
    for column in columns:
        value, deviation = getattr(target, column.value), getattr(target, column.deviation, None)
        if value is None or math.isnan(value):
            is_far = column is WAVEFRONT and not target.glint and DISTANCE not in columns
            row.append("far" if is_far else "-")
        elif column.digits is None:
            row.append(measured(value * column.scale, deviation and deviation * column.scale))
        else:
            row.append(f"{round(value, column.digits) + 0:.{column.digits}f}")
    return row


def target_table(targets: Sequence[Target]) -> tuple[list[str], list[list[str]]]:
    """Return the headings, and a row for each target."""
    columns = columns_for(targets)
    return [column.heading for column in columns], [target_cells(t, columns) for t in targets]


def track_cells(track: Track) -> list[str]:
    """Return a track under `TRACK_HEADINGS`."""
    return [
        measured(track.x_m, track.x_std_m),
        measured(track.y_m, track.y_std_m),
        measured(track.vx_mps, track.vx_std_mps),
        measured(track.vy_mps, track.vy_std_mps),
        f"{track.length_m:.1f} × {track.width_m:.1f}" if track.length_m else "-",
        f"{track.unseen_s:.2f}" if track.unseen_s else "-",
    ]


def _counted(count: int, what: str) -> str:
    return f"{count or 'no'} {what}{'s' * (count != 1)}"


def link_status(link: LinkStatus) -> str:
    parts = [f"{link.packets_received} of {link.packets_received + link.packets_lost} packets"]
    if link.evm_percent is not None and link.throughput_bps is not None:
        parts += [f"EVM {link.evm_percent:.1f}%", f"{link.throughput_bps / 1e6:.3g} Mbit/s"]
    return ", ".join(parts)


def constellation_title(link: Link, state: LinkStatus) -> str:
    name = "QPSK" if link.modulation == "qpsk" else "16-QAM"
    return name if state.evm_percent is None else f"{name}, EVM {state.evm_percent:.1f}%"


def status(report: Report, levels: bool = False) -> str:
    """Return the receiver's state in one line."""
    parts = [f"{report.time_s:.4f} s", _counted(len(report.targets), "target")]
    if report.tracks is not None:
        parts.append(_counted(len(report.tracks), "track"))
    if report.flags:
        parts.append(f"FLAGGED: {' '.join(report.flags)}")
    if lock := report.sync:
        parts += [
            "locked",
            f"carrier {round(lock.carrier_offset_hz):+d} Hz",
            f"clock {round(lock.clock_offset_ppm, 2) + 0.0:+.2f} ppm",
            f"direct path {lock.direct_snr_db:.1f} dB",
            f"{lock.lost_intervals} lost",
        ]
    if report.interference:
        parts.append(f"interference in {max(report.interference, 0.01):.0%} of the slots")
    if report.link:
        parts.append(link_status(report.link))
    if levels and report.levels_db:
        parts.append(f"levels {' '.join(f'{db:.0f}' for db in report.levels_db)} dB")
    if report.radio:
        counts = {key.replace("_", " "): n for key, n in vars(report.radio).items() if n}
        parts += [f"{n} {what.removesuffix('s' * (n == 1))}" for what, n in counts.items()]
    if report.calibration_error_deg is not None:
        parts.append(f"calibration off by {report.calibration_error_deg:.1f}°")
    return ", ".join(parts)


def badges(report: Report) -> list[tuple[str, str]]:
    """Return what must be seen at a glance, each with its colour: trust, then interference."""
    share = report.interference
    trust = (f"FLAGGED: {' '.join(report.flags)}", RED) if report.flags else ("no flags", GREEN)
    if share is None:
        return [trust]
    return [
        trust,
        (f"interference {max(share, 0.01):.0%}", ORANGE) if share else ("no interference", GREEN),
    ]


def describe_calibration(result: Calibration) -> str:
    """Return a calibration's elements and how well they fit."""
    rows = [
        [f"{side} {n}", f"{e.gain_db:+.2f}", f"{e.phase_deg:+.1f}", f"{e.delay_s * 1e9:+.2f}"]
        for side, elements in (("tx", result.tx), ("rx", result.rx))
        for n, e in enumerate(elements)
    ]
    text = render(["Element", "Gain dB", "Phase °", "Delay ns"], rows) + "\n"
    for name, coupling in (("Transmit", result.tx_coupling), ("Receive", result.rx_coupling)):
        if coupling:
            nearest = decibels(power(coupling.matrix.diagonal(1)).mean())
            text += f"{name} coupling {nearest:.1f} dB between neighbours\n"
    for angle, heading in (("aoa", "AoA"), ("aod", "AoD")):
        pairs = [
            (getattr(pose, f"{angle}_error_before_deg"), after)
            for pose in result.poses or ()
            if (after := getattr(pose, f"{angle}_error_deg")) is not None
        ]
        if pairs:
            before, after = np.sqrt(np.mean(np.square(pairs), axis=0))
            text += (
                f"{heading} error of a pose left out of the fit: {after:.2f}° root mean square; "
                f"{before:.2f}° with one pose's gains alone\n"
            )
    if result.latency_s is not None:
        text += f"Latency {result.latency_s * 1e9:.2f} ns, which all channels share\n"
    return text + (
        f"Residual {result.residual_db:.1f} dB, SNR {result.snr_db:.1f} dB, phases good to "
        f"about {result.phase_std_deg:.2g}°\n"
    )


def rows_as_text(rows: Sequence[dict[str, Any]], columns: list[str]) -> str:
    """Return some columns of a study's results as a table."""

    def cell(value: Any) -> str:
        return "-" if value is None else value if isinstance(value, str) else f"{value:.3g}"

    return render(columns, [[cell(row.get(key)) for key in columns] for row in rows])
