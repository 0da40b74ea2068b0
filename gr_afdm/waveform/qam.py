"""Gray-coded QPSK and 16-QAM at unit power.

Each axis has a sign bit, which is 1 on its positive side. In 16-QAM a second bit is 1 on the two
inner levels. This is the mapping of IEEE 802.11.
"""

import hashlib

import numpy as np

from gr_afdm.dsp.arrays import Array


def half_distance(bits_per_symbol: int) -> float:
    """Return half the distance between neighbouring points."""
    return float(np.sqrt(1.5 / (2**bits_per_symbol - 1)))


def to_symbols(bits: Array, bits_per_symbol: int) -> Array:
    """Return the symbols of bits along the last axis: those of I, then those of Q."""
    levels = np.array([-1, 1] if bits_per_symbol == 2 else [-3, -1, 3, 1], np.float32)
    codes = bits if bits_per_symbol == 2 else 2 * bits[..., ::2] + bits[..., 1::2]
    return (levels * half_distance(bits_per_symbol)).take(codes).view(np.complex64)


def to_bits(symbols: Array, bits_per_symbol: int) -> Array:
    """Return the bits of the nearest points: the inverse of `to_symbols`."""
    parts = symbols.view(np.float32)
    if bits_per_symbol == 2:
        return parts > 0
    is_inner = np.abs(parts) < np.float32(2 * half_distance(bits_per_symbol))
    return np.asarray(is_inner * np.uint16(256) + (parts > 0), "<u2").view(bool)  # in turn


def fixed_bytes(name: str, count: int) -> Array:
    """Return a pseudo-random sequence that no version of a library changes: SHAKE128 of `name`."""
    return np.frombuffer(hashlib.shake_128(name.encode()).digest(count), np.uint8)
