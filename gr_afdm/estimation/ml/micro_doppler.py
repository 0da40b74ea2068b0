"""What an echo's slow-time waveform says: its Doppler, its spread, and whether it is a tone."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, energies, energy, parabola_peak, power, wrap
from gr_afdm.estimation.ml.refine import RESOLVED_BINS, SLOWEST_BINS
from gr_afdm.estimation.model import tones

PADDING = 8  # of the spectrum, so that a parabola finds a tone's peak to -60 dB
OVER_NOISE = 8  # a bin of the spectrum counts from here: noise passes with a chance of e⁻⁸

_hann = cache(np.hanning)


class MicroDoppler(NamedTuple):
    """Phase steps are in radians per frame."""

    step: float  # of the strongest tone: the torso's
    spread: float  # root mean square about that step
    energy: float  # beyond the noise's
    atonal: float  # the part of that energy which two resolved tones leave
    is_floor: bool  # whether no Doppler stands out of the others


def local_noise(waveforms: Array, noise: Array | float) -> Array:
    """Return the noise in waveforms [..., frame], by ordered-statistic CFAR along Doppler.

    Phase noise and jitter spread a strong path over all Dopplers, so it may be over `noise`.
    """
    frames = waveforms.shape[-1]
    spectrum = power(fft.fft(waveforms * _hann(frames)))
    # An exponential's median is ln 2 of its mean, and a Hann window's mean square is 0.375.
    local = np.sort(spectrum)[..., frames // 2] / (np.log(2) * 0.375 * frames)
    # That estimate's deviation is at least 1.44 / √frames. The 5 is empirical: `phase_noise_hz` in
    # benchmarks/faults.py.
    doubt = 1 + 5 / np.sqrt(frames)
    return np.where(local > noise * doubt, local * doubt, noise)


@cache
def _kept(frames: int) -> Array:
    """Return the share of a tone's energy that is left without its mean, on the padded grid."""
    bins = np.maximum(np.abs(fft.fftfreq(PADDING * frames)) * frames, SLOWEST_BINS)
    return np.asarray(1 - (np.sinc(bins) / np.sinc(bins / frames)) ** 2)


def _strongest_steps(waveforms: Array, zero_mean: bool) -> Array:
    size = PADDING * waveforms.shape[1]
    matches, steps = power(fft.fft(waveforms, size)), []
    if zero_mean:
        matches /= _kept(waveforms.shape[1])
        matches[:, 0] = (matches[:, 1] + matches[:, -1]) / 2
    for match, peak in zip(matches, matches.argmax(axis=1).tolist(), strict=True):
        around = match.take([peak - 1, peak, peak + 1], mode="wrap")
        steps.append(wrap(2 * np.pi * (peak + parabola_peak(around, 1) - 1) / size))
    return np.array(steps, float)


def _share(unit: Array, waveforms: Array) -> Array:
    """Return the multiple [echo, 1] of each row of `unit` that is nearest to its waveform."""
    matches = np.einsum("qf,qf->q", unit.conj(), waveforms)
    return np.asarray(matches / (energies(unit) + 1e-9))[:, None]


def micro_dopplers(waveforms: Array, noises: Array, zero_mean: bool) -> list[MicroDoppler]:
    """Describe echoes' amplitudes [echo, frame], which hold `noises` or more in each frame."""
    frames, noises = waveforms.shape[1], local_noise(waveforms, noises)

    steps = _strongest_steps(waveforms, zero_mean)
    whole_tone = tones(steps, frames)[0]
    tone = whole_tone - whole_tone.mean(axis=1, keepdims=True) * zero_mean
    gain = _share(tone, waveforms)
    left = waveforms - gain * tone
    other_steps = _strongest_steps(left, zero_mean)
    resolved = np.abs(wrap(other_steps - steps)) > RESOLVED_BINS * 2 * np.pi / frames
    other = tones(other_steps, frames)[0]
    other -= other.mean(axis=1, keepdims=True) * zero_mean
    other -= tone * _share(tone, other)
    left -= other * (_share(other, left) * resolved[:, None])

    window = _hann(frames + 2)[1:-1]
    whole = waveforms + gain * (whole_tone - tone)  # with the tone's mean back
    spectra = power(fft.fft(whole * whole_tone.conj() * window)) / energy(window)
    are_floor = spectra.max(axis=1) < (OVER_NOISE + np.log(frames)) * noises
    spectra *= spectra > OVER_NOISE * noises[:, None]
    variances = spectra @ (2 * np.pi * fft.fftfreq(frames)) ** 2 / (spectra.sum(axis=1) + 1e-300)
    variances -= (2 * np.pi / frames) ** 2 / 3  # the window's own
    heard = noises * (frames + 3 * frames**0.5)  # the most that the noise is likely to hold
    columns = (
        steps,
        np.sqrt(np.maximum(variances, 0)),
        np.maximum(energies(waveforms) - noises * frames, 0),
        np.maximum(energies(left) - heard, 0),
        are_floor,
    )
    return [MicroDoppler(*row) for row in zip(*(c.tolist() for c in columns), strict=True)]
