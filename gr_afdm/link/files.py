"""A file as packets, and packets as a file. Neither is ever held in memory."""

import itertools
import math
import os
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from gr_afdm.errors import AfdmError, Once, log
from gr_afdm.link.packets import Message, Packet, Packets
from gr_afdm.settings import limits
from gr_afdm.settings.profile import Profile
from gr_afdm.system.files import atomic, byte_size, check_writable


def _identity(file: BinaryIO) -> Message:
    file.seek(0)
    size = digest = 0
    while piece := file.read(1 << 20):
        size, digest = size + len(piece), zlib.crc32(piece, digest)
    return Message(size, digest)


class SentFile:
    """Its packets go round without end, so a receiver may join late or fill in what it lost."""

    def __init__(self, path: Path, profile: Profile) -> None:
        self._path, self._packets = path, Packets(profile)
        if path.exists() and not path.is_file():
            raise AfdmError(f"{path} is not a plain file, so its size is not known. Give a file.")
        try:
            self._stamp = self._state()
            if not 0 < self._stamp[0] <= limits.FILE_BYTES:
                most = byte_size(limits.FILE_BYTES)
                fault = f"is over the limit of {most}" if self._stamp[0] else "is empty"
                raise AfdmError(f"{path} {fault}, and cannot be sent.")
            with path.open("rb") as file:
                self.message = _identity(file)
        except OSError as error:
            raise AfdmError(f"cannot read {path}: {error.strerror}.") from None
        self.count = self._packets.count(self.message.size)
        self.round = self.count  # packets; any more than the file has are its first ones again

    def _state(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    def __iter__(self) -> Iterator[Packet]:
        capacity = self._packets.capacity
        with self._path.open("rb", buffering=0) as file:
            for sequence in itertools.count():
                offset = sequence % self.round % self.count * capacity
                payload = os.pread(file.fileno(), capacity, offset)
                if self._state() != self._stamp:
                    raise AfdmError(f"{self._path} changed while it was being sent. Send a copy.")
                yield Packet(sequence, self.message, offset, payload)


class ReceivedFile:
    """The first message that is heard. `close` makes it appear, with zeros for what was lost.

    Those zeros are holes, so it takes only the room of what has arrived.
    """

    def __init__(self, path: Path, profile: Profile, overwrite: bool) -> None:
        self._path, self._packets, self._overwrite = path, Packets(profile), overwrite
        if str(path) == "-":
            raise AfdmError("packets are written at their offsets, so - will not do. Give a file.")
        check_writable(path, overwrite)
        self.whole_after = math.inf  # so many packets, once it is whole
        self._heard = 0
        self.message: Message | None = None
        self._arrived, self._bytes = bytearray(), 0  # for each packet; in all
        self._file: BinaryIO | None = None
        self._stack, self._lock, self._once = ExitStack(), threading.Lock(), Once()

    def add(self, packet: Packet) -> None:
        with self._lock:
            if self.message is None:
                self.message = packet.message
                self._arrived = bytearray(self._packets.count(packet.message.size))
                scratch = self._stack.enter_context(atomic(self._path, self._overwrite))
                self._file = self._stack.enter_context(scratch.open("w+b"))
            self._heard += 1
            index = packet.offset // self._packets.capacity
            if packet.message != self.message:
                self._once.warn("other", f"other data is heard too. {self._path} gets the first.")
            elif self._file and not self._arrived[index]:
                self._file.seek(packet.offset)
                self._file.write(packet.payload)
                self._arrived[index], self._bytes = 1, self._bytes + len(packet.payload)
                if self._bytes == packet.message.size:
                    self.whole_after = self._heard

    def close(self) -> None:
        """Write the file, if any of it has arrived, and say whether it is whole."""
        with self._lock, self._stack:
            file, self._file, message = self._file, None, self.message
            if not (file and message):
                return
            file.truncate(message.size)
            if self._bytes == message.size and _identity(file) != message:
                raise AfdmError(f"the data fails its own CRC, so {self._path} was not written.")
        if self._bytes == message.size:
            log.info(f"Wrote {self._path}: all {message.size:,} bytes, and their CRC holds.")
        else:
            first = self._arrived.index(0) * self._packets.capacity
            log.warning(
                f"{self._path} is incomplete: {self._arrived.count(0):,} of {len(self._arrived):,} "
                f"packets are missing, the first at byte {first:,}. Their "
                f"{message.size - self._bytes:,} bytes are zeros. The file goes round, so "
                "listening for longer may fill them in."
            )
