"""The two known sequences: the pilot that every antenna sends, and the marker of a frame."""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.errors import AfdmError
from gr_afdm.settings.sections import Waveform
from gr_afdm.settings.subcarriers import NO_PILOT, Subcarriers
from gr_afdm.waveform.daft import demodulate, modulate
from gr_afdm.waveform.modulations import modulated
from gr_afdm.waveform.qam import fixed_bytes, to_symbols


def zadoff_chu(length: int, root: int = 1) -> Array:
    """Return exp(-jπ root n (n + length mod 2) / length)."""
    n = np.arange(length, dtype=np.int64)
    return cis(-np.pi * (root * n * (n + length % 2) % (2 * length)) / length)


def pilot(wave: Waveform) -> Array:
    """Return the pilot's symbols in the DAFT domain."""
    if isinstance(wave, Subcarriers):
        if not wave.measured:
            raise AfdmError(NO_PILOT)
        return np.isin(range(wave.subcarriers), np.mod(wave.measured, wave.subcarriers)) + 0j
    if wave.compared_as:  # a Zadoff-Chu sequence would suit some, and be an impulse in others
        bits = fixed_bytes(f"afdm pilot {wave.pilot_root}", -(-wave.subcarriers // 4))
        symbols = to_symbols(np.unpackbits(bits, count=2 * wave.subcarriers), 2).astype(complex)
        return demodulate(modulated(symbols, wave), wave.c1, wave.c2)
    return zadoff_chu(wave.subcarriers, wave.pilot_root)


def pilot_symbol(wave: Waveform) -> Array:
    """Return the pilot's time samples, at the bandwidth."""
    return modulate(pilot(wave), wave.c1, wave.c2)


def marker_symbol(wave: Waveform) -> Array:
    """Return the time samples that open a frame: a cubic-phase (Alltop) sequence.

    A chirp would confuse a carrier offset (CFO) with a delay. This sequence correlates with itself
    at one delay and one offset only, and with no chirp.
    """
    prime = wave.subcarriers
    while any(prime % k == 0 for k in range(2, int(prime**0.5) + 1)):
        prime += 1
    n = np.arange(wave.subcarriers, dtype=np.int64)
    return cis(2 * np.pi * (n**3 % prime) / prime)
