"""Reading a packet straight from its hard decisions, which is right if none of them is wrong.

The code has a feed-forward inverse: each bit of a packet is the XOR of a few coded bits. That is
several times as fast as Viterbi's algorithm, which is then needed only where the CRC fails.
"""

from itertools import count

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.link.coding import GENERATORS, Code
from gr_afdm.settings.link import TAIL_BITS


def _taps(puncturing: tuple[int, ...], bit: int) -> list[int]:
    """Return the coded bits whose XOR is a packet's `bit`, by Gaussian elimination over GF(2).

    Integers serve as sets: of the packet's bits, from TAIL_BITS before its first, or of coded bits.
    """
    pivots: dict[int, tuple[int, int]] = {}

    def reduced(inputs: int, coded: int) -> tuple[int, int]:
        while pivot := pivots.get(inputs.bit_length()):
            inputs, coded = inputs ^ pivot[0], coded ^ pivot[1]
        return inputs, coded

    for index in count():
        if puncturing[index % len(puncturing)]:
            step, generator = index // 2 + TAIL_BITS, GENERATORS[index % 2]
            inputs = sum(1 << step - k for k in range(TAIL_BITS + 1) if generator >> k & 1)
            inputs, coded = reduced(inputs, 1 << index)
            if inputs:
                pivots[inputs.bit_length()] = inputs, coded
        left, coded = reduced(1 << bit + TAIL_BITS, 0)
        if not left:
            break
    return [index for index in range(coded.bit_length()) if coded >> index & 1]


class Inverse:
    def __init__(self, code: Code) -> None:
        self._code, period = code, len(code.puncturing)
        self._taps = [
            [divmod(index, period) for index in _taps(code.puncturing, bit)]
            for bit in range(period // 2)
        ]
        self._periods = -(-code.packet_bits // (period // 2))
        ahead = max(taps[-1][0] for taps in self._taps)
        places = np.full((self._periods + ahead) * period, code.frame_bits)  # zeros follow the tail
        places[: len(code.places)] = code.places[: len(places)]
        self._places = places.reshape(-1, period).T.copy()

    def __call__(self, hard: Array) -> Array:
        """Return the bytes [packet, byte] of hard decisions [packet, bit]."""
        lanes = np.zeros((-(-len(hard) // 8), hard.shape[1] + 1), np.uint8)  # 8 packets a byte
        for number, row in enumerate(hard):
            lanes[number // 8, :-1] |= row.view(np.uint8) * np.uint8(1 << number % 8)
        coded = lanes.take(self._places, axis=1)
        bits = np.empty((len(lanes), self._periods, len(self._taps)), np.uint8)
        for bit, taps in enumerate(self._taps):
            parity = np.zeros(bits.shape[:2], np.uint8)
            for ahead, phase in taps:
                parity ^= coded[:, phase, ahead : ahead + self._periods]
            bits[..., bit] = parity
        packets = np.empty((len(hard), self._code.packet_bits // 8), np.uint8)
        for number, packet in enumerate(packets):
            own = bits[number // 8].ravel()[: self._code.packet_bits] & np.uint8(1 << number % 8)
            packet[:] = np.packbits(own)
        return packets
