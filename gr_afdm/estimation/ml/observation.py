"""The two forms in which the estimator takes an interval. It only ever multiplies them."""

from functools import lru_cache

import numpy as np

from gr_afdm.arrays import Array, product
from gr_afdm.estimation.response import unit_scale
from gr_afdm.receiver.symbols import from_band, to_band
from gr_afdm.sections import Waveform
from gr_afdm.waveform.daft import demodulate


class Symbols:
    """Demodulated symbols, [frame, tx, rx, M]. Products come out scaled to about 1.

    `mean` is subtracted from each frame, after the products, where that costs least.
    """

    def __init__(self, values: Array, mean: Array | None = None) -> None:
        self._mean = mean
        self._values = np.ascontiguousarray(values, np.result_type(values, np.complex64))
        self.scale = unit_scale(self._values)

    def _scaled(self, factor: Array) -> Array:
        return (factor * self.scale).astype(self._values.dtype)

    def _part(self, weights: Array) -> Array:
        return self._values[: weights.shape[1], : weights.shape[2]]

    def project(self, directions: Array) -> Array:
        """Return the products with directions [M, count]: [frame, tx, rx, count]."""
        rows = self._values.reshape(-1, len(directions))
        projected = product(rows, self._scaled(directions)).reshape(*self._values.shape[:3], -1)
        if self._mean is not None:
            projected -= self._mean @ self._scaled(directions)
        return projected

    def steer(self, weights: Array) -> Array:
        """Return sums [echo, M] under weights [echo, frame, tx, rx] on the first frames and tx."""
        part = self._part(weights)
        if self._mean is not None:
            part = part - self._mean[: weights.shape[2]]
        rows = part.reshape(-1, part.shape[3])
        return self._scaled(weights.reshape(len(weights), -1)) @ rows


@lru_cache(maxsize=2)
def _receiver_matrix(wave: Waveform) -> Array:
    """Return band limiting and demodulation as one matrix, [sample, M]."""
    impulses = np.eye(wave.subcarriers * wave.oversampling, dtype=complex)
    return demodulate(from_band(to_band(impulses, wave)), wave.c1, wave.c2).astype(np.complex64)


class Windows(Symbols):
    """Slots without their prefix, as recorded: [frame, tx, rx, sample].

    The receiver's three transforms are linear, so they are folded into the few directions that
    are projected on. For a large array that halves the time from recording to report.
    """

    def __init__(self, values: Array, wave: Waveform) -> None:
        self._values, self._receiver = values, _receiver_matrix(wave)
        self.scale = unit_scale(values[0, 0, ::16]) or unit_scale(values)

    def project(self, directions: Array) -> Array:
        return self._values @ (self._receiver @ self._scaled(directions))

    def steer(self, weights: Array) -> Array:
        by_slot = self._scaled(weights).transpose(1, 2, 0, 3) @ self._part(weights)
        return by_slot.sum(axis=(0, 1)) @ self._receiver
