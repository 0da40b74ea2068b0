"""What real radios do to samples. Each fault is a function of the seed and the sample's index."""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.settings.scene import Faults


def element_errors(faults: Faults, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return each element's complex gain, and its delay in seconds."""
    gain, phase, delay = rng.uniform(-1, 1, (count, 3)).T
    amplitude = 10 ** (gain * faults.element_gain_db / 20)
    rotation = cis(np.radians(phase * faults.element_phase_deg))
    return amplitude * rotation, delay * faults.element_delay_s


def box_muller_noise(rng: np.random.Generator, *shape: int) -> Array:
    """Return circular Gaussian noise of unit power, three times as fast as `complex_noise`.

    Single precision cuts off the tail beyond a probability of 2⁻²⁴.
    """
    level, phase = rng.random((2, *shape), np.float32)
    level = np.sqrt(-np.log(1 - level))
    phase *= np.float32(2 * np.pi)
    noise = np.empty(shape, np.complex64)
    noise.real, noise.imag = level * np.cos(phase), level * np.sin(phase)
    return noise


class PhaseNoise:
    """Wiener phase noise: a random walk, the same whichever chunks of it are asked for."""

    def __init__(self, linewidth_hz: float, rate_hz: float, chunk: int, seed: list[int]) -> None:
        self._step = np.sqrt(2 * np.pi * linewidth_hz / rate_hz)
        self._chunk, self._seed = chunk, seed
        self._index, self._phase = 0, 0.0

    def _stride(self, index: int) -> tuple[float, np.random.Generator]:
        rng = np.random.default_rng([*self._seed, index])
        return rng.normal(0, self._step * np.sqrt(self._chunk)), rng

    def phasor(self, index: int) -> Array:
        """Return exp(j phase) over one chunk: a bridge between the walk's values at its ends."""
        if index < self._index:
            self._index, self._phase = 0, 0.0
        while self._index < index:
            self._phase += self._stride(self._index)[0]
            self._index += 1
        stride, rng = self._stride(index)
        walk = np.cumsum(rng.normal(0, self._step, self._chunk))
        walk += (stride - walk[-1]) * np.arange(1, self._chunk + 1) / self._chunk
        return cis(self._phase + walk).astype(np.complex64)


def imbalance(samples: Array, gain_db: float, phase_deg: float) -> Array:
    """Return samples with IQ imbalance: the mixer's Q branch is off in gain and in phase."""
    skew = np.radians(phase_deg)
    quadrature = samples.imag * np.cos(skew) + samples.real * np.sin(skew)
    return (samples.real + 1j * 10 ** (gain_db / 20) * quadrature).astype(np.complex64)


def quantise(samples: Array, bits: int) -> Array:
    """Return what a two's-complement converter of full scale 1 makes of samples."""
    half = 2 ** (bits - 1)
    codes = np.clip(np.rint(samples.view(np.float32) * half), -half, half - 1)
    return (codes / half).astype(np.float32).view(np.complex64)


def without_lost(samples: Array, first: int, lost: tuple[tuple[int, int], ...]) -> Array:
    """Return samples numbered from `first`, less those that are lost in transport."""
    keep = np.ones(len(samples), bool)
    for start, count in lost:
        keep[max(start - first, 0) : max(start + count - first, 0)] = False
    return samples if keep.all() else samples[keep]
