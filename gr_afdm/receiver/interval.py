"""What both kinds of receiver make of a stream: coherent intervals."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from gr_afdm.arrays import Array
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Report


class Interval(NamedTuple):
    """One coherent interval."""

    heading: Report  # the interval's time and the receiver's state; no targets yet
    observed: Observation
    clipped: list[int]  # channels


@dataclass(frozen=True)
class Gap:
    """A break in a stream of samples."""

    lost: int | None = None  # how many samples, if that is known
    planned: bool = False  # a radio that captures in bursts breaks between them; that is no fault

    def after(self, earlier: "Gap | None") -> "Gap":
        """Return the one gap that this and the one just before it make."""
        if earlier is None:
            return self
        lost = None if self.lost is None or earlier.lost is None else self.lost + earlier.lost
        return Gap(lost, self.planned and earlier.planned)


Stream = Iterable[Array | Gap]  # pieces of [sample, channel]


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
