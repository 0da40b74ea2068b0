"""Short messages, such as GNU Radio's PDUs: cut into packets, and put together again."""

import itertools
import threading
import zlib
from collections import deque
from collections.abc import Iterator

import numpy as np

from gr_afdm.errors import Once
from gr_afdm.link.packets import Message, Packet, Packets
from gr_afdm.settings.profile import Profile
from gr_afdm.system.outputs import byte_size

WHOLE_BYTES = 1 << 16  # the longest that is put together: any UDP datagram
QUEUED_BYTES = 64 << 20  # a limit of memory: half a minute of the fastest link


class Outbox:
    """Messages that wait to be sent. Iterating gives the packets of those that are there now."""

    def __init__(self, profile: Profile) -> None:
        self._capacity, self._sequence = Packets(profile).capacity, itertools.count()
        self._waiting: deque[Packet] = deque()
        self._lock, self._once = threading.Lock(), Once()

    def put(self, data: bytes) -> None:
        if len(self._waiting) * self._capacity + len(data) > QUEUED_BYTES:
            most = byte_size(QUEUED_BYTES)
            return self._once.warn("full", f"over {most} wait to be sent, so PDUs are dropped.")
        message = Message(len(data), zlib.crc32(data))
        with self._lock:
            self._waiting.extend(
                Packet(next(self._sequence), message, at, data[at : at + self._capacity])
                for at in range(0, len(data), self._capacity)
            )

    def __len__(self) -> int:
        return len(self._waiting)

    def __iter__(self) -> Iterator[Packet]:
        while self._waiting:
            yield self._waiting.popleft()


class Inbox:
    """Gives a message whole or not at all. One over `WHOLE_BYTES` passes packet by packet."""

    def __init__(self) -> None:
        self._message: Message | None = None
        self._held = bytearray()

    def add(self, packet: Packet) -> Packet | None:
        """Return what a packet completes, with that packet's sequence number."""
        if packet.message.size > WHOLE_BYTES:
            return packet
        if not packet.offset:
            self._message, self._held = packet.message, bytearray()
        if (packet.message, packet.offset) != (self._message, len(self._held)):
            return None
        self._held += packet.payload
        if (len(self._held), zlib.crc32(self._held)) != self._message:
            return None
        return packet._replace(offset=0, payload=bytes(self._held))


def random_packets(profile: Profile, seed: int) -> Iterator[Packet]:
    """Yield full packets without end, to try a link with."""
    rng, capacity = np.random.default_rng(seed), Packets(profile).capacity
    for sequence in itertools.count():
        payload = rng.bytes(capacity)
        yield Packet(sequence, Message(capacity, zlib.crc32(payload)), 0, payload)
