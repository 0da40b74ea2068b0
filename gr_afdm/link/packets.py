"""Packets: a header, a part of a message, and a CRC-32. A message is a file or a PDU."""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.settings import limits
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.qam import fixed_bytes

# Version 1. Another version would start the CRC from another value, so neither reads the other.
HEADER, CRC = struct.Struct("<IHIII"), struct.Struct("<I")
CRC_START = 1
SEQUENCES = 1 << 32
NO_LINK = "data needs a [link] table in the profile. `gr-afdm profiles --show link` has one."


class Message(NamedTuple):
    """What tells one message from another."""

    size: int  # bytes
    digest: int  # its own CRC-32


class Packet(NamedTuple):
    sequence: int  # counts all packets that are sent
    message: Message
    offset: int  # of the payload in its message
    payload: bytes


class Packets:
    """The packets of one profile. All have the same size; the last of a message is padded."""

    def __init__(self, profile: Profile) -> None:
        if not profile.link:
            raise AfdmError(NO_LINK)
        self.size = profile.packet_bytes
        self.capacity = min(self.size - HEADER.size - CRC.size, (1 << 16) - 1)
        self._scrambler = fixed_bytes("afdm scrambler", self.size)

    def count(self, size: int) -> int:
        """Return how many packets a message of `size` bytes takes."""
        return -(-size // self.capacity)

    def pack(self, packet: Packet) -> Array:
        """Return a packet's scrambled bytes."""
        sequence, message, offset, payload = packet
        header = HEADER.pack(sequence % SEQUENCES, len(payload), offset, *message)
        body = (header + payload).ljust(self.size - CRC.size, b"\0")
        whole = body + CRC.pack(zlib.crc32(body, CRC_START))
        return np.frombuffer(whole, np.uint8) ^ self._scrambler

    def unpack(self, scrambled: Array) -> Packet | None:
        """Return the packet, or None if its CRC fails or no transmitter would send its header."""
        whole = (scrambled ^ self._scrambler).tobytes()
        body = whole[: -CRC.size]
        if whole[-CRC.size :] != CRC.pack(zlib.crc32(body, CRC_START)):
            return None
        sequence, length, offset, size, digest = HEADER.unpack_from(body)
        if offset % self.capacity or not offset < size <= limits.FILE_BYTES:
            return None
        if length != min(self.capacity, size - offset):
            return None
        return Packet(sequence, Message(size, digest), offset, body[HEADER.size :][:length])
