"""From an interval's last sample to its report, for streams that run on the wall clock."""

import logging
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import table
from paced import NAMES, in_the_room, one_person
from realtime import floor, three_people, warm

from gr_afdm import Profile, open_recording
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.radio.live import sense_live
from gr_afdm.radio.station import Station

SECONDS, REPLAYED_S, SETTLING_S = 30, 10, 3
USUAL_FLOOR_S = 0.27  # of a current desktop processor


class ClockedStation(Station):
    """Finds when the stream began: no sample can arrive before it was taken."""

    began_s = np.inf

    def poll(self, on_loan: bool = False) -> Iterator[Any]:
        position = 0
        for piece in super().poll(on_loan):
            if piece is not None:
                position += (piece.lost or 0) if isinstance(piece, Gap) else len(piece)
                signal_s = position / self.profile.waveform.sample_rate_hz
                self.began_s = min(self.began_s, time.monotonic() - signal_s)
            yield piece


def summary(profile: Profile, times_s: Array, latencies_s: Array) -> list[str]:
    """Return the share of the intervals that were reported, and their latency in intervals."""
    kept = times_s > SETTLING_S
    share = (kept.sum() - 1) * profile.interval_s / np.ptp(times_s[kept])
    intervals = np.percentile(latencies_s[kept] / profile.interval_s, [50, 99])
    return [f"{profile.interval_s * 1e3:.0f}", f"{share:.0%}", *(f"{n:.1f}" for n in intervals)]


def replayed(data: Path, calibration: str, usual_floor_s: float) -> list[Any]:
    """Play a recording on a clock that is scaled until this machine has `usual_floor_s`."""
    warm(data)
    recording, floor_s, taken = open_recording(data), floor(data), []
    profile, stretch = recording.profile(), floor_s / usual_floor_s

    def stream() -> Iterator[Array]:
        taken.append(time.monotonic())
        for piece in recording.stream(profile):
            signal_s = recording.samples_read / profile.waveform.sample_rate_hz
            time.sleep(max(taken[0] + signal_s * stretch - time.monotonic(), 0))
            yield piece

    made = Pipeline(profile, calibration).quickest().sense(stream(), np.inf)
    times_s, reported_s = np.transpose([(report.time_s, time.monotonic()) for report, _ in made])
    latencies_s = (reported_s - taken[0]) / stretch - times_s - profile.interval_s
    floors = f"{floor_s:.2f}, {floor(data):.2f}"
    return [
        f"Three people, at {1 / stretch:.1f} times real time",
        floors,
        *summary(profile, times_s, latencies_s),
    ]


def live(name: str, data: Path) -> list[Any]:
    profile, floor_s = in_the_room(name), floor(data)
    with ClockedStation(profile, one_person(), paced=True) as station:
        station.addresses = {"tx": "", "rx": ""}
        made = sense_live(
            station,
            Pipeline(profile).quickest(),
            lambda: time.monotonic() > station.began_s + SECONDS,
        )
        station.transmit()
        times_s, reported_s = np.transpose([(one.time_s, time.monotonic()) for one, _ in made])
    latencies_s = reported_s - station.began_s - times_s - profile.interval_s
    floors = f"{floor_s:.2f}, {floor(data):.2f}"
    return [f"`{name}`, paced", floors, *summary(profile, times_s, latencies_s)]


def main() -> None:
    logging.getLogger("gr_afdm").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        data, calibration = three_people(folder, REPLAYED_S)
        rows = [replayed(data, calibration, USUAL_FLOOR_S) for _ in range(3)]
        rows += [live(name, data) for name in NAMES]
    headings = ["Intervals reported", "Latency in intervals, median", "99th percentile"]
    table(["Stream", "Floor before and after, s", "Interval, ms", *headings], rows)
