"""From equalised spectra to soft bits: the DAFT, a phase loop, and each slot's noise."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, power, unbuffered
from gr_afdm.dsp.fourier import transform
from gr_afdm.link.equaliser import Equalised
from gr_afdm.settings.sections import Waveform
from gr_afdm.system.compiled import kernel, reads, writes
from gr_afdm.waveform.modulations import demodulated, modulated
from gr_afdm.waveform.qam import half_distance

# A slot's mean power strays by so many times 1/√M without a burst: three deviations of 16-QAM's
# own, or of noise as strong as the signal.
POWER_SPREAD = 3.0
SURE = 1 / 8  # a variance of this share of `half_distance`² gives one wrong bit in 30,000
# Wrong decisions make a correction fall short, so one of over 2° is followed by another.
SETTLED, MOST_ROUNDS = np.cos(np.radians(2)), 4


class Demapped(NamedTuple):
    symbols: Array  # [frame, slot, M], unbiased
    errors: Array  # [frame, slot]: their mean square distance from the nearest points
    turns: Array  # [frame, slot]: the phases by which the loop has turned them
    # Their variance is the sum of what the channel leaves, and what a burst adds.
    by_symbol: Array  # [frame, slot or 1, M]
    by_slot: Array  # [frame, slot]

    def of_frames(self, frames: list[int]) -> "Demapped":
        return Demapped(*(part[frames] for part in self))

    def soft(self, bits_per_symbol: int) -> Array:
        return soft_bits(self.symbols, bits_per_symbol, self.by_slot, self.by_symbol)


@lru_cache(maxsize=4)
def _spreading(wave: Waveform) -> Array:
    """Return the spectrum of each symbol's shares of the bins, which are a cyclic shift."""
    first = modulated(np.eye(1, wave.subcarriers, dtype=complex)[0], wave)
    return np.asarray(fft.rfft(power(fft.fft(first, norm="ortho"))).conj(), np.complex64)


@kernel(writes("c8", 3), reads("f4", 3), "f4", "i8", "i8")
def follow_phase(
    symbols: Array, weights: Array, step: float, side: int, rounds: int
) -> tuple[Array, Array, Array]:
    """Turn each slot in place, on from the last, by its decisions, up to `rounds` times.

    The points are `step` apart, with `side` levels each side of zero. `weights` [frame, slot or 1,
    2 M] are those of I and Q in turn. Return each slot's error, its power, and its turn.
    """
    frames, slots, size = symbols.shape
    errors, powers = np.empty((frames, slots), np.float32), np.empty((frames, slots), np.float32)
    turns, points = np.empty((frames, slots), np.complex64), np.empty(2 * size, np.float32)
    lowest, highest, half = np.float32(-side), np.float32(side - 1), np.float32(0.5)

    def decide(parts: Array) -> None:
        for n in range(2 * size):
            points[n] = (min(max(np.floor(parts[n] / step), lowest), highest) + half) * step

    for frame, slot in np.ndindex(frames, slots):
        own, weight = symbols[frame, slot], weights[frame, slot % weights.shape[1]]
        parts, turn = own.view(np.float32), turns[frame, slot - 1] if slot else np.complex64(1)
        own *= turn
        decide(parts)
        for _ in range(rounds):
            along = across = np.float32(1e-30)
            for m in range(size):
                i, q = parts[2 * m] * weight[2 * m], parts[2 * m + 1] * weight[2 * m + 1]
                along += i * points[2 * m] + q * points[2 * m + 1]
                across += i * points[2 * m + 1] - q * points[2 * m]
            match = np.complex64(complex(along, across) / np.hypot(along, across))
            own *= match
            turn *= match
            if match.real > SETTLED:
                break
            decide(parts)
        error = whole = np.float32(0)
        for n in range(2 * size):
            error += ((parts[n] - points[n]) * weight[n]) ** 2
            whole += (parts[n] * weight[n]) ** 2
        errors[frame, slot], powers[frame, slot] = error / size, whole / size
        turns[frame, slot] = turn
    return errors, powers, turns


def despread(spectra: Array, wave: Waveform) -> Array:
    """Return the DAFT-domain symbols of spectra, at the same power."""
    symbols = transform(spectra, wave.subcarriers**-0.5, inverse=True)
    return demodulated(symbols, wave)


@kernel(reads("c8", 3), reads("f4", 3), reads("f4", 2), "f4", "i8")
def bit_metrics(symbols: Array, by_part: Array, by_slot: Array, unit: float, side: int) -> Array:
    """Return each bit's signed distance from its decision boundary in `unit`s, over its variance.

    That is the usual piecewise-linear log-likelihood ratio (LLR), at a scale that suits each
    frame's best slot. The variance is `by_part` [frame, slot or 1, 2 M] plus `by_slot`.
    """
    frames, slots, size = symbols.shape
    soft, least = np.empty((frames, slots, 2 * size * side), np.float32), np.float32(SURE * unit**2)
    weights, two = np.empty((slots, 2 * size), np.float32), np.float32(2)
    for frame in range(frames):
        best = np.float32(0)
        for slot in range(slots):
            own, more = by_part[frame, slot % by_part.shape[1]], by_slot[frame, slot]
            weight, total = weights[slot], np.float32(0)
            for n in range(2 * size):
                weight[n] = np.float32(1) / max(own[n] + more, least)
                total += weight[n]
            best = max(best, total)
        scale = np.float32(2 * size / best)
        for slot in range(slots):
            parts, weight = symbols[frame, slot].view(np.float32), weights[slot]
            out = soft[frame, slot]
            if side == 1:
                for n in range(2 * size):
                    out[n] = parts[n] / unit * weight[n] * scale
            else:
                for n in range(2 * size):
                    out[2 * n] = parts[n] / unit * weight[n] * scale
                    out[2 * n + 1] = (two - abs(parts[n] / unit)) * weight[n] * scale
    return soft.reshape(frames, -1)


def soft_bits(
    symbols: Array, bits_per_symbol: int, by_slot: Array | float = 0, by_symbol: Array | float = 0
) -> Array:
    """Return [frame, bit] at about ±1, and less where the two parts of the variance are large."""
    by_part = _by_part(by_symbol + np.zeros(symbols[:, :1].shape, np.float32))
    by_slot = np.full(symbols.shape[:2], by_slot, np.float32)
    unit, side = half_distance(bits_per_symbol), bits_per_symbol // 2
    return bit_metrics(symbols, by_part, by_slot, unit, side)


def _by_part(values: Array) -> Array:
    """Return each value twice, for I and for Q."""
    return (values * np.complex64(1 + 1j)).astype(np.complex64, copy=False).view(np.float32)


def demap(
    wave: Waveform, bits_per_symbol: int, equalised: Equalised, follows_phase: bool = True
) -> Demapped:
    """Return a batch's symbols and their variances. A known channel needs no phase loop."""
    size = wave.subcarriers
    gains = fft.irfft(fft.rfft(equalised.gains) * _spreading(wave), size)
    gains = gains.clip(1e-6, 1 - 1e-6)
    symbols = despread(equalised.spectra, wave)
    with unbuffered():
        symbols.view(np.float32)[...] *= _by_part(1 / gains)

    # Without spreading, as in OFDM, a symbol in a null is all noise, and must not count.
    weights = gains / np.sqrt((gains**2).mean(axis=2, keepdims=True))
    step, rounds = 2 * half_distance(bits_per_symbol), MOST_ROUNDS * follows_phase
    errors, powers, turns = follow_phase(
        symbols, _by_part(weights), step, bits_per_symbol // 2, rounds
    )

    # A burst hides from the decisions, which follow it, but it shows in the slot's power.
    expected = 1 / gains - 1
    usual = (expected * weights**2).mean(axis=2)
    excess = powers / (1 + usual) - 1 - POWER_SPREAD / np.sqrt(size)
    more = np.maximum(np.maximum(errors - usual, excess), 0)
    return Demapped(symbols, errors, turns, expected, more)
