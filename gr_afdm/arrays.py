"""Array types and the few numerical helpers that every layer uses."""

import math
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]


def cis(phase: Array | float) -> Array:
    """Return exp(j phase)."""
    return np.exp(1j * np.asarray(phase))


def phasor(cycles_per_sample: Array | float, count: int, start_cycles: Array | float = 0) -> Array:
    """Return exp(j 2π (start + rate n)) for n below `count`, along a new last axis, as complex64.

    It is the outer product of two short ramps, many times faster than one long exponential.
    """
    width = math.isqrt(count) + 1
    rate = 2 * np.pi * np.asarray(cycles_per_sample, float)[..., None]
    start = 2 * np.pi * np.asarray(start_cycles, float)[..., None]
    fine = cis(rate * np.arange(width)).astype(np.complex64)
    coarse = cis(start + rate * np.arange(0, count, width)).astype(np.complex64)
    ramp = coarse[..., None] * fine[..., None, :]
    return ramp.reshape(*ramp.shape[:-2], -1)[..., :count]


def centred(count: int) -> Array:
    """Return `count` indices one apart, with zero in the middle."""
    return np.arange(count) - (count - 1) / 2


def wrap(value: Any, period: float = 2 * np.pi) -> Any:
    """Return the alias of `value` that lies within half a period of zero."""
    return (value + period / 2) % period - period / 2


def power(values: Array) -> Array:
    """Return |values|², element by element."""
    return values.real**2 + values.imag**2


def energy(values: Array) -> float:
    """Return the sum of |values|²."""
    flat = values.ravel(order="K")
    return float(np.vdot(flat, flat).real)


def decibels(ratio: float) -> float:
    """Return a power ratio in decibels, finite even at zero."""
    return 10 * math.log10(max(ratio, 1e-30))


def complex_noise(rng: np.random.Generator, *shape: int) -> Array:
    """Return circular Gaussian noise of unit power, as complex64."""
    parts = rng.standard_normal((*shape, 2), np.float32)
    parts *= np.float32(math.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]
