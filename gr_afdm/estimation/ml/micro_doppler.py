"""What an echo's slow-time waveform says: its Doppler, its spread, and whether it is a tone."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, centred, cis, energy, parabola_peak, power, wrap
from gr_afdm.estimation.ml.refine import RESOLVED_BINS, SLOWEST_BINS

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


def local_noise(waveforms: Array, noise: float) -> Array:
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


def _strongest_step(waveform: Array, zero_mean: bool) -> float:
    size = PADDING * len(waveform)
    match = power(fft.fft(waveform, size))
    if zero_mean:
        match /= _kept(len(waveform))
        match[0] = (match[1] + match[-1]) / 2
    peak = int(match.argmax())
    around = match.take([peak - 1, peak, peak + 1], mode="wrap")
    return float(wrap(2 * np.pi * (peak + parabola_peak(around, 1) - 1) / size))


def micro_doppler(waveform: Array, noise: float, zero_mean: bool) -> MicroDoppler:
    """Return the description of one echo's amplitudes, which hold `noise` or more in each frame."""
    frames, noise = len(waveform), float(local_noise(waveform, noise))

    step = _strongest_step(waveform, zero_mean)
    whole_tone = cis(step * centred(frames))
    tone = whole_tone - whole_tone.mean() * zero_mean
    gain = np.vdot(tone, waveform) / (energy(tone) + 1e-9)
    left = waveform - gain * tone
    other_step = _strongest_step(left, zero_mean)
    if abs(wrap(other_step - step)) > RESOLVED_BINS * 2 * np.pi / frames:
        other = cis(other_step * centred(frames))
        other -= other.mean() * zero_mean
        other -= tone * (np.vdot(tone, other) / (energy(tone) + 1e-9))
        left = left - other * (np.vdot(other, left) / (energy(other) + 1e-9))

    window = _hann(frames + 2)[1:-1]
    whole = (waveform + gain * (whole_tone - tone)) * whole_tone.conj()  # with the tone's mean back
    spectrum = power(fft.fft(whole * window)) / energy(window)
    is_floor = bool(spectrum.max() < (OVER_NOISE + np.log(frames)) * noise)
    spectrum = np.where(spectrum > OVER_NOISE * noise, spectrum, 0)
    variance = spectrum @ (2 * np.pi * fft.fftfreq(frames)) ** 2 / (spectrum.sum() + 1e-300)
    variance -= (2 * np.pi / frames) ** 2 / 3  # the window's own
    heard = noise * (frames + 3 * frames**0.5)  # the most that the noise is likely to hold
    return MicroDoppler(
        step,
        float(np.sqrt(max(variance, 0))),
        max(energy(waveform) - noise * frames, 0),
        max(energy(left) - heard, 0),
        is_floor,
    )
