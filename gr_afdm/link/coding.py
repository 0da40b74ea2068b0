"""The convolutional code of IEEE 802.11 (K = 7; 133 and 171 octal), punctured and interleaved."""

import math

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.settings.link import TAIL_BITS
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.qam import to_symbols

GENERATORS = (0b1101101, 0b1001111)  # bit k is the tap with a delay of k
PUNCTURING = {"1/2": (1, 1), "3/4": (1, 1, 1, 0, 0, 1)}  # which of the coded bits are sent
GOLDEN = (3 - math.sqrt(5)) / 2  # steps of this share of a circle stay the farthest apart


def convolved(bits: Array) -> Array:
    """Return the two coded bits of each of [packet, bit], and of the tail."""
    padded, steps = np.pad(bits, ((0, 0), (TAIL_BITS, TAIL_BITS))), bits.shape[1] + TAIL_BITS
    coded = np.empty((len(bits), steps, 2), np.uint8)
    for output, generator in enumerate(GENERATORS):
        delays = [k for k in range(TAIL_BITS + 1) if generator >> k & 1]
        parity = np.zeros((len(bits), steps), np.uint8)
        for delay in delays:
            parity ^= padded[:, TAIL_BITS - delay :][:, :steps]
        coded[..., output] = parity
    return coded.reshape(len(bits), -1)


class Code:
    """Where each coded bit of a packet lies among the bits of a frame's data slots.

    Neighbours lie far apart in time and in subcarrier, and alternate between strong and weak bits.
    """

    def __init__(self, profile: Profile) -> None:
        assert profile.link
        self._each, self._slots = profile.link.bits_per_symbol, profile.data_slots
        in_slot = profile.waveform.subcarriers * self._each
        self.frame_bits, self.packet_bits = self._slots * in_slot, 8 * profile.packet_bytes
        stride = round(GOLDEN * self._slots) * in_slot + round(GOLDEN * in_slot)
        while math.gcd(stride, self.frame_bits) > 1:
            stride += 1
        coded = 2 * (self.packet_bits + TAIL_BITS)
        self.puncturing = PUNCTURING[profile.link.code_rate]
        sent = np.flatnonzero(np.resize(self.puncturing, coded))
        places = np.arange(len(sent)) * stride % self.frame_bits
        self.places = np.full(coded, self.frame_bits)  # of a punctured bit: one past the last
        self.places[sent] = places
        self._sources = np.resize(sent, self.frame_bits)  # spare places repeat some bits
        self._sources[places] = sent

    def encode(self, packets: Array) -> Array:
        """Return the symbols [packet, data slot, M] of bytes [packet, byte]."""
        bits = convolved(np.unpackbits(packets, axis=1)).take(self._sources, axis=1)
        return to_symbols(bits, self._each).reshape(len(packets), self._slots, -1)
