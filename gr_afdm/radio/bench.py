"""A bench check: what each antenna hears of the direct path, and whether that holds still."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gr_afdm.calibration.reference import LARGEST_WANDER_DEG
from gr_afdm.dsp.arrays import Array, decibels, power
from gr_afdm.dsp.stream import Gap, Stream
from gr_afdm.errors import AfdmError
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.levels import CLIPPED_SHARE, clipped_share, weak
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile

FAINT_DBFS = -55.0  # an RMS of 3.6 steps of a 12-bit converter


class Antenna(NamedTuple):
    name: str
    level_dbfs: float | None
    clipped_percent: float | None
    path_db: float | None  # the static signal, against the strongest antenna of its array
    wander_deg: float | None  # of its phase against the others, from interval to interval
    fault: str


class Bench(NamedTuple):
    antennas: list[Antenna]
    header: Report | None  # of the last interval, if there was lock
    fault: str


def _sides(means: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each antenna's power and phase wander from [interval, tx, channel, M]: tx, then rx."""
    cross = (means * means[0].conj()).sum(axis=3)
    cross *= np.exp(-1j * np.angle(cross.sum(axis=(1, 2), keepdims=True)))
    for other in (2, 1):
        phases = np.angle(cross.sum(axis=other))
        phases -= np.median(phases, axis=1, keepdims=True)
        yield power(means).mean(axis=(0, other, 3)), np.degrees(np.ptp(phases, axis=0))


def _boards_apart(profile: Profile, means: Array) -> str:
    """Return the fault if a TwinRX's second board does not follow the first one's LO.

    Its sensor `lo_locked` reads the board's own synthesiser, and so cannot tell.
    """
    if not (profile.radio and profile.radio.rx.share_lo and means.shape[2] > 2):
        return ""
    cross = (means * means[0].conj()).sum(axis=(1, 3))  # [interval, channel]
    first, second = cross[:, :2].sum(axis=1), cross[:, 2:].sum(axis=1)
    wander_deg = np.degrees(np.ptp(np.unwrap(np.angle(second * first.conj()))))
    if wander_deg <= LARGEST_WANDER_DEG and abs(second[0]) > abs(first[0]) / 100:
        return ""
    return (
        "the second TwinRX board does not hold its phase against the first. Check the LO cables "
        "from J1 and J3 of board A to J2 and J4 of board B."
    )


def check_bench(profile: Profile, stream: Stream) -> Bench:
    """Return the state of each antenna, and the first thing to mend."""
    looked: list[Array] = []

    def watched() -> Iterator[Array | Gap]:
        for piece in stream:
            if not isinstance(piece, Gap):
                looked.append(piece[:: 2 * profile.frames + 1].copy())
            yield piece

    means, header, fault = [], None, ""
    try:
        for interval in Pipeline(profile).intervals(watched()):
            means.append(interval.observed.mean().spectra()[0])
            header = interval.header
    except AfdmError as error:
        if not looked:
            raise
        fault = str(error)
    samples = np.concatenate(looked)
    levels, clipped = power(samples).mean(axis=0), clipped_share(samples)
    antennas = []
    counts = (profile.tx.elements, profile.rx.channels)
    for end, count, side in zip(
        ("tx", "rx"), counts, list(_sides(np.array(means))) if means else [None] * 2, strict=True
    ):
        for n in range(count):
            level = decibels(levels[n]) if end == "rx" else None
            faults = {
                "clipping: lower the gain": end == "rx" and clipped[n] > CLIPPED_SHARE,
                # 20 dB under the median, as calibration has it.
                "dead: check its cable and port": side and n in weak(side[0], 20),
                "faint: raise the gain": level is not None and level < FAINT_DBFS,
                "phase moves: check clocks and LOs": side and side[1][n] > LARGEST_WANDER_DEG,
                "no lock": not side,
            }
            antennas.append(
                Antenna(
                    f"{end} {n}",
                    level,
                    100 * clipped[n] if end == "rx" else None,
                    decibels(side[0][n] / side[0].max()) if side else None,
                    side[1][n] if side else None,
                    next((name for name, present in faults.items() if present), ""),
                )
            )
    faulty = [f"antenna {a.name} is not fit ({a.fault})." for a in antennas if a.fault]
    if means and (apart := _boards_apart(profile, np.array(means))):
        faulty.insert(0, apart)
    return Bench(antennas, header, fault or next(iter(faulty), ""))
