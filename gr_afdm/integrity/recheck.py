"""A second look at a step that was seen across a burst or a break, where movers may fake one."""

from collections import deque

import numpy as np

from gr_afdm.dsp.arrays import Array, power, turned_to

INTERVALS = 8  # on each side: 0.3 s in a room, in which a slow walker's echo turns twice


def mean_channel(statics: deque[Array]) -> Array:
    """Return the mean of [tx, rx] channels that each have a phase of their own."""
    return np.asarray(turned_to(np.array(statics), statics[0], (1, 2)).mean(axis=0))


class Recheck:
    """Compares the static channel of the intervals before a step with that of those after it."""

    def __init__(self) -> None:
        self._statics: deque[Array] = deque(maxlen=INTERVALS)
        self._doubted: tuple[int, Array, Array] | None = None  # side, gains, the channel before

    def note(self, side: int, gains: Array, is_sure: bool) -> None:
        """Take a step on one array. It ends the doubt of any step before it."""
        checkable = self._statics and 0 < np.mean(gains == 1) < 1 and not is_sure
        self._doubted = (side, gains, mean_channel(self._statics)) if checkable else None
        self._statics.clear()

    def refuted(self, static: Array) -> tuple[int, Array] | None:
        """Take the mean of an interval without a step. Return a step that has left no trace."""
        self._statics.append(static)
        if self._doubted is None or len(self._statics) < INTERVALS:
            return None
        side, gains, before = self._doubted
        self._doubted, stepped = None, gains != 1
        cross = (mean_channel(self._statics) * before.conj()).sum(axis=1 - side)
        weights = power(before).sum(axis=1 - side) + 1e-30
        common = cross[~stepped].sum() / weights[~stepped].sum() + 1e-30
        left = np.abs(cross / weights / common - 1)
        return (side, gains) if (left < np.abs(gains - 1) / 2)[stepped].all() else None
