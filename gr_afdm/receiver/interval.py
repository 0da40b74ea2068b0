"""What both kinds of receiver make of a stream: coherent processing intervals (CPIs)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Report

Room = Callable[[], Array]  # gives the memory for the next interval's spectra


class Interval(NamedTuple):
    """One coherent interval."""

    header: Report  # the interval's time and the receiver's state; no targets yet
    observed: Observation
    raw: Array  # a few of its samples, [sample, channel]. A file of channels has none


class Receiver(Protocol):
    """Cuts a stream [sample, channel] into intervals, however the stream arrives."""

    @property
    def locked(self) -> bool:
        """Whether it knows where the frames are."""

    def push(self, samples: Array) -> Iterator[Interval]:
        """Borrow the next samples, and yield the intervals that they complete.

        An interval may be a view of those samples.
        """

    def gap(self, gap: Gap) -> None:
        """Note a break before the next samples."""

    def finish(self) -> None:
        """Note the end of the stream, and say what was left over."""
