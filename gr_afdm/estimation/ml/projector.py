"""The two products that the estimator takes of an observation. It never reads one otherwise."""

from functools import lru_cache

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.products import product
from gr_afdm.estimation.response import unit_scale
from gr_afdm.receiver.observation import Observation, Stage, remaining_steps
from gr_afdm.settings.sections import Waveform
from gr_afdm.system.background import in_halves


class Directions:
    """Columns [M, count] that symbols are projected on."""

    def __init__(self, columns: Array) -> None:
        self.columns = columns


@lru_cache(maxsize=8)
def _folded(directions: Directions, wave: Waveform, stage: Stage, width: int) -> Array:
    """Return the columns that give the same products from an earlier stage."""
    return np.asarray(remaining_steps(wave, stage, width) @ directions.columns.astype(np.complex64))


class Projector:
    """Products with an observation's symbols, scaled to about 1.

    `mean` is subtracted from each frame, after the products, where that costs least.
    """

    def __init__(self, observed: Observation, mean: Observation | None = None) -> None:
        folds = observed.folds
        self._steps = (observed.wave, observed.stage, observed.values.shape[3]) if folds else None
        self._mean = None if mean is None else (mean.values if folds else mean.symbols())[0]
        values = observed.values if folds else observed.symbols()
        if not folds:
            values = np.ascontiguousarray(values, np.result_type(values, np.complex64))
        self._values, self.noise_gain = values, observed.noise_gain
        self.scale = unit_scale(values[0, 0, ::16]) if observed.stage == "windows" else 0.0
        self.scale = self.scale or unit_scale(values)

    def _scaled(self, factor: Array) -> Array:
        return (factor * self.scale).astype(self._values.dtype)

    def project(self, directions: Directions) -> Array:
        """Return the products with some directions: [frame, tx, rx, count]."""
        columns = _folded(directions, *self._steps) if self._steps else directions.columns
        values, columns = self._values, self._scaled(columns)
        projected = np.empty((*values.shape[:3], columns.shape[1]), values.dtype)
        operations = 8 * values.size * columns.shape[1]
        if values.flags.c_contiguous:
            rows, out = values.reshape(-1, len(columns)), projected.reshape(-1, columns.shape[1])
            in_halves(lambda some: product(rows[some], columns, out[some]), len(rows), operations)
        else:
            in_halves(
                lambda rx: np.matmul(values[:, :, rx], columns, projected[:, :, rx]),
                values.shape[2],
                operations,
            )
        if self._mean is not None:
            projected -= self._mean @ columns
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
        return steered @ remaining_steps(*self._steps) if self._steps else steered
