"""What real radios do to samples. Each fault is a function of the seed and the sample's index."""

from collections import deque
from functools import cache

import numpy as np
from scipy import special

from gr_afdm.dsp.arrays import Array, cis, complex_noise
from gr_afdm.settings.scene import Faults
from gr_afdm.system.background import shared
from gr_afdm.system.compiled import kernel, reads, writes


def element_errors(faults: Faults, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return each element's complex gain, and its delay in seconds."""
    gain, phase, delay = rng.uniform(-1, 1, (count, 3)).T
    amplitude = 10 ** (gain * faults.element_gain_db / 20)
    rotation = cis(np.radians(phase * faults.element_phase_deg))
    return amplitude * rotation, delay * faults.element_delay_s


@cache
def _quantiles() -> Array:
    """Return 2¹⁶ equally likely values of a Gaussian whose variance is a half."""
    values = special.ndtri((np.arange(1 << 16) + 0.5) / (1 << 16))
    return np.asarray(values / values.std() / np.sqrt(2), np.float32)


@kernel(writes("f4", 1), reads("u2", 1), reads("f4", 1), "f4")
def add_entries(values: Array, which: Array, table: Array, scale: float) -> None:
    """Do values += scale · table[which], in one pass."""
    for n in range(len(values)):
        values[n] += scale * table[which[n]]


def add_noise(samples: Array, rng: np.random.Generator, deviation: float) -> None:
    """Add circular Gaussian noise to contiguous samples, by a table. Its tails end at 4.3 σ."""
    parts = samples.reshape(-1).view(np.float32)
    bits = rng.bit_generator.random_raw(len(parts) // 4 + 1)
    which, table = bits.view(np.uint16), _quantiles()
    operations = 16 * len(parts)  # a look-up takes as long as so many in a matrix product
    shared(lambda at: add_entries(parts[at], which[at], table, deviation), len(parts), operations)


def add_exact_noise(samples: Array, rng: np.random.Generator, deviation: float) -> None:
    """Do `add_noise` with whole tails, ten times more slowly."""
    samples += complex_noise(rng, *samples.shape) * np.float32(deviation)


class PhaseNoise:
    """Wiener phase noise: a random walk, the same whichever chunks of it are asked for."""

    def __init__(self, linewidth_hz: float, rate_hz: float, chunk: int, seed: list[int]) -> None:
        self._step = np.sqrt(2 * np.pi * linewidth_hz / rate_hz)
        self._chunk, self._seed = chunk, seed
        # The latest chunks, and the phases at their starts. Threads ask for them out of order.
        self._reached: deque[tuple[int, float]] = deque(maxlen=32)

    def _stride(self, index: int) -> tuple[float, np.random.Generator]:
        rng = np.random.default_rng([*self._seed, index])
        return rng.normal(0, self._step * np.sqrt(self._chunk)), rng

    def phasor(self, index: int) -> Array:
        """Return exp(j phase) over one chunk: a bridge between the walk's values at its ends."""
        known, phase = max(start for start in (*self._reached, (0, 0.0)) if start[0] <= index)
        for earlier in range(known, index):
            phase += self._stride(earlier)[0]
        self._reached.append((index, phase))
        stride, rng = self._stride(index)
        walk = np.cumsum(rng.normal(0, self._step, self._chunk))
        walk += (stride - walk[-1]) * np.arange(1, self._chunk + 1) / self._chunk
        return cis(phase + walk).astype(np.complex64)


def imbalance(samples: Array, gain_db: float, phase_deg: float) -> Array:
    """Return samples with IQ imbalance: the mixer's Q branch is off in gain and in phase."""
    skew = np.radians(phase_deg)
    quadrature = samples.imag * np.cos(skew) + samples.real * np.sin(skew)
    return (samples.real + 1j * 10 ** (gain_db / 20) * quadrature).astype(np.complex64)


@kernel(reads("f4", 1), "f4", "f4")
def rounded(parts: Array, gain: float, half: float) -> Array:
    """Return the codes from -`half` to under `half` of `parts` times `gain`, over `half`."""
    codes, top = np.empty(len(parts), np.float32), half - np.float32(1)
    for n in range(len(parts)):
        codes[n] = min(max(np.rint(parts[n] * gain), -half), top) / half
    return codes


def quantise(samples: Array, bits: int, full_scale: float = 1.0) -> Array:
    """Return what a two's-complement converter makes of samples, in units of its full scale."""
    half, parts = 2.0 ** (bits - 1), samples.ravel().view(np.float32)
    return rounded(parts, half / full_scale, half).view(np.complex64).reshape(samples.shape)


def without_lost(samples: Array, first: int, lost: tuple[tuple[int, int], ...]) -> Array:
    """Return samples numbered from `first`, less those that are lost in transport."""
    if not lost:
        return samples
    keep = np.ones(len(samples), bool)
    for start, count in lost:
        keep[max(start - first, 0) : max(start + count - first, 0)] = False
    return samples if keep.all() else samples[keep]
