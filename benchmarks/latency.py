"""From an interval's last sample to its report, live: people in a room, on the paced device."""

import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import table
from paced import NAMES, in_the_room, one_person

from gr_afdm.dsp.stream import Gap
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.radio.live import sense_live
from gr_afdm.radio.station import Station

SECONDS, SETTLING_S = 40, 3


class ClockedStation(Station):
    """Finds when the stream began: no sample can arrive before it was taken."""

    began_s = np.inf

    def poll(self) -> Iterator[Any]:
        position = 0
        for piece in super().poll():
            if piece is not None:
                position += (piece.lost or 0) if isinstance(piece, Gap) else len(piece)
                signal_s = position / self.profile.waveform.sample_rate_hz
                self.began_s = min(self.began_s, time.monotonic() - signal_s)
            yield piece


def measure(name: str) -> list[Any]:
    profile = in_the_room(name)
    with ClockedStation(profile, one_person(), paced=True) as station:
        station.addresses = {"tx": "", "rx": ""}
        made = sense_live(
            station, Pipeline(profile), lambda: time.monotonic() > station.began_s + SECONDS
        )
        station.transmit()
        times = [(report.time_s + profile.interval_s, time.monotonic()) for report, _ in made]
    ended_s, reported_s = np.transpose([pair for pair in times if pair[0] > SETTLING_S])
    intervals = (reported_s - station.began_s - ended_s) / profile.interval_s
    return [
        f"`{name}`",
        f"{profile.rx.channels} × {profile.waveform.sample_rate_hz / 1e6:g}",
        f"{profile.interval_s * 1e3:.0f}",
        f"{(len(ended_s) - 1) * profile.interval_s / np.ptp(ended_s):.0%}",
        *(f"{value:.1f}" for value in np.percentile(intervals, [50, 99])),
    ]


def main() -> None:
    logging.getLogger("gr_afdm").setLevel(logging.ERROR)
    headings = ["Intervals reported", "Latency in intervals, median", "99th percentile"]
    table(["Profile", "MS/s", "Interval, ms", *headings], [measure(name) for name in NAMES])
