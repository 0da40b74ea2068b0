"""From equalised spectra to soft bits: the DAFT, a phase loop, and each slot's noise."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.dsp.fourier import transform
from gr_afdm.link.equaliser import Equalised
from gr_afdm.settings.sections import Waveform
from gr_afdm.waveform.modulations import demodulated, modulated
from gr_afdm.waveform.qam import half_distance, nearest, soft_bits

# A slot's mean power strays by so many times 1/√M without a burst: three deviations of 16-QAM's
# own, or of noise as strong as the signal.
POWER_SPREAD = 3.0
SURE = 1 / 8  # a variance of this share of `half_distance`² gives one wrong bit in 30,000
# Wrong decisions make a correction fall short, so one of over 2° is followed by another.
SETTLED, MOST_ROUNDS = np.cos(np.radians(2)), 4


class Demapped(NamedTuple):
    symbols: Array  # [frame, slot, M], unbiased
    errors: Array  # [frame, slot]: their mean square distance from the nearest points
    soft: Array  # [frame, bit]: about ±1, and less where they are less sure
    turns: Array  # [frame, slot]: the phases by which the loop has turned them


@lru_cache(maxsize=4)
def _spreading(wave: Waveform) -> Array:
    """Return the spectrum of each symbol's shares of the bins, which are a cyclic shift."""
    first = modulated(np.eye(1, wave.subcarriers, dtype=complex)[0], wave)
    return np.asarray(fft.rfft(power(fft.fft(first, norm="ortho"))).conj(), np.complex64)


def mean_power(rows: Array) -> Array:
    parts = rows.view(np.float32)
    return np.asarray(np.einsum("...n,...n->...", parts, parts) / rows.shape[-1])


def _follow_phase(symbols: Array, weights: Array, bits_per_symbol: int) -> tuple[Array, Array]:
    """Turn each slot in place, on from the last, by its decisions. Return the errors and turns."""
    turns = np.empty(symbols.shape[:2], np.complex64)
    errors, turn = np.empty(symbols.shape[:2], np.float32), np.ones((len(symbols), 1), "c8")
    for number in range(symbols.shape[1]):
        slot, weight = symbols[:, number] * turn, weights[:, number]
        for _ in range(MOST_ROUNDS):
            decided = nearest(slot, bits_per_symbol)
            match = ((slot.conj() * weight)[:, None] @ decided[:, :, None])[:, 0] + 1e-30
            match /= np.abs(match)
            turn = turn * match
            slot *= match
            if match.real.min() > SETTLED:
                break
        symbols[:, number], errors[:, number] = slot, mean_power((slot - decided) * weight)
        turns[:, number] = turn[:, 0]
    return errors, turns


def despread(spectra: Array, wave: Waveform) -> Array:
    """Return the DAFT-domain symbols of spectra, at the same power."""
    symbols = transform(spectra, wave.subcarriers**-0.5, inverse=True)
    return demodulated(symbols, wave)


def weighed(symbols: Array, variances: Array, bits_per_symbol: int) -> Array:
    """Return soft bits [frame, bit], at a scale that suits each frame's best slot."""
    weights = 1 / np.maximum(variances, SURE * half_distance(bits_per_symbol) ** 2)
    weights /= weights.mean(axis=2).max(axis=1)[:, None, None]
    soft = soft_bits(symbols, bits_per_symbol)
    soft *= weights.astype(np.float32).repeat(bits_per_symbol, axis=2)
    return soft.reshape(len(soft), -1)


def demap(
    wave: Waveform, bits_per_symbol: int, equalised: Equalised, follows_phase: bool = True
) -> Demapped:
    """Return a batch's symbols and soft bits. A known channel needs no phase loop."""
    size = wave.subcarriers
    gains = fft.irfft(fft.rfft(equalised.gains) * _spreading(wave), size)
    gains = gains.clip(1e-6, 1 - 1e-6)
    symbols = despread(equalised.spectra, wave)
    symbols *= 1 / gains

    # Without spreading, as in OFDM, a symbol in a null is all noise, and must not count.
    weights = gains / np.sqrt((gains**2).mean(axis=2, keepdims=True))
    if follows_phase:
        errors, turns = _follow_phase(
            symbols, np.broadcast_to(weights.astype("c8"), symbols.shape), bits_per_symbol
        )
    else:
        errors = mean_power((symbols - nearest(symbols, bits_per_symbol)) * weights)
        turns = np.ones(errors.shape, np.complex64)

    # A burst hides from the decisions, which follow it, but it shows in the slot's power.
    expected = 1 / gains - 1
    usual = (expected * weights**2).mean(axis=2)
    excess = mean_power(symbols * weights) / (1 + usual) - 1 - POWER_SPREAD / np.sqrt(size)
    more = np.maximum(np.maximum(errors - usual, excess), 0)
    soft = weighed(symbols, expected + more[..., None], bits_per_symbol)
    return Demapped(symbols, errors, soft, turns)
