"""WAV and RF64, where each pair of tracks is the I and Q of one channel.

libsndfile says what the samples are. Where they end is found here, because it believes the length
in a header that was never closed, and it passes over the `auxi` chunk that holds the tuning.
"""

import os
import re
from collections.abc import Iterable, Iterator
from typing import IO, Any, Literal

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, log
from gr_afdm.recording.dataset import Dataset, Extent, Read, Terms, from_extents
from gr_afdm.recording.datatype import Datatype
from gr_afdm.recording.store import Store

MOST_CHUNKS = 1000  # real files have about five; this bounds the walk through a false one
AUXI_BYTES = range(36, 200)  # 164 from SDR#, HDSDR and SDRangel; a longer one is XML
TERMS = Terms(
    "its WAV header",
    "its auxi chunk",
    "Two tracks are one channel's I and Q. Give all the channels' files, and check --profile",
)
_PARTS = {
    "PCM_U8": "u1",
    "PCM_16": "i2",
    "PCM_24": "i4",
    "PCM_32": "i4",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
_UNKNOWN = 0xFFFFFFFF


def recognises(name: str, head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def _described(name: str) -> Any:
    import soundfile

    try:
        with soundfile.SoundFile(os.open(name, os.O_RDONLY)) as info:
            pass
    except soundfile.LibsndfileError as error:
        cause = error.error_string.strip().rstrip(".")
        raise AfdmError(f"{name} has a damaged or unusable WAV header: {cause}.") from None
    if info.subtype not in _PARTS:
        raise AfdmError(f"{name} is compressed ({info.subtype}). Record integer or float PCM.")
    if info.channels % 2:
        raise AfdmError(
            f"{name} has {info.channels} track{'s' * (info.channels > 1)}, but each channel needs "
            "two, I and then Q. Record the baseband, not demodulated audio."
        )
    return info


def _chunks(file: IO[bytes], size: int, order: Literal["little", "big"]) -> dict[bytes, range]:
    """Return the bytes of each chunk. The samples run to the end unless chunks follow them."""
    chunks: dict[bytes, range] = {}

    def number(at: int, count: int) -> int:
        file.seek(at)
        return int.from_bytes(file.read(count), order)

    def only_chunks_from(at: int) -> bool:
        for _ in range(MOST_CHUNKS):
            file.seek(at)
            label = file.read(4)
            if at in (size, size + 1) or (size - at == 128 and label.startswith(b"TAG")):  # ID3
                return True
            if not re.fullmatch(rb"\w[\w ]{3}", label):
                break
            length = number(at + 4, 4)
            at += 8 + length + length % 2
        return False

    at = 12
    for _ in range(MOST_CHUNKS):
        if at + 8 > size:
            break
        file.seek(at)
        label, length, at = file.read(4), number(at + 4, 4), at + 8
        if label == b"data":
            if length == _UNKNOWN and b"ds64" in chunks:
                length = number(chunks[b"ds64"].start + 8, 8)
            if at + length > size or not only_chunks_from(at + length):
                length = size - at
        chunks.setdefault(label, range(at, at + length))
        at += length + length % 2
    return chunks


def _widened(read: Read, order: str) -> Read:
    """Return a reader of 24-bit values as the upper bytes of 32-bit ones."""

    def wide(counts: Iterable[int]) -> Iterator[Array]:
        for raw in read(counts):
            values = np.zeros((raw.size // 3, 4), np.uint8)
            (values[:, 1:] if order == "little" else values[:, :3])[:] = raw.reshape(-1, 3)
            yield values.reshape(len(raw), -1)

    return wide


def datasets(name: str) -> list[Dataset]:
    store, info, tuned_hz = Store(), _described(name), 0
    with store.open(name) as file:
        order: Literal["little", "big"] = "big" if file.read(4) == b"RIFX" else "little"
        chunks = _chunks(file, store.size(name), order)
        if len(auxi := chunks.get(b"auxi", range(0))) in AUXI_BYTES:
            file.seek(auxi.start + 32)  # after the times of the start and the stop
            tuned_hz = int.from_bytes(file.read(4), order)
    if b"data" not in chunks:
        raise AfdmError(f"{name} has a damaged WAV header: there is no data chunk.")
    datatype = Datatype(np.dtype((">" if order == "big" else "<") + _PARTS[info.subtype]))
    packed, channels = info.subtype == "PCM_24", info.channels // 2
    width = channels * (6 if packed else datatype.size)
    samples = len(chunks[b"data"]) // width
    if samples != info.frames:
        log.warning(
            f"{name} was not closed: its header counts {info.frames} samples. Reading the "
            f"{samples} that it holds."
        )
    read = from_extents(store, name, [Extent(chunks[b"data"].start, samples)], width)
    return [
        Dataset(
            name,
            datatype,
            channels,
            samples,
            _widened(read, order) if packed else read,
            TERMS,
            float(info.samplerate),
            carriers_hz={0: tuned_hz} if 0 < tuned_hz < _UNKNOWN else {},
            carrier_wraps_hz=2.0**32,  # the field has 32 bits, and 5.8 GHz needs 33
        )
    ]
