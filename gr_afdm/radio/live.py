"""Sensing on a station's stream as it comes. A flowgraph's buffers would add work and delay."""

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.link.packets import Packet
from gr_afdm.pipeline.chain import Pipeline, Sensed
from gr_afdm.radio.station import Station


class _Finished(Exception):
    """Ends the stream without the receiver's words on what was left over."""


def sense_live(
    station: Station,
    pipeline: Pipeline,
    finished: Callable[[], bool],
    deliver: Callable[[Packet], None] | None = None,
) -> Iterator[Sensed]:
    """Check the settings, and return the reports until `finished()`, which is asked often.

    Call this before the station is opened: the estimator's process then starts more quickly.
    """
    nothing = np.zeros((0, pipeline.profile.rx.channels), np.complex64)

    def stream() -> Iterator[Array | Gap]:
        with closing(station.poll(on_loan=True)) as pieces:
            for piece in pieces:
                if finished():
                    break
                yield nothing if piece is None else piece
        raise _Finished

    def counted(made: Iterator[Sensed]) -> Iterator[Sensed]:
        with suppress(_Finished):
            for report, observed in made:
                yield Sensed(replace(report, radio=station.counts), observed)

    return counted(pipeline.sense(stream(), np.inf, deliver))
