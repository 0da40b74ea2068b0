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

from gr_afdm.errors import AfdmError, Incomplete, Once, log
from gr_afdm.link.packets import Message, Packet, Packets
from gr_afdm.settings import limits
from gr_afdm.settings.profile import Profile
from gr_afdm.system.outputs import atomic, byte_size, claimed, spare, writing

NO_PACKET = (
    "no packet arrived, so --data-out was not written. Check that the transmitter sends data, that "
    "both ends have the same [link], and the reports' EVM."
)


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
        spare(path)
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
    """The first message that is heard. `close` writes it under its name only if it is whole.

    Otherwise it becomes NAME.part, with zeros for what was lost. Those zeros are holes, so it takes
    only the room of what has arrived.
    """

    def __init__(self, path: Path, profile: Profile, overwrite: bool) -> None:
        self._path, self._packets, self._overwrite = path, Packets(profile), overwrite
        if str(path) == "-":
            raise AfdmError("packets are written at their offsets, so - will not do. Give a file.")
        self.whole_after = math.inf  # so many packets, once it is whole
        self._heard = self._end = 0  # packets, and where the last one written ends
        self._message: Message | None = None
        self._arrived, self._bytes = bytearray(), 0  # for each packet; in all
        self._file: BinaryIO | None = None
        self._fault: str | None = NO_PACKET
        self._stack, self._lock, self._once = ExitStack(), threading.Lock(), Once()

    def add(self, packet: Packet) -> None:
        with self._lock, writing(self._path):
            if self._message is None:
                self._message = packet.message
                self._arrived = bytearray(self._packets.count(packet.message.size))
                folder = self._stack.enter_context(claimed(self._path, self._overwrite))
                self._file = self._stack.enter_context((folder / "arriving").open("w+b", 1 << 18))
            self._heard += 1
            index = packet.offset // self._packets.capacity
            if packet.message != self._message:
                self._once.warn("other", f"other data is heard too. {self._path} gets the first.")
            elif self._file and not self._arrived[index]:
                if packet.offset != self._end:  # a seek would write the buffer out
                    self._file.seek(packet.offset)
                self._end = packet.offset + self._file.write(packet.payload)
                self._arrived[index], self._bytes = 1, self._bytes + len(packet.payload)
                if self._bytes == packet.message.size:
                    self.whole_after = self._heard

    def _part(self) -> Path:
        """Return a name for what has arrived. Unless that is asked for, it replaces nothing."""
        numbered = (f"{self._path}.{number}.part" for number in itertools.count(2))
        names = map(Path, itertools.chain([f"{self._path}.part"], numbered))
        return next(name for name in names if self._overwrite or not name.exists())

    def _what_is_wrong(self, file: BinaryIO, message: Message) -> str | None:
        if self._bytes == message.size:
            return None if _identity(file) == message else "the data fails its own CRC"
        return (
            f"{self._arrived.count(0):,} of {len(self._arrived):,} packets are missing, the first "
            f"at byte {self._arrived.index(0) * self._packets.capacity:,}, and their "
            f"{message.size - self._bytes:,} bytes are zeros. Listen for longer, as the file goes "
            "round"
        )

    def close(self) -> None:
        """Write what has arrived."""
        with self._lock, writing(self._path), self._stack:
            file, self._file, message = self._file, None, self._message
            if not (file and message):
                return
            file.truncate(message.size)
            wrong = self._what_is_wrong(file, message)
            path = self._part() if wrong else self._path
            with atomic(path, self._overwrite) as scratch:
                os.replace(file.name, scratch)
        self._fault = wrong and f"{self._path} is incomplete: {wrong}."
        log.info(
            f"Wrote what has arrived: {path}"
            if wrong
            else f"Wrote {path}: all {message.size:,} bytes, and their CRC holds."
        )

    def require_whole(self) -> None:
        """After `close`, say what kept the file from being written."""
        if self._fault:
            raise Incomplete(self._fault)
