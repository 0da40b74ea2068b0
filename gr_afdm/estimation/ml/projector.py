"""The two products that the estimator takes of an observation. It never reads one otherwise."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.products import ThinMatrix
from gr_afdm.errors import NOT_FINITE, AfdmError
from gr_afdm.estimation.response import unit_scale
from gr_afdm.receiver.observation import Observation, Stage, remaining_steps
from gr_afdm.settings.sections import Waveform
from gr_afdm.system.background import shared
from gr_afdm.system.compiled import kernel, reads


class Directions:
    """Columns [M, count] that symbols are projected on: a `basis`, then `quiet` ones."""

    def __init__(self, basis: Array, quiet: Array) -> None:
        self.columns, self.size = np.hstack([basis, quiet]), basis.shape[1]


class Projection(NamedTuple):
    """An observation in a subspace, and a measure of the directions that only noise reaches."""

    data: Array  # [frame, tx, rx, subspace]
    energy: float
    quiet_energy: float
    quiet_values: int


@kernel(reads("c8", 3), reads("c8", 2), "i8")
def split_off(projected: Array, mean: Array, size: int) -> tuple[Array, float, float]:
    """Return the first `size` columns of `projected` - `mean`, their energy, and the others'."""
    frames, rows, _ = projected.shape
    data = np.empty((frames, rows, size), np.complex64)
    values, means, kept = projected.view(np.float32), mean.view(np.float32), data.view(np.float32)
    energy = quiet_energy = 0.0
    for frame in range(frames):
        for row in range(rows):
            total = np.float32(0)
            for n in range(2 * size):
                value = values[frame, row, n] - means[row, n]
                kept[frame, row, n] = value
                total += value * value
            energy += float(total)
            for n in range(2 * size, values.shape[2]):
                quiet_energy += (values[frame, row, n] - means[row, n]) ** 2
    return data, energy, quiet_energy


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

    def project(self, directions: Directions) -> Projection:
        columns = _folded(directions, *self._steps) if self._steps else directions.columns
        values, columns = self._values, self._scaled(columns)
        projected = np.empty((*values.shape[:3], columns.shape[1]), values.dtype)
        operations = 8 * values.size * columns.shape[1]
        if values.flags.c_contiguous:
            rows, out = values.reshape(-1, len(columns)), projected.reshape(-1, columns.shape[1])
            matrix = ThinMatrix(columns)
            shared(lambda some: matrix(rows[some], out=out[some]), len(rows), operations)
        else:  # a stream's own layout, whose channels lie side by side
            slots = list(np.ndindex(values.shape[:2]))
            shared(
                lambda some: [np.matmul(values[n], columns, projected[n]) for n in slots[some]],
                len(slots),
                operations,
            )
        rows = projected.astype(np.complex64, copy=False).reshape(-1, columns.shape[1])
        mean = 0 * rows[:1] if self._mean is None else self._mean @ columns
        mean = np.ascontiguousarray(mean, np.complex64).reshape(-1, columns.shape[1])
        data, energy, quiet_energy = split_off(rows.reshape(-1, *mean.shape), mean, directions.size)
        if not np.isfinite(energy + quiet_energy):
            raise AfdmError(NOT_FINITE)
        data = data.reshape(*values.shape[:3], -1)
        return Projection(data, energy, quiet_energy, rows.size - data.size)

    def steer(self, weights: Array) -> Array:
        """Return sums [echo, M] under weights [echo, frame, tx, rx] on the first frames and tx."""
        part, weights = self._values[: weights.shape[1], : weights.shape[2]], self._scaled(weights)
        if part.flags.c_contiguous:
            steered = weights.reshape(len(weights), -1) @ part.reshape(-1, part.shape[3])
        else:
            steered = (weights.transpose(1, 2, 0, 3) @ part).sum(axis=(0, 1))
        if self._mean is not None:
            mean = self._mean[: weights.shape[2]].reshape(-1, part.shape[3])
            steered -= weights.sum(axis=1).reshape(len(weights), -1) @ mean
        return steered @ remaining_steps(*self._steps) if self._steps else steered
