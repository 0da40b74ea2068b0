"""What an echo's slow-time waveform says: its Doppler, its spread, and whether it is a tone."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, centred, cis, energy, parabola_peak, power, wrap
from gr_afdm.estimation.ml.refine import RESOLVED_BINS, SLOWEST_BINS

PADDING = 8  # of the spectrum, so that a parabola finds a tone's peak to -60 dB
OVER_NOISE = 8  # a bin of the spectrum counts from here: noise passes with a chance of e⁻⁸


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
    spectrum = power(fft.fft(waveforms * np.hanning(frames)))
    # An exponential's median is ln 2 of its mean, and a Hann window's mean square is 0.375.
    local = np.median(spectrum, axis=-1) / (np.log(2) * 0.375 * frames)
    # That estimate's deviation is at least 1.44 / √frames. The 5 is empirical: `phase_noise_hz` in
    # benchmarks/faults.py.
    doubt = 1 + 5 / np.sqrt(frames)
    return np.where(local > noise * doubt, local * doubt, noise)


def _tone(step: float, frames: int, zero_mean: bool) -> Array:
    tone = cis(step * centred(frames))
    return tone - tone.mean() * zero_mean


def _strongest_step(waveform: Array, zero_mean: bool) -> float:
    frames, size = len(waveform), PADDING * len(waveform)
    match = power(fft.fft(waveform, size))
    if zero_mean:  # a slow tone has lost most of its energy with its mean
        bins = np.maximum(np.abs(fft.fftfreq(size)) * frames, SLOWEST_BINS)
        match /= 1 - (np.sinc(bins) / np.sinc(bins / frames)) ** 2
        match[0] = (match[1] + match[-1]) / 2
    peak = int(match.argmax())
    around = match.take([peak - 1, peak, peak + 1], mode="wrap")
    return float(wrap(2 * np.pi * (peak + parabola_peak(around, 1) - 1) / size))


def micro_doppler(waveform: Array, noise: float, zero_mean: bool) -> MicroDoppler:
    """Return the description of one echo's amplitudes, which hold `noise` or more in each frame."""
    frames, noise = len(waveform), float(local_noise(waveform, noise))

    def fitted(steps: list[float]) -> tuple[Array, Array]:
        tones = np.array([_tone(step, frames, zero_mean) for step in steps])
        products = tones.conj() @ tones.T + 1e-9 * np.eye(len(steps))
        gains = np.linalg.solve(products, tones.conj() @ waveform)
        return gains, waveform - gains @ tones

    step = _strongest_step(waveform, zero_mean)
    (gain,), left = fitted([step])
    other = _strongest_step(left, zero_mean)
    if abs(wrap(other - step)) > RESOLVED_BINS * 2 * np.pi / frames:
        left = fitted([step, other])[1]

    window = np.hanning(frames + 2)[1:-1]
    whole = waveform * cis(-step * centred(frames))
    if zero_mean:  # give the tone its mean back
        whole += gain * cis(step * centred(frames)).mean() * cis(-step * centred(frames))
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
