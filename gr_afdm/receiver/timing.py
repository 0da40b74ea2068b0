"""The sample clock: a weighted straight line through the frames' arrival times."""

import numpy as np

from gr_afdm.dsp.arrays import Array


class Timing:
    """The line through the latest frames, in samples. Its slope is the sample clock offset."""

    def __init__(self, position: float, period: int, memory: int, slope: float = 0.0) -> None:
        self._origin, self._nominal, self._memory = position, period, memory
        self._arrivals = np.zeros((2, 0))  # against the nominal period, and their weights
        self._offset, self.slope = 0.0, slope
        self.frames = 0

    def at(self, frames: Array | int) -> Array:
        return np.asarray(self._origin + self._offset + (self._nominal + self.slope) * frames)

    def add(self, errors: Array, weights: Array) -> None:
        """Take the next frames' timing errors, arrival less prediction. A clean frame weighs 1."""
        index = self.frames + np.arange(len(errors))
        latest = [self._offset + self.slope * index + errors, weights]
        self._arrivals = np.concatenate([self._arrivals, latest], axis=1)[:, -self._memory :]
        self.frames += len(errors)
        arrivals, weights = self._arrivals
        if not (total := weights.sum()):
            return
        index = np.arange(self.frames - len(arrivals), self.frames)
        middle = index @ weights / total
        apart = (index - middle) * weights
        # Two frames prove little, so the slope so far counts as much as three frames do.
        self.slope = float((apart @ arrivals + 2 * self.slope) / (apart @ (index - middle) + 2))
        self._offset = float(arrivals @ weights / total - self.slope * middle)
