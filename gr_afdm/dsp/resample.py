"""Changing a stream's sample rate, piece by piece, without shifting it in time."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy import signal

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap, Stream

HALF_TAPS = 24  # each side, at the lower of the two rates


def resampled(stream: Stream, from_hz: float, to_hz: float) -> Iterator[Array | Gap]:
    """Yield a stream at another rate. Each stretch between gaps is treated on its own."""
    ratio = Fraction(to_hz / from_hz).limit_denominator(20_000)
    up, down = ratio.numerator, ratio.denominator
    wider = max(up, down)
    taps = signal.firwin(2 * HALF_TAPS * wider + 1, 1 / max(wider, 1.001), window=("kaiser", 9.0))
    margin = -(-(HALF_TAPS * wider // up + 1) // down) * down  # input that an output reaches to
    held: Array | None = None

    def convert(samples: Array, count: int) -> Array:
        """Return the output for `count` input samples that follow the first `margin`."""
        out = signal.resample_poly(samples, up, down, window=taps.astype(np.float32))
        return out[margin * up // down :][: -(-count * up // down)].astype(np.complex64)

    for piece in stream:
        if isinstance(piece, Gap):
            if held is not None:
                yield convert(held, len(held) - margin)
            held = None
            yield Gap(piece.lost and round(piece.lost * ratio), piece.planned)
            continue
        if held is None:
            held = np.zeros((margin, piece.shape[1]), np.complex64)
        held = np.concatenate([held, piece])
        if (count := (len(held) - 2 * margin) // down * down) > 0:
            yield convert(held, count)
            held = held[count:]
    if held is not None:
        yield convert(held, len(held) - margin)
