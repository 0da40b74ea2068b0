"""The two products that the estimator takes of an observation. It never reads one otherwise."""

import numpy as np

from gr_afdm.dsp.arrays import Array, product
from gr_afdm.estimation.response import unit_scale
from gr_afdm.receiver.observation import Observation


class Projector:
    """Products with an observation's symbols, scaled to about 1.

    `mean` is subtracted from each frame, after the products, where that costs least.
    """

    def __init__(self, observed: Observation, mean: Observation | None = None) -> None:
        folds = observed.folds
        self._matrix = observed.matrix if folds else None
        self._mean = None if mean is None else (mean.values if folds else mean.symbols())[0]
        values = observed.values if folds else observed.symbols()
        if not folds:
            values = np.ascontiguousarray(values, np.result_type(values, np.complex64))
        self._values, self.noise_gain = values, observed.noise_gain
        self.scale = unit_scale(values[0, 0, ::16]) if observed.stage == "windows" else 0.0
        self.scale = self.scale or unit_scale(values)

    def _scaled(self, factor: Array) -> Array:
        return (factor * self.scale).astype(self._values.dtype)

    def project(self, directions: Array) -> Array:
        """Return the products with directions [M, count]: [frame, tx, rx, count]."""
        values, directions = self._values, self._scaled(directions)
        if self._matrix is not None:
            directions = self._matrix @ directions
        if values.flags.c_contiguous:
            rows = values.reshape(-1, len(directions))
            projected = product(rows, directions).reshape(*values.shape[:3], -1)
        else:
            projected = values @ directions
        if self._mean is not None:
            projected -= self._mean @ directions
        return projected

    def steer(self, weights: Array) -> Array:
        """Return sums [echo, M] under weights [echo, frame, tx, rx] on the first frames and tx."""
        part, weights = self._values[: weights.shape[1], : weights.shape[2]], self._scaled(weights)
        if self._mean is not None:
            part = part - self._mean[: weights.shape[2]]
        if part.flags.c_contiguous:
            steered = weights.reshape(len(weights), -1) @ part.reshape(-1, part.shape[3])
        else:
            steered = (weights.transpose(1, 2, 0, 3) @ part).sum(axis=(0, 1))
        return steered if self._matrix is None else steered @ self._matrix
