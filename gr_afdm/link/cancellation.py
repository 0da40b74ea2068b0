"""A stronger detector: soft interference cancellation, by expectation propagation (EP).

A linear equaliser pays for a faded bin with noise on every symbol. Here each round subtracts what
is known of the symbols, and equalises only what is left. AFDM spreads every symbol over all bins,
so one variance serves a whole slot.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.dsp.fourier import transform
from gr_afdm.link.channel import Channel
from gr_afdm.link.demapper import Demapped, despread, soft_bits
from gr_afdm.link.equaliser import Operator
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.daft import modulate
from gr_afdm.waveform.qam import half_distance

# Both are empirical, from `sweep --ber`: more rounds gain under 0.1 dB.
ROUNDS, DAMPING = 3, 0.8
LEAST_VARIANCE = 0.01  # of the symbols, so that a wrong decision can still be undone
WORTH_DB = 1.0  # by which a linear equaliser must lie under the matched-filter bound


def may_gain(profile: Profile, channel: Channel) -> bool:
    """Return whether a channel has the power for the link's rate, and loses some to fading."""
    assert profile.link
    snrs = channel.snrs(profile.waveform.subcarriers)
    bits = 8 * profile.packet_bytes / (profile.data_slots * profile.waveform.subcarriers)
    fades = (1 + snrs.mean()) * (1 / (1 + snrs)).mean() > 10 ** (WORTH_DB / 10)
    return bool(snrs.mean() > 2**bits - 1 and (fades or len(channel.dopplers) > 1))


def _posterior(symbols: Array, variances: Array, bits_per_symbol: int) -> tuple[Array, Array]:
    """Return each symbol's mean over the constellation, and each slot's mean variance."""
    levels = np.arange(1 - bits_per_symbol, bits_per_symbol, 2) * half_distance(bits_per_symbol)
    levels = levels.astype(np.float32)[:, None, None, None]
    distances = (symbols.view(np.float32) - levels) ** 2 / variances
    chances = np.exp(distances.min(axis=0) - distances)
    chances /= chances.sum(axis=0)
    means = (chances * levels).sum(axis=0)
    spread = 2 * ((chances * levels**2).sum(axis=0) - means**2).mean(axis=2, keepdims=True)
    return means.view(np.complex64), np.maximum(spread, 1e-6)


def cancelled(profile: Profile, channel: Channel, aligned: Array, first: Demapped) -> Array:
    """Return better soft bits of data slots [frame, slot, channel, bin] than the `first` ones."""
    assert profile.link
    wave, each, size = profile.waveform, profile.link.bits_per_symbol, profile.waveform.subcarriers
    operator, heard = Operator(profile, channel), aligned * first.turns[..., None, None]
    probe = cis(2 * np.pi * np.random.default_rng(0).random(first.symbols.shape)).astype("c8")
    means, priors = np.zeros_like(first.symbols), np.ones_like(first.errors)[..., None]
    for number in range(ROUNDS + 1):
        known = transform(modulate(means, wave.c1, wave.c2), size**-0.5)
        rest = operator.solve(priors * operator.matched(heard - operator.sent(known)), priors)
        # The share that does not come through is a trace, which one random vector gives to 0.3 dB.
        lost = (probe.conj() * operator.solve(probe, priors, finely=True)).real
        lost = lost.mean(axis=2, keepdims=True).clip(1e-6, 1 - 1e-6)
        symbols, variances = means + despread(rest, wave) / (1 - lost), priors * lost / (1 - lost)
        if number < ROUNDS:
            posterior, spread = _posterior(symbols, variances, each)
            spread = np.minimum(spread, variances / (1 + variances))
            ratio = spread / (variances - spread)  # takes out what the equaliser had said
            means += DAMPING * (posterior + ratio * (posterior - symbols) - means)
            priors += DAMPING * (np.maximum(ratio * variances, LEAST_VARIANCE) - priors)
    return soft_bits(symbols, each, variances[..., 0])
