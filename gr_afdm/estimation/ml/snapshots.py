"""A few combinations of the frames that hold the echoes, so that a fit need not read them all.

A fit to the snapshots is exact least squares on part of the data. What they miss of an echo is a
little signal lost, and biases nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gr_afdm.dsp.arrays import Array, centred, energies, energy
from gr_afdm.dsp.fourier import transform
from gr_afdm.dsp.matrices import orthonormal, principal_axes
from gr_afdm.dsp.products import wide_product
from gr_afdm.estimation.factors import Correlator
from gr_afdm.estimation.sounding import Measurement

# A limit of cost. Whatever lies outside is found by the scan of all frames, and then included.
COMPONENTS = 8
MISSED = 1e-3  # of a vector that is included, the most that is left out: 0.004 dB
# What walls and coupled antennas make of a body has its waveform too, some 20 dB down. Components
# that are weaker than that are all disturbed alike.
KNEE = 0.01
# Whitening in full has an exponent of a half. That lifts each body's own ghosts as high as a weak
# body. Empirical: benchmarks/tracking.py.
WHITENING = 0.4


def _principal(rows: Array) -> tuple[Array, Array]:
    """Return the combinations of rows that are orthogonal to each other, and what they give."""
    vectors = principal_axes((rows @ rows.conj().T).astype(complex)).T
    return vectors, vectors.conj().astype(np.complex64) @ rows


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A measurement's `data` [snapshot, tx, rx, size] along an orthonormal `basis` of its frames.

    Each snapshot has been multiplied by its weight.
    """

    measured: Measurement
    basis: Array  # [snapshot, frame]
    weights: Array
    data: Array

    @classmethod
    def of(cls, measured: Measurement) -> "Snapshots":
        """Return the strongest principal components, by one step of subspace iteration."""
        frames = len(measured.data)
        rows = measured.data.reshape(frames, -1)
        basis = np.eye(min(frames, COMPONENTS), dtype=complex)
        if frames > COMPONENTS:
            lines = transform(rows.T)  # [value, bin]
            by_part = np.einsum("vl,vl->l", *[lines.view(np.float32)] * 2)
            start = lines.take(np.argsort(-by_part[::2] - by_part[1::2])[:COMPONENTS], axis=1)
            basis = orthonormal(_principal(start.T)[1].conj() @ rows.T)
            rows = wide_product(basis.conj(), rows)
        if frames > 1:
            vectors, rows = _principal(rows)
            basis = vectors @ basis
        return cls(measured, basis, np.ones(len(rows)), rows.reshape(-1, *measured.data.shape[1:]))

    def energy(self, data: Array) -> float:
        """Return the energy of weighted snapshots, as it was before the weights."""
        if not self.is_whitened:
            return energy(data)
        return float(energies(data.reshape(len(data), -1)) @ self.weights**-2)

    @cached_property
    def total(self) -> float:
        return energy(self.data)

    @cached_property
    def unit_noise(self) -> float:
        """Their total if each value had unit power before the weights."""
        return self.data[0].size * energy(self.weights)

    @cached_property
    def energy_outside(self) -> float:
        if len(self.basis) == len(self.measured.data):
            return 0.0
        return max(self.measured.energy - self.energy(self.data), 0.0)

    @cached_property
    def is_whitened(self) -> bool:
        return bool((self.weights < 1).any())

    @cached_property
    def correlate(self) -> Correlator:
        """What matches terms with the data, and then with the vectors projected out of it."""
        nuisance = self.measured.nuisance
        return Correlator(self.data if nuisance is None else np.concatenate([self.data, nuisance]))

    def whitened(self, noise: float) -> "Snapshots":
        """Return the snapshots weighted for a residual that grows with their power.

        A weak body then counts beside a strong one. With infinite `noise`, all count alike.
        """
        powers = energies(self.data.reshape(len(self.data), -1)) / self.weights**2
        knee = max(KNEE * powers.max(), noise * self.data[0].size / KNEE)
        weights = (1 + powers / knee) ** -WHITENING
        data = self.data * (weights / self.weights).astype(np.float32)[:, None, None, None]
        return replace(self, weights=weights, data=data)

    @cached_property
    def reader(self) -> Array:
        """What turns a waveform over the frames into one over the snapshots."""
        return np.ascontiguousarray(self.basis.conj().T * self.weights)

    @cached_property
    def _writer(self) -> Array:
        return np.asarray(self.basis / self.weights[:, None])

    def in_frames(self, waveforms: Array) -> Array:
        return np.asarray(waveforms @ self._writer)

    @cached_property
    def ramp(self) -> Array:
        """What multiplies a waveform over the snapshots by the frame's number, from the middle."""
        numbered = self._writer * centred(len(self.reader))
        return np.asarray(numbered @ self.reader)

    def including(self, waveforms: Array) -> "Snapshots":
        """Return snapshots that also hold these waveforms [n, frame]."""
        units = waveforms / np.sqrt(energies(waveforms) + 1e-12)[:, None]
        missing = units - self.in_frames(units @ self.reader)
        if not (energies(missing) > MISSED).any():
            return self
        powers, vectors = np.linalg.eigh(missing @ missing.conj().T)
        wanted = powers > MISSED / 2
        more = (vectors[:, wanted] / np.sqrt(powers[wanted])).conj().T @ missing
        data = np.tensordot(more.conj().astype(np.complex64), self.measured.data, 1)
        weights = np.append(self.weights, np.ones(len(more)))
        basis = np.vstack([self.basis, more])
        return Snapshots(self.measured, basis, weights, np.vstack([self.data, data]))
