"""From the pilot's slots to a `Measurement`, by the only two products that are taken of them."""

from functools import lru_cache

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, energy
from gr_afdm.dsp.matrices import orthonormal
from gr_afdm.dsp.products import ThinMatrix, project_out, wide_product
from gr_afdm.errors import NOT_FINITE, AfdmError
from gr_afdm.estimation.response import Subspace, unit_scale
from gr_afdm.estimation.sounding import Measurement
from gr_afdm.receiver.observation import Observation, Stage, remaining_steps
from gr_afdm.settings.sections import Waveform
from gr_afdm.settings.subcarriers import Subcarriers
from gr_afdm.system.background import shared
from gr_afdm.system.compiled import kernel, reads
from gr_afdm.waveform.daft import demodulate, modulate

# The CFAR's reference cells, where there are as many. They give the noise level to 1 / √6000, or
# 1.3%.
QUIET_VALUES = 6000


@kernel(reads("c8", 3), reads("c8", 2), "i8")
def split_off(projected: Array, mean: Array, size: int) -> tuple[Array, float, Array]:
    """Return the last `size` columns of `projected` - `mean`, their energy, and the other columns.

    Those are [frame, column, row]. A mean of one row serves for all.
    """
    frames, rows, count = projected.shape
    data = np.empty((frames, rows, size), np.complex64)
    quiet, energy = np.empty((frames, count - size, rows), np.complex64), 0.0
    values, means, kept = projected.view(np.float32), mean.view(np.float32), data.view(np.float32)
    for frame in range(frames):
        for row in range(rows):
            own = min(row, len(mean) - 1)
            for n in range(count - size):
                quiet[frame, n, row] = projected[frame, row, n] - mean[own, n]
            heard, static = values[frame, row, -2 * size :], means[own, -2 * size :]
            total = np.float32(0)
            for n in range(2 * size):
                value = heard[n] - static[n]
                kept[frame, row, n] = value
                total += value * value
            energy += float(total)
    return data, energy, quiet


@lru_cache(maxsize=8)
def _matrix(space: Subspace, quiet: int, steps: tuple[Waveform, Stage, int] | None) -> ThinMatrix:
    """Return `quiet` directions and then the basis, for values from before the last `steps`."""
    columns = np.hstack([space.quiet(quiet), space.basis]).astype(np.complex64)
    return ThinMatrix(remaining_steps(*steps) @ columns if steps else columns)


@lru_cache(maxsize=8)
def _loop_directions(space: Subspace, steps: tuple[Waveform, Stage, int] | None) -> Array:
    """Return what projects the static signal, and its derivative by delay: [value, 2 · size].

    The timing and carrier loop steers by these two, so what a frame holds along them is partly
    its own doing, and is left out of the fit. The values are from before the last `steps`.
    """
    wave = space.wave
    spectra = fft.fft(modulate(space.basis.conj().T, wave.c1, wave.c2))
    slopes = demodulate(fft.ifft(spectra * fft.fftfreq(wave.subcarriers)), wave.c1, wave.c2)
    columns = np.hstack([space.basis, slopes.conj().T]).astype(np.complex64)
    return remaining_steps(*steps) @ columns if steps else columns


class Projector:
    """Products with an observation's symbols, scaled to about 1.

    Unless it is `subtracted` already, `mean` is taken off after the products, which costs least.
    """

    def __init__(
        self, observed: Observation, mean: Observation | None = None, subtracted: bool = False
    ) -> None:
        folds = observed.folds
        self._steps = (observed.wave, observed.stage, observed.values.shape[3]) if folds else None
        self._static = None if mean is None else (mean.values if folds else mean.symbols())[0]
        self._mean, self.has_mean = None if subtracted else self._static, mean is not None
        values = observed.values if folds else observed.symbols()
        if not folds:
            values = np.ascontiguousarray(values, np.result_type(values, np.complex64))
        self._values, self._noise_gain = values, observed.noise_gain
        self.scale = unit_scale(values[0, 0, ::16]) if observed.stage == "windows" else 0.0
        self.scale = self.scale or unit_scale(values)

    def _scaled(self, factor: Array) -> Array:
        return np.multiply(factor, self.scale, dtype=self._values.dtype)

    def measure(self, space: Subspace, locked: bool = False) -> Measurement:
        """Return the interval in a subspace. `locked` says that the receiver followed its mean."""
        shape = self._values.shape[:3]
        rows, mean = self._products(_matrix(space, -(-QUIET_VALUES // np.prod(shape)), self._steps))
        data, total, quiet = split_off(rows.reshape(shape[0], -1, mean.shape[1]), mean, space.size)
        if not np.isfinite(total + energy(quiet)):
            raise AfdmError(NOT_FINITE)
        quiet = quiet.reshape(-1, *shape[1:])
        measured = Measurement(data.reshape(*shape, -1), total, quiet, self._noise_gain)
        if not locked or self._static is None:
            return measured
        along = _loop_directions(space, self._steps)
        static = (self._static.reshape(-1, len(along)) * self.scale) @ along
        static = static.reshape(-1, 2, space.size).swapaxes(0, 1).reshape(2, -1)
        nuisance = np.ascontiguousarray(orthonormal(static), np.complex64)
        left = project_out(data.reshape(shape[0], -1), nuisance.conj(), nuisance)
        return measured._replace(
            energy=float(left.sum()),
            nuisance=nuisance.reshape(2, *measured.data.shape[1:]),
            static_energy=energy(static[0]) * shape[0],
            frames_stand_alone=isinstance(space.wave, Subcarriers),
        )

    def _products(self, matrix: ThinMatrix) -> list[Array]:
        """Return the products [row, count] of all the slots, and of the mean's."""
        values, scale = self._values, self.scale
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
        mean = np.zeros(count)
        if self._mean is not None:
            mean = matrix(np.ascontiguousarray(self._mean).reshape(-1, width), scale=scale)
        return [np.ascontiguousarray(a, np.complex64).reshape(-1, count) for a in (rows, mean)]

    def steer(self, weights: Array) -> Array:
        """Return sums [echo, M] under weights [echo, frame, tx, rx] on the first frames and tx."""
        part, weights = self._values[: weights.shape[1], : weights.shape[2]], self._scaled(weights)
        if part.flags.c_contiguous:
            steered = wide_product(
                weights.reshape(len(weights), -1), part.reshape(-1, part.shape[3])
            )
        else:
            steered = (weights.transpose(1, 2, 0, 3) @ part).sum(axis=(0, 1))
        if self._mean is not None:
            mean = self._mean[: weights.shape[2]].reshape(-1, part.shape[3])
            steered -= weights.sum(axis=1).reshape(len(weights), -1) @ mean
        return wide_product(steered, remaining_steps(*self._steps)) if self._steps else steered
