"""Changing a stream's sample rate by any ratio, piece by piece, without shifting it in time."""

from collections.abc import Iterator

import numpy as np
import soxr

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap, Stream


def resampled(stream: Stream, from_hz: float, to_hz: float) -> Iterator[Array | Gap]:
    """Yield a stream at another rate. Each stretch between gaps is treated on its own."""
    resampler, parts = None, np.zeros((0, 0), np.float32)

    def rest() -> Iterator[Array]:
        if resampler:
            yield resampler.resample_chunk(parts[:0], last=True).view(np.complex64)

    for piece in stream:
        if isinstance(piece, Gap):
            yield from rest()
            resampler = None
            yield Gap(piece.lost and round(piece.lost * to_hz / from_hz), piece.planned)
        else:
            parts = np.ascontiguousarray(piece, np.complex64).view(np.float32)  # I and Q apart
            resampler = resampler or soxr.ResampleStream(from_hz, to_hz, parts.shape[1])
            yield resampler.resample_chunk(parts).view(np.complex64)
    yield from rest()
