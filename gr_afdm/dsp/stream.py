"""A stream of samples, and the breaks in it."""

from collections.abc import Iterable
from dataclasses import dataclass

from gr_afdm.dsp.arrays import Array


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
