"""Array types and the few numerical helpers that every layer uses."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from gr_afdm.system.compiled import kernel, reads

Array: TypeAlias = np.ndarray[Any, Any]
FEW_VALUES = 512  # on which NumPy's call takes longer than its arithmetic


@contextmanager
def unbuffered() -> Iterator[None]:
    """Keep NumPy from copying the rows of a broadcast operand. It slows any that needs a cast."""
    usual = np.setbufsize(256)
    try:
        yield
    finally:
        np.setbufsize(usual)


def cis(phase: Array | float) -> Array:
    """Return exp(j phase)."""
    return np.exp(1j * np.asarray(phase))


def turn(cycles: Array) -> Array:
    """Return exp(j 2π cycles) as complex64. Unlike the complex exponential, this vectorises."""
    phase = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
    turned = np.empty(phase.shape, np.complex64)
    turned.real, turned.imag = np.cos(phase), np.sin(phase)
    return turned


def phasor(cycles_per_sample: Array | float, count: int, start_cycles: Array | float = 0) -> Array:
    """Return exp(j 2π (start + rate n)) for n below `count`, along a new last axis, as complex64.

    It is the outer product of two short ramps, many times faster than one long exponential.
    """
    width = math.isqrt(count) + 1
    rate = np.asarray(cycles_per_sample, float)[..., None]
    fine = turn(rate * np.arange(width))
    coarse = turn(np.asarray(start_cycles, float)[..., None] + rate * np.arange(0, count, width))
    ramp = coarse[..., None] * fine[..., None, :]
    return ramp.reshape(*ramp.shape[:-2], -1)[..., :count]


def delay_ramp(delay: Array | float, size: int, cycles: Array | float = 0) -> Array:
    """Return the spectrum, in FFT order, of a delay of `delay` samples and a phase of `cycles`."""
    if size > 1024 or np.size(delay) * size >= 1 << 16:  # two short ramps are then quicker
        ramp = phasor(-np.asarray(delay) / size, size, cycles)
        ramp[..., (size + 1) // 2 :] *= cis(2 * np.pi * delay).astype(np.complex64)[..., None]
        return ramp
    return turn(np.asarray(cycles)[..., None] - np.asarray(delay)[..., None] * np.fft.fftfreq(size))


def parabola_peak(values: Array, index: int) -> float:
    """Return where the parabola through a peak and its two neighbours is highest."""
    if not 0 < index < len(values) - 1:
        return float(index)
    before, at, after = values[index - 1 : index + 2]
    return index + float((before - after) / (2 * (before - 2 * at + after) - 1e-300))


def neg_log_pfa(total: Array | float, count: Array | float) -> Array:
    """Return about -ln of the chance that `count` unit noise powers sum to `total` or more.

    This is the Chernoff bound on the false-alarm probability of non-coherent integration.
    """
    total = np.maximum(total, count)
    return total - count - count * np.log(total / count)


@cache
def hann(count: int) -> Array:
    """Return a Hann window of unit energy, without the zeros at its ends."""
    window = np.hanning(count + 2)[1:-1]
    return np.asarray(window / np.sqrt(energy(window)))


def centred(count: int) -> Array:
    """Return `count` indices one apart, with zero in the middle."""
    return np.arange((1 - count) / 2, count / 2)


def clipped(values: Array, low: Array | float, high: Array | float) -> Array:
    """Return `np.clip` of a few values, in a fifth of its time."""
    return np.minimum(np.maximum(values, low), high)


def quantile(values: Array, share: float = 0.5) -> Any:
    """Return `np.quantile` along the last axis, by default the median, in a tenth of its time."""
    ordered, last = np.sort(values), values.shape[-1] - 1
    below, part = divmod(share * last, 1)
    low, high = ordered[..., int(below)], ordered[..., min(int(below) + 1, last)]
    return low + (high - low) * part


def wrap(value: Any, period: float = 2 * np.pi) -> Any:
    """Return the alias of `value` that lies within half a period of zero."""
    return (value + period / 2) % period - period / 2


def power(values: Array) -> Array:
    """Return |values|², element by element."""
    if values.size < FEW_VALUES:  # two calls cost less than five, though a root is then wasted
        return np.square(np.abs(values))
    return values.real**2 + values.imag**2


def energy(values: Array) -> float:
    """Return the sum of |values|²."""
    flat = values.ravel(order="K")
    return float(np.vdot(flat, flat).real)


def sum_squares(rows: Array) -> Array:
    """Return the sum of each row's squares."""
    totals = np.zeros(len(rows), rows.dtype)
    for at in range(len(rows)):
        total = totals[at]
        for n in range(rows.shape[1]):
            total += rows[at, n] * rows[at, n]
        totals[at] = total
    return totals


_sum_squares = {size: kernel(reads(f"f{size}", 2))(sum_squares) for size in (4, 8)}


def energies(rows: Array) -> Array:
    """Return the sum of |values|² along the last axis."""
    parts = np.ascontiguousarray(rows).view(rows.real.dtype)
    if parts.ndim == 2:
        return _sum_squares[parts.itemsize](parts)
    flat = parts.reshape(math.prod(parts.shape[:-1]), parts.shape[-1])
    return _sum_squares[parts.itemsize](flat).reshape(parts.shape[:-1])


def decibels(ratio: float) -> float:
    """Return a power ratio in decibels, finite even at zero."""
    return 10 * math.log10(max(ratio, 1e-30))


def complex_noise(rng: np.random.Generator, *shape: int) -> Array:
    """Return circular Gaussian noise of unit power, as complex64."""
    parts = rng.standard_normal((*shape, 2), np.float32)
    parts *= np.float32(math.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]


def turned_to(values: Array, reference: Array, axis: tuple[int, ...]) -> Array:
    """Return `values` turned nearest to `reference`, by one phase over all of `axis`."""
    phases = np.angle((values * reference.conj()).sum(axis=axis, keepdims=True))
    return np.asarray(values * cis(-phases))
