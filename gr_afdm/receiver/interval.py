"""What both kinds of receiver make of a stream: coherent processing intervals (CPIs)."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap, Stream
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Report


class Interval(NamedTuple):
    """One coherent interval."""

    header: Report  # the interval's time and the receiver's state; no targets yet
    observed: Observation
    clipped: list[int]  # channels


class Receiver(Protocol):
    """Cuts a stream [sample, channel] into intervals, however the stream arrives."""

    def push(self, samples: Array) -> Iterator[Interval]:
        """Borrow the next samples, and yield the intervals that they complete.

        An interval may be a view of those samples.
        """

    def gap(self, gap: Gap) -> None:
        """Note a break before the next samples."""

    def finish(self) -> None:
        """Note the end of the stream, and say what was left over."""


def intervals(receiver: Receiver, stream: Stream) -> Iterator[Interval]:
    """Yield a whole stream's intervals."""
    for piece in stream:
        if isinstance(piece, Gap):
            receiver.gap(piece)
        else:
            yield from receiver.push(piece)
    receiver.finish()
