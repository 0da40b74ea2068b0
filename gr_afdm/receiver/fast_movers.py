"""Movers over `max_doppler_hz`, which summed frames would fold to a false speed.

The witness channel has every frame, so its Doppler spectrum shows them where they are.
"""

from collections.abc import Sequence
from functools import cache
from itertools import compress

import numpy as np
from scipy import fft, special

from gr_afdm.dsp.arrays import Array, delay_ramp, hann, power, quantile, wrap
from gr_afdm.dsp.fourier import transform
from gr_afdm.dsp.products import ThinMatrix
from gr_afdm.receiver.interference import SPUR_PEAK
from gr_afdm.report import DopplerLine, Target
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import Waveform
from gr_afdm.waveform.pilot import pilot_symbol

# Of the direct path. By the radar equation, 1 m² gives this at 18 m from two sites that are 6 m
# apart. A radio's own spurs are weaker.
PERSON = 10 ** (-45 / 10)
# That noise gives a line in one cell of delay and Doppler. Such a line costs only a target that is
# at the threshold, and at its alias. A flag needs more.
LINE_CHANCE, FLAG_CHANCE = 1e-4, 1e-9
FLOOR_SHARE = 0.25  # of the Dopplers, which a fan's blades are taken to leave free
UNHEARD = 10.0  # what a line may have lost: 5 dB between two cells, and as much in a fade
# Of the slow movers' power, what a bridge across a burst gets wrong: a third of their amplitude
# after 5 ms, the longest packet of Wi-Fi, at 50 Hz.
BRIDGE_ERROR = 0.1
FEWEST_DELAYS = 16  # so that most lie beyond an echo's first side lobes
MAIN_LOBE = 1.5  # bins, the noise bandwidth of a Hann window


@cache
def _matched_filters(wave: Waveform) -> ThinMatrix:
    pilot = fft.fft(pilot_symbol(wave))
    echoes = pilot * delay_ramp(np.arange(max(wave.prefix, FEWEST_DELAYS) + 1), wave.subcarriers)
    return ThinMatrix(echoes.conj().T / np.linalg.norm(pilot))


@cache
def _noise_levels(antennas: int) -> Array:
    """Return the floor's level in noise of unit power on each antenna, a line's, and a flag's."""
    return np.asarray(special.gammainccinv(antennas, [1 - FLOOR_SHARE, LINE_CHANCE, FLAG_CHANCE]))


def _bridged(series: Array, hits: Array) -> Array:
    """Return [frame, tx, delay] with a straight line across each run of `hits` [frame, tx]."""
    for antenna in np.flatnonzero(hits.any(axis=0) & ~hits.all(axis=0)):
        hit, own = hits[:, antenna], series[:, antenna]
        clean = np.flatnonzero(~hit)
        places = np.interp(np.flatnonzero(hit), clean, np.arange(len(clean)))[:, None]
        before, after = (own[clean[side(places[:, 0]).astype(int)]] for side in (np.floor, np.ceil))
        own[hit] = before + places % 1 * (after - before)
    return series


def fast_lines(
    spectra: Array, hits: Array, noise: float, profile: Profile
) -> tuple[DopplerLine, ...]:
    """Return the lines over the limit in one channel's aligned spectra [frame, tx, 1, M].

    Each delay has its own floor, since phase noise spreads the direct path over all Dopplers.
    """
    frames, antennas, _, size = spectra.shape
    series = _matched_filters(profile.waveform)(spectra.reshape(-1, size))
    series = _bridged(series.reshape(frames, antennas, -1), hits).T.copy()  # [delay, tx, frame]
    static = series.sum(axis=2, keepdims=True) / np.float32(frames)
    powers = power(transform(series - static, hann(frames))).sum(axis=1)
    low, line, flag = _noise_levels(antennas)
    floors = np.maximum(quantile(powers, FLOOR_SHARE) / low, noise)[:, None]
    excess = np.where(powers > line * floors, powers - antennas * floors, 0).max(axis=0)
    dopplers_hz = fft.fftfreq(frames, profile.frame_s)
    is_over = np.abs(dopplers_hz) > profile.fastest_hz + 0.5 / profile.interval_s
    around = excess.take(np.arange(-1, frames + 1), mode="wrap")
    is_peak = is_over & (excess > np.maximum(around[:-2], around[2:]))
    is_sure = is_peak & (powers > flag * floors).any(axis=0)
    if is_sure.any():
        is_sure &= powers.max(axis=0) > SPUR_PEAK * quantile(powers.T)
        direct = frames * power(static).sum(axis=(1, 2)).max()
        from_gaps = BRIDGE_ERROR * hits.mean() * powers[:, ~is_over].sum(axis=1).max()
        is_sure &= MAIN_LOBE * excess[is_sure].sum() > max(PERSON * direct, from_gaps)
    snrs = MAIN_LOBE * excess * profile.rx.channels / noise
    return tuple(
        DopplerLine(float(dopplers_hz[n]), float(snrs[n]), bool(is_sure[n]))
        for n in np.flatnonzero(is_peak)
    )


def without_folded(
    targets: list[Target], lines: Sequence[DopplerLine], profile: Profile
) -> list[Target]:
    """Return the targets but for those that are only what the sums have left of such lines."""
    rate_hz = 1 / profile.tensor_frame_s
    dopplers_hz, snrs, _ = np.array(lines).reshape(-1, 3).T
    # The gain of a mean of frames. It has nulls, so take it at the worse edge of a line's bin.
    cycles = (dopplers_hz + np.array([[-0.5], [0.5]]) / profile.interval_s) * profile.frame_s
    left = snrs * ((np.sinc(profile.summed * cycles) / np.sinc(cycles)) ** 2).max(axis=0)
    own_hz, spreads_hz, snrs_db = np.reshape(
        [(t.doppler_hz, t.doppler_spread_hz or 0, t.snr_db or 0) for t in targets], (-1, 3)
    ).T
    apart_hz, reach_hz = dopplers_hz[:, None] - own_hz, MAIN_LOBE / profile.interval_s + spreads_hz
    is_alias = (np.abs(wrap(apart_hz, rate_hz)) < reach_hz) & (np.abs(apart_hz) > rate_hz / 2)
    return list(compress(targets, UNHEARD * left @ is_alias < 10 ** (snrs_db / 10)))
