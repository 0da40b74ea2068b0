"""What both kinds of receiver make of a stream: coherent intervals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from gr_afdm.arrays import Array
from gr_afdm.profile import Waveform
from gr_afdm.receiver.tensor import as_tensor
from gr_afdm.report import Report
from gr_afdm.waveform.daft import demodulate


@dataclass
class Interval:
    """The symbols of one coherent interval."""

    wave: Waveform
    heading: Report  # the interval's time and the receiver's state; no targets yet
    symbols: Array  # time samples, [frame, tx, channel, M]

    @cached_property
    def tensor(self) -> Array:
        return as_tensor(demodulate(self.symbols, self.wave.c1, self.wave.c2))


class Receiver(Protocol):
    """Cuts a stream [sample, channel] into intervals, however the stream arrives."""

    def push(self, samples: Array) -> Iterator[Interval]:
        """Take the next samples, and yield the intervals that they complete."""

    def gap(self, lost: int | None) -> None:
        """Note that samples were lost before the next ones: how many, if that is known."""

    def finish(self) -> None:
        """Note the end of the stream, and say what was left over."""
