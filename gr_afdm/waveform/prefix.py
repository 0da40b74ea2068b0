"""From a symbol to a slot: chirp-periodic prefix, oversampling and tapered edges.

A slot is   | ramp up, rest of prefix | symbol | short suffix, ramp down | silence |.
The suffix lets a receiver's window start slightly late, and the ramps keep the spectrum inside
the sample rate, so that a fractional delay has no long tails.
"""

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.dsp.fourier import transform, widened
from gr_afdm.settings.sections import Waveform

FLAT_SUFFIX = 2  # samples by which a receiver's window may start late; a design choice


def extend(samples: Array, c1: float, indices: Array) -> Array:
    """Return the modulator's sum at any integer `indices`, given its values at 0 … M-1.

    Outside that span it repeats with a chirp's phase: s[n] = s[m] exp(j 2π c1 (n² - m²)), where
    m = n mod M. At negative n this is the chirp-periodic prefix (CPP), whose phase is Eq. (3).
    """
    inside = indices % samples.shape[-1]
    return samples[..., inside] * cis(2 * np.pi * (c1 * (indices**2 - inside**2) % 1))


def edges(wave: Waveform) -> tuple[int, int]:
    """Return the lengths of a ramp and of the whole suffix, in samples at the bandwidth."""
    if wave.oversampling == 1:
        return 0, min(FLAT_SUFFIX, wave.slot - wave.prefix - wave.subcarriers)
    # Empirical: test_tapered_slots_leave_the_edge_of_the_sample_rate_empty.
    ramp = min(wave.prefix // 4, 4)
    return ramp, min(FLAT_SUFFIX + ramp, wave.slot - wave.prefix - wave.subcarriers)


def _envelope(wave: Waveform) -> Array:
    ramp, suffix = (length * wave.oversampling for length in edges(wave))
    envelope = np.ones((wave.prefix + wave.subcarriers) * wave.oversampling + suffix)
    for end, length in ((envelope, ramp), (envelope[::-1], min(ramp, suffix))):
        end[:length] = np.sin(np.pi / 2 * (np.arange(length) + 0.5) / max(length, 1)) ** 2
    return envelope


def add_prefix(samples: Array, wave: Waveform) -> Array:
    """Return the slots [..., slot × oversampling] of time samples [..., M], prefix first."""
    size, factor = wave.subcarriers, wave.oversampling
    long = extend(samples, wave.c1, np.arange(-size, 2 * size))
    if factor > 1:
        spectrum = np.zeros((*long.shape[:-1], 3 * size * factor), complex)
        spectrum[..., bins(3 * size)] = fft.fft(long)
        long = fft.ifft(spectrum) * factor
    envelope = _envelope(wave)
    first = (size - wave.prefix) * factor
    slots = np.zeros((*samples.shape[:-1], wave.slot_samples), np.complex64)
    slots[..., : len(envelope)] = long[..., first : first + len(envelope)] * envelope
    return slots


def add_cyclic_prefix(samples: Array, wave: Waveform) -> Array:
    """Return `add_prefix` of a waveform that is `cyclic`, to single precision and much sooner."""
    size, factor = wave.subcarriers, wave.oversampling
    spectra = widened(transform(samples, 1 / size), size * factor)
    envelope = _envelope(wave).astype(np.float32)
    at = np.arange(len(envelope)) - wave.prefix * factor
    slots = np.zeros((*samples.shape[:-1], wave.slot_samples), np.complex64)
    shaped = transform(spectra, inverse=True, out=spectra).take(at, axis=-1, mode="wrap")
    np.multiply(shaped, envelope, out=slots[..., : len(envelope)])
    return slots


def bins(size: int) -> Array:
    """Return the signed index of each bin of an FFT: the band is centred on the carrier."""
    return (np.arange(size) + size // 2) % size - size // 2
