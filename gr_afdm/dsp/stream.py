"""A stream of samples, and the breaks in it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.compiled import kernel, reads, writes

# A sample as a radio gives it: I, then Q, in 16 bits each. The front end takes these too, and
# converts only those that it needs. NumPy would copy a type with two fields ten times more slowly.
SC16 = np.dtype("V4")
SC16_SCALE = np.float32(2**-15)


@kernel(reads("i2", 1), "f4", writes("f4", 1))
def scale_integers(parts: Array, scale: float, out: Array) -> None:
    """Set `out` to `parts` times `scale`, in one pass."""
    for n in range(len(parts)):
        out[n] = np.float32(parts[n]) * scale


def as_complex(samples: Array) -> Array:
    """Return samples as complex numbers, if they are `SC16`."""
    if samples.dtype != SC16:
        return samples
    return (np.ascontiguousarray(samples).view(np.int16) * SC16_SCALE).view(np.complex64)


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
