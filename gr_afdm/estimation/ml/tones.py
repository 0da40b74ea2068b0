"""The tones in an echo's waveform over the frames: the strongest, and what a few of them leave."""

from functools import cache

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation import model as m
from gr_afdm.estimation.ml.fit import SLOWEST_BINS
from gr_afdm.system.compiled import helper, kernel, reads

PADDING = 4  # of a spectrum, so that a parabola finds a tone's peak to -45 dB


@cache
def _kept(frames: int, zero_mean: bool) -> Array:
    """Return the share of a tone that is left, with or without its mean, at each padded bin."""
    bins = np.maximum(np.abs(np.fft.fftfreq(PADDING * frames)) * frames, SLOWEST_BINS)
    return np.asarray(1 - zero_mean * (np.sinc(bins) / np.sinc(bins / frames)) ** 2)


def padded_spectra(waveforms: Array) -> Array:
    """Return the spectra of waveforms [echo, frame], with `PADDING` times as many bins."""
    spectra = np.fft.fft(waveforms, PADDING * waveforms.shape[1])
    return np.ascontiguousarray(spectra, complex)


@kernel(reads("c16", 2), reads("f8", 1), "?")
def peak_steps(spectra: Array, kept: Array, zero_mean: bool) -> Array:
    """Return where the power over `kept` peaks in each spectrum, by a parabola, in radians."""
    size, steps, match = len(kept), np.empty(len(spectra)), np.empty(len(kept))
    for row in range(len(spectra)):
        for n in range(size):
            match[n] = (spectra[row, n].real ** 2 + spectra[row, n].imag ** 2) / kept[n]
        if zero_mean:
            match[0] = (match[1] + match[-1]) / 2
        peak = match.argmax()
        before, at, after = match[peak - 1], match[peak], match[(peak + 1) % size]
        cycles = (peak + (before - after) / min(2 * (before - 2 * at + after), -1e-300)) / size
        steps[row] = 2 * np.pi * ((cycles + 0.5) % 1 - 0.5)
    return steps


def strongest_steps(model: m.Model, waveforms: Array) -> Array:
    """Return the phase step of the strongest tone in each of waveforms [echo, frame]."""
    if not model.knowable[m.STEP]:
        return np.full(len(waveforms), np.pi * model.zero_mean)
    kept = _kept(model.frames, model.zero_mean)
    return peak_steps(padded_spectra(waveforms), kept, model.zero_mean)


@kernel(reads("c16", 2), reads("f8", 1))
def median_steps(spectra: Array, least: Array) -> Array:
    """Return the phase step that halves the power of each spectrum's bins from `least` on."""
    size = spectra.shape[1]
    steps, powers = np.empty(len(spectra)), np.empty(size)
    for row in range(len(spectra)):
        for n in range(size):  # from the lowest frequency up
            value = spectra[row, n - size // 2]
            powers[n] = value.real**2 + value.imag**2
        lowest = min(least[row], powers.max())
        for n in range(size):
            powers[n] *= powers[n] >= lowest
        # Half of a bin's power lies below its middle, and the sum is straight between two middles.
        lacking, n = (powers.sum() - powers[0]) / 2, 0
        while n < size - 2 and lacking >= (powers[n] + powers[n + 1]) / 2:
            lacking, n = lacking - (powers[n] + powers[n + 1]) / 2, n + 1
        part = min(lacking / max((powers[n] + powers[n + 1]) / 2, 1e-300), 1)
        steps[row] = 2 * np.pi * (n + part - size // 2) / size
    return steps


@helper
def _dot(one: Array, other: Array) -> complex:
    total = 0j
    for n in range(len(one)):
        total += one[n].conjugate() * other[n]
    return total


@kernel(reads("c16", 2), reads("c16", 4), reads("?", 1))
def left_by_tones(waveforms: Array, tones: Array, are_free: Array) -> Array:
    """Return the energy [tone, echo] that each tone, with those before it, leaves of waveforms.

    `tones` [3, tone, echo, n] are as `m.tones` gives them. Each has a complex gain. The steps and
    the sweeps of those that `are_free` may move too, which makes the fit a real one.
    """
    _, count, echoes, length = tones.shape
    totals, basis = np.zeros((count, echoes)), np.empty((4 * count, length), np.complex128)
    for echo in range(echoes):
        waveform, size = waveforms[echo], 0
        left = _dot(waveform, waveform).real
        for tone in range(count):
            gain = _dot(tones[0, tone, echo], waveform)
            for kind in range(4 if are_free[tone] else 2):  # by Gram-Schmidt
                vector, factor = basis[size], (1 + 0j, 1j, 1j * gain, 1j * gain)[kind]
                for n in range(length):
                    vector[n] = factor * tones[max(kind - 1, 0), tone, echo, n]
                whole = _dot(vector, vector).real
                for earlier in range(size):
                    along = _dot(basis[earlier], vector).real
                    for n in range(length):
                        vector[n] -= along * basis[earlier, n]
                new = _dot(vector, vector).real
                if new > 1e-16 * whole:  # or it is rounding
                    for n in range(length):
                        vector[n] *= 1 / np.sqrt(new)
                    left, size = left - _dot(vector, waveform).real ** 2, size + 1
            totals[tone, echo] = left
    return totals
