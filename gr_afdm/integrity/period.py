"""The sample rate, from how often the signal repeats."""

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.integrity.monitor import Finding
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.pilot import pilot_symbol
from gr_afdm.waveform.prefix import add_prefix

MOST_CHANNELS, MOST_PERIODS = 4, 16  # limits of cost
WIDEST_RATIO = 2.6  # of the rates: from 10 to 25 MS/s, or from 20 to 50
# A comb's score, the geometric mean of its teeth, over the autocorrelation's median. One noise
# value passes with a chance of 2⁻²⁰, and the mean of several with less.
OVER_NOISE = 20.0
# Of the best comb. The marker leaves the true one a fifth or more; half the period scores 0.03.
ALIKE = 0.1
LEAST_DRIFT = 1.5  # samples at the last tooth, which then misses its peak


def nominal_period(profile: Profile) -> int:
    """Return the samples after which the pilot repeats, but for each antenna's phase."""
    each_slot = profile.tx.elements > 1 and not profile.link
    return profile.waveform.slot_samples if each_slot else profile.frame_samples


def _has_pilot(profile: Profile, heard: Array) -> bool:
    """Return whether the pilot, at the stated rate, compresses to a peak in [channel, sample]."""
    wave = profile.waveform
    slots = heard[:, : heard.shape[1] - heard.shape[1] % wave.slot_samples]
    spectra = fft.fft(slots.reshape(-1, wave.slot_samples))
    pilot = fft.fft(add_prefix(pilot_symbol(wave), wave), wave.slot_samples)
    delays = power(fft.ifft(spectra * pilot.conj())).sum(axis=0)
    return bool(delays.max() > OVER_NOISE * np.median(delays))


def wrong_rate(profile: Profile, samples: Array) -> Finding | None:
    """Return a finding if unbroken [sample, channel] have a period other than the profile's."""
    nominal = nominal_period(profile)
    heard = samples[:, :: -(-samples.shape[1] // MOST_CHANNELS)].T
    count, teeth = heard.shape[1], min(heard.shape[1] // nominal - 1, MOST_PERIODS)
    if teeth < 1 or not heard.any():
        return None
    heard = (heard - heard.mean(axis=1, keepdims=True)) / np.abs(heard).max()
    spectrum = power(fft.fft(heard, fft.next_fast_len(2 * count))).sum(axis=0)
    lags = np.arange(count)
    logs = np.log(power(fft.ifft(spectrum)[:count]) / (count - lags) + 1e-30)  # the noise is level

    def comb(periods: Array) -> Array:
        at = np.outer(periods, np.arange(1, teeth + 1))
        inside = at < count - nominal / 2
        scores = np.interp(at, lags, logs).sum(axis=1, where=inside) / inside.sum(axis=1).clip(1)
        return np.where(inside.any(axis=1), np.exp(scores), 0)

    near = comb(nominal + np.linspace(-4, 4, 33) / teeth)
    least = OVER_NOISE * np.exp(np.median(logs))
    if near[16] > max(least, near.max() / 2, ALIKE * np.exp(logs[nominal // 3 :].max())):
        return None
    periods = np.arange(nominal / WIDEST_RATIO, nominal * WIDEST_RATIO, 0.25 / teeth)
    scores = comb(periods)
    first = periods[np.argmax(scores > ALIKE * scores.max())]
    best = np.argmax(scores * (abs(periods - first) < 4))
    ratio = periods[best] / nominal
    if scores[best] < max(least, 2 * near[16]) or abs(ratio - 1) * nominal * teeth < LEAST_DRIFT:
        return None
    if abs(ratio - 1) * 1e6 <= profile.processing.max_clock_ppm * profile.free_running:
        return None
    if ratio > 1.5 and _has_pilot(profile, heard):  # the antennas' phases cancel some teeth
        return None
    error = f"{(ratio - 1) * 1e6:+.0f} ppm" if abs(ratio - 1) < 0.01 else f"{ratio - 1:+.1%}"
    with_link = ", with its [link]," * bool(profile.link)
    return Finding(
        "sample_rate",
        f"the signal repeats every {ratio * nominal:.1f} samples, not every {nominal}: the true "
        f"sample rate is {error} from the stated one. Give the true one by --raw-rate-hz, "
        f"or check that the profile{with_link} is the transmitter's.",
    )
