"""The two products that the estimator takes of an observation. It never reads one otherwise."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.products import ThinMatrix, wide_product
from gr_afdm.errors import NOT_FINITE, AfdmError
from gr_afdm.estimation.response import unit_scale
from gr_afdm.receiver.observation import Observation, Stage, remaining_steps
from gr_afdm.settings.sections import Waveform
from gr_afdm.system.background import shared
from gr_afdm.system.compiled import kernel, reads


class Directions:
    """Columns [M, count] that symbols are projected on: `quiet` ones, then a `basis`.

    If they begin with the columns of `fewer`, a projection on those is not made again.
    """

    def __init__(self, quiet: Array, basis: Array, fewer: "Directions | None" = None) -> None:
        known = fewer.columns.shape[1] if fewer else 0
        self.columns: Array = np.hstack([quiet, basis])[:, known:]
        self.fewer, self.size = fewer, basis.shape[1]


class Projection(NamedTuple):
    """An observation in a subspace, and a measure of the directions that only noise reaches."""

    data: Array  # [frame, tx, rx, subspace]
    energy: float
    quiet_energy: float
    quiet_values: int


@kernel(reads("c8", 3), reads("c8", 2), "i8")
def split_off(projected: Array, mean: Array, size: int) -> tuple[Array, float, float]:
    """Return the last `size` columns of `projected` - `mean`, their energy, and the others'."""
    frames, rows, _ = projected.shape
    data = np.empty((frames, rows, size), np.complex64)
    values, means, kept = projected.view(np.float32), mean.view(np.float32), data.view(np.float32)
    energy, quiet_energy, first = 0.0, 0.0, values.shape[2] - 2 * size
    for frame in range(frames):
        for row in range(rows):
            for n in range(first):
                quiet_energy += (values[frame, row, n] - means[row, n]) ** 2
            heard, static, total = values[frame, row, first:], means[row, first:], np.float32(0)
            for n in range(2 * size):
                value = heard[n] - static[n]
                kept[frame, row, n] = value
                total += value * value
            energy += float(total)
    return data, energy, quiet_energy


@lru_cache(maxsize=8)
def _matrix(directions: Directions, steps: tuple[Waveform, Stage, int] | None) -> ThinMatrix:
    """Return the columns, or those that give the same products from before the last `steps`."""
    columns = directions.columns.astype(np.complex64)
    return ThinMatrix(remaining_steps(*steps) @ columns if steps else columns)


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
        self._known: dict[Directions, list[Array]] = {}

    def _scaled(self, factor: Array) -> Array:
        return np.multiply(factor, self.scale, dtype=self._values.dtype)

    def project(self, directions: Directions) -> Projection:
        rows, mean = self.products(directions)
        data, energy, quiet_energy = split_off(rows.reshape(-1, *mean.shape), mean, directions.size)
        if not np.isfinite(energy + quiet_energy):
            raise AfdmError(NOT_FINITE)
        data = data.reshape(*self._values.shape[:3], -1)
        return Projection(data, energy, quiet_energy, rows.size - data.size)

    def products(self, directions: Directions) -> list[Array]:
        """Return the products [row, count] of all the slots, and of the mean's."""
        if directions not in self._known:
            products = self._own_products(directions)
            if directions.fewer:
                pairs = zip(self.products(directions.fewer), products, strict=True)
                products = [np.hstack(pair) for pair in pairs]
            self._known[directions] = products
        return self._known[directions]

    def _own_products(self, directions: Directions) -> list[Array]:
        values, matrix, scale = self._values, _matrix(directions, self._steps), self.scale
        width, count = matrix.columns.shape
        projected = np.empty((*values.shape[:3], count), values.dtype)
        rows, operations = projected.reshape(-1, count), 8 * values.size * count
        if values.flags.c_contiguous:
            heard = values.reshape(-1, width)
            shared(lambda some: matrix(heard[some], None, rows[some], scale), len(rows), operations)
        else:  # a stream's own layout, whose channels lie side by side
            slots, weights = list(np.ndindex(values.shape[:2])), self._scaled(matrix.columns.T)

            def project(some: slice) -> None:
                for slot in slots[some]:
                    projected[slot] = wide_product(weights, values[slot].T).T

            shared(project, len(slots), operations)
        mean = np.zeros_like(rows[:1])
        if self._mean is not None:
            mean = self._mean @ self._scaled(matrix.columns)
        return [
            np.ascontiguousarray(a, np.complex64).reshape(-1, rows.shape[1]) for a in (rows, mean)
        ]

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
