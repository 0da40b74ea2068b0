"""An RF switch: one channel goes to the antenna that its pins select, and leaks to the others."""

from collections import deque
from itertools import pairwise

import numpy as np

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.settings.switch import Switch

REMEMBERED = 1024  # changes: many times what a queue holds


class RfSwitch:
    def __init__(self, switch: Switch, rate_hz: float, isolation_db: float) -> None:
        self._mask, self._outputs = switch.mask, switch.outputs
        self._settle = round(switch.settle_s * rate_hz)
        leak = 10 ** (-isolation_db / 20)
        self._leaks = (leak * cis(np.arange(len(self._outputs)) ** 2)).astype(np.complex64)
        self._changes: deque[tuple[int, int]] = deque([(-(2**62), 0)], REMEMBERED)

    def set(self, sample: int, pins: int) -> None:
        if pins & self._mask != self._changes[-1][1]:
            self._changes.append((sample, pins & self._mask))

    def gains(self, first: int, count: int) -> Array:
        """Return the gain to each antenna, [antenna, sample]. None is on while it settles."""
        gains = np.repeat(self._leaks[:, None], count, axis=1)
        for (start, pins), (end, _) in pairwise([*self._changes.copy(), (2**62, 0)]):
            if end > first and pins in self._outputs:
                span = slice(max(start + self._settle - first, 0), end - first)
                gains[self._outputs.index(pins), span] = 1
        return gains
