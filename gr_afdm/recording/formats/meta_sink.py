"""Files of GNU Radio's File Meta Sink: segments of samples, each with a header.

The header stands before its segment, or in a file of headers beside the samples. It is two
dictionaries: the fixed keys, then the extra ones and the stream's tags.
"""

import math
import os
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError, log
from gr_afdm.recording.dataset import Dataset, Extent, Terms, from_extents, warn_of_odd_bytes
from gr_afdm.recording.datatype import Datatype
from gr_afdm.recording.formats.serialised_pmt import Parser
from gr_afdm.recording.store import Store

DETACHED = ".hdr"
FIXED_BYTES = 149  # GNU Radio's METADATA_HEADER_SIZE
LARGEST_HEADER_BYTES = 1 << 20  # a USRP's tags make about 200; this bounds the work on a false one
ON_GRID = 0.1  # of a sample: a radio's clock that is rounded to nanoseconds, at 100 MS/s
LONGEST_GAP_S = 86400  # a longer jump is a clock being set, as from zero to the date
TERMS = Terms(
    "rx_rate", "rx_freq", "Give one file per channel or one of vectors, and check --profile"
)
_PARTS = ("i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8")  # by GNU Radio's gr_file_types
_OPENINGS = (b"\x09\x07\x02\x00", b"\x07\x07\x02\x00")  # a list, a pair, a short symbol


class Header(NamedTuple):
    length: int  # of the header itself, in bytes
    data_bytes: int  # 0 until the sink ends the segment
    item: tuple[int, int, bool]  # bytes, type, and whether it is complex
    rate_hz: float
    time: tuple[int, float]
    carrier_hz: float | None


def _is_header(head: bytes) -> bool:
    return head.startswith(_OPENINGS) and b"rx_rate" in head[:FIXED_BYTES]


def recognises(name: str, head: bytes) -> bool:
    if _is_header(head) or not (name and os.path.isfile(name + DETACHED)):
        return _is_header(head)
    with Store().open(name + DETACHED) as file:
        return _is_header(file.read(FIXED_BYTES))


def _valid(value: Any, key: str, kinds: tuple[type, ...] = (int,), most: float = 2.0**64) -> Any:
    if not isinstance(value, kinds) or not 0 <= value <= most:  # type: ignore[operator]
        raise ValueError(f"{key} is missing or invalid")
    return value


def _header(file: IO[bytes], at: int) -> Header:
    file.seek(at)
    parser = Parser(file.read(4 * FIXED_BYTES))
    keys = parser.dictionary()
    length = _valid(keys.get("strt"), "strt", most=LARGEST_HEADER_BYTES)
    if length < parser.at or keys.get("version") != 0:
        raise ValueError("strt or version is invalid")
    file.seek(at + parser.at)
    more = file.read(length - parser.at)
    extra = Parser(more).dictionary() if length > parser.at else {}
    time, carrier_hz, real = keys.get("rx_time"), extra.get("rx_freq"), (int, float)
    if not isinstance(time, tuple) or len(time) != 2:
        raise ValueError("rx_time is missing or invalid")
    return Header(
        length,
        _valid(keys.get("bytes"), "bytes"),
        (
            _valid(keys.get("size"), "size"),
            _valid(keys.get("type"), "type", most=len(_PARTS) - 1),
            _valid(keys.get("cplx"), "cplx", (bool,)),
        ),
        _valid(keys.get("rx_rate"), "rx_rate", real),
        (_valid(time[0], "rx_time"), _valid(time[1], "rx_time", real)),
        carrier_hz if isinstance(carrier_hz, real) and 0 < carrier_hz < math.inf else None,
    )


def _segments(name: str, headers: str) -> Iterator[tuple[Header, int, int]]:
    """Yield each header, where its samples start, and how many bytes of them the file has."""
    store, inline, at, byte = Store(), name == headers, 0, 0
    size, end = store.size(name), store.size(headers)
    with store.open(headers) as file:
        while at < end:
            try:
                header = _header(file, at)
            except (ValueError, EOFError) as error:
                if at and isinstance(error, EOFError) and file.tell() >= end:
                    log.warning(f"{headers} is truncated in a header. What comes before is used.")
                    return
                raise AfdmError(
                    f"{headers} has a damaged File Meta Sink header at byte {at}: "
                    f"{str(error) or 'it ends too soon'}."
                ) from None
            at += header.length
            byte = at if inline else byte
            left = max(size - byte, 0)
            count = min(header.data_bytes, left)
            if count < header.data_bytes:
                log.warning(f"{name} is truncated: {header.data_bytes - count} bytes or more lack.")
                at = end
            elif not count:  # a sink that was killed has left its last length at zero
                file.seek(at)
                count = 0 if file.read(4) in _OPENINGS else left
                at = end if count else at
            yield header, byte, count
            byte += count
            at += count * inline
    if not inline and byte < size:
        log.warning(f"{headers} describes only {byte} bytes of {name}. The rest is not used.")


def _datatype(name: str, header: Header) -> tuple[Datatype, int]:
    """Return the type of the samples, and the channels in an item."""
    size, kind, is_complex = header.item
    datatype = Datatype(np.dtype(_PARTS[kind]))
    channels, odd = divmod(size, datatype.size)
    # Companion has no complex integers, so sc16 and sc8 are saved as real vectors of pairs.
    if not is_complex and (odd or datatype.part.kind == "f"):
        raise AfdmError(
            f"{name} is real-valued, but sensing needs complex I/Q samples. Set the File Meta "
            "Sink's input type to complex."
        )
    if odd or not channels:
        raise AfdmError(
            f"{name} has items of {size} bytes, which are no whole complex samples of "
            f"{datatype.part.name}. Check the File Meta Sink's item size and type."
        )
    return datatype, channels


def _gaps(headers: list[Header], extents: list[Extent], rate_hz: float) -> dict[int, Gap]:
    """Return the jumps of `rx_time`.

    The sink advances the time itself after a full segment. After one that another tag cut short
    it repeats the old time, and so runs behind until the next `rx_time` tag.
    """

    def between(before: Header, after: Header) -> float:
        return (after.time[0] - before.time[0] + (after.time[1] - before.time[1])) * rate_hz

    jumps: dict[int, float] = {}
    sample = behind = 0
    for before, extent, header in zip(headers, extents, headers[1:], strict=False):
        sample += extent.samples
        lost = between(before, header) - extent.samples
        if header.time == before.time:
            behind += extent.samples
        elif abs(lost) >= 0.5:
            if abs(lost - behind) >= 0.5:
                jumps[sample] = lost - behind
            behind = 0
    # A clock that runs backwards or between the samples is the host's, and counts nothing.
    counts = all(lost > 0 and abs(lost - round(lost)) <= ON_GRID for lost in jumps.values())
    return {
        at: Gap(round(lost) if counts and lost < LONGEST_GAP_S * rate_hz else None)
        for at, lost in jumps.items()
    }


def datasets(name: str) -> list[Dataset]:
    store = Store()
    with store.open(name) as file:
        has_header = _is_header(file.read(FIXED_BYTES))
    beside = name if has_header else name + DETACHED
    name = beside.removesuffix(DETACHED)
    segments = [segment for segment in _segments(name, beside) if segment[2]]
    if not segments:
        raise AfdmError(f"{name} is empty: it holds no samples.")
    headers = [header for header, _, _ in segments]
    first, (datatype, channels) = headers[0], _datatype(name, headers[0])
    width = channels * datatype.size
    if any((h.item, h.rate_hz) != (first.item, first.rate_hz) for h in headers):
        raise AfdmError(f"{name} changes its rx_rate or item type on the way. Record at one rate.")
    if any(count % width for _, _, count in segments[:-1]):
        raise AfdmError(f"{beside} has a damaged header: a segment ends in mid-sample.")
    warn_of_odd_bytes(name, segments[-1][2] % width)
    extents = [Extent(byte, count // width) for _, byte, count in segments]
    samples, carriers_hz = 0, {}
    for header, extent in zip(headers, extents, strict=True):
        if header.carrier_hz:
            carriers_hz[samples] = header.carrier_hz
        samples += extent.samples
    return [
        Dataset(
            name,
            datatype,
            channels,
            samples,
            from_extents(store, name, extents, width),
            TERMS,
            first.rate_hz or None,
            _gaps(headers, extents, first.rate_hz) if first.rate_hz else {},
            carriers_hz,
            start=first.time,
        )
    ]
