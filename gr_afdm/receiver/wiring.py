"""Undoing what a profile's `[wiring]` says was done to the channels."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.settings.sections import Wiring


class Rewiring:
    """Mends a stream piece by piece. Late channels make it hold back so many samples."""

    def __init__(self, wiring: Wiring, channels: int) -> None:
        self._wiring, self._late = wiring, np.array(wiring.late_samples or [0] * channels)
        self._before, self._after = max(-self._late.min(), 0), max(self._late.max(), 0)
        self._held = np.zeros((self._before, channels), np.complex64)

    def push(self, samples: Array) -> Array:
        wiring, joined = self._wiring, np.concatenate([self._held, samples])
        count = max(len(joined) - self._before - self._after, 0)
        self._held = joined[count:].copy()
        mended = np.empty((count, joined.shape[1]), np.complex64)
        for element, channel in enumerate(wiring.order or range(joined.shape[1])):
            own = joined[self._before + self._late[channel] :][:count, channel]
            if channel in wiring.swapped_iq:
                own = 1j * own.conj()
            mended[:, element] = -own if channel in wiring.inverted else own
        return mended

    def flush(self) -> Array:
        """Return what is held back at a break, and start anew."""
        rest = self.push(np.zeros((self._after, self._held.shape[1]), np.complex64))
        self._held = np.zeros_like(self._held, shape=(self._before, self._held.shape[1]))
        return rest
