"""One file of samples, as its SigMF metadata describes it.

The sigmf library's reader refuses metadata that real recorders write (a byte-order mark, NaN, a
version of "v1.0.0") and hashes the whole file first, so the few keys needed are read here.
"""

import json
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError, log
from gr_afdm.recording.datatype import Datatype
from gr_afdm.recording.store import Store
from gr_afdm.system.files import LARGEST_TEXT_BYTES, decode

META, DATA = ".sigmf-meta", ".sigmf-data"
FORMAT_VERSION = "1.0.0"  # of the `afdm` extension: the keys profile, stop and planned


class Segment(NamedTuple):
    """Samples that follow each other in the file, after a break in time if `gap`."""

    byte: int
    samples: int
    gap: Gap | None


@dataclass
class Dataset:
    store: Store
    file: str
    datatype: Datatype
    channels: int
    segments: list[Segment]
    rate_hz: float | None = None
    carriers_hz: list[float] = field(default_factory=list)
    keys: dict[str, Any] = field(default_factory=dict)  # the global object

    @property
    def samples(self) -> int:
        return sum(segment.samples for segment in self.segments)

    def read(self, piece: int, total: int) -> Iterator[Array | Gap]:
        """Yield the first `total` samples in pieces [sample, byte], and the gaps among them."""
        width = self.channels * self.datatype.size
        with self.store.open(self.file) as file:
            for byte, count, gap in self.segments:
                if gap and total:
                    yield gap
                file.seek(byte)
                count = min(count, total)
                total -= count
                for first in range(0, count, piece):
                    raw = np.empty(min(piece, count - first) * width, np.uint8)
                    if file.readinto(raw) != len(raw):  # type: ignore[attr-defined]
                        raise AfdmError(f"{self.file} became shorter while it was being read.")
                    yield raw.reshape(-1, width)


def read_json(store: Store, name: str, key: str) -> dict[str, Any]:
    """Return a metadata file's object, which must have an object under `key`."""
    with store.open(name) as file:
        text = decode(file.read(LARGEST_TEXT_BYTES))
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise AfdmError(f"{name} is not valid JSON: {error}.") from None
    if not isinstance(document, dict) or not isinstance(document.get(key), dict):
        raise AfdmError(f'{name} is not SigMF metadata: it has no "{key}" object.')
    return document


def _number(table: dict[str, Any], key: str, source: str) -> float | None:
    """Return a number that is not negative, or None for one that is absent or NaN."""
    value = table.get(key)
    try:
        number = math.nan if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        number = -1
    if number < 0 or math.isinf(number):
        raise AfdmError(f"{source} has {key} {str(value)[:40]!r}, which is no valid number.")
    return None if math.isnan(number) else number


def _segments(
    captures: list[dict[str, Any]], keys: dict[str, Any], size: int, width: int, source: str
) -> list[Segment]:
    def whole(table: dict[str, Any], key: str) -> int:
        return int(_number(table, key, source) or 0)

    captures = sorted(captures or [{}], key=lambda capture: whole(capture, "core:sample_start"))
    starts = [whole(capture, "core:sample_start") for capture in captures]
    if starts[0] >= whole(keys, "core:offset"):
        starts = [start - whole(keys, "core:offset") for start in starts]
    size -= whole(keys, "core:trailing_bytes")
    segments: list[Segment] = []
    byte, before = starts[0] * width, math.nan  # the global index that the next sample should have
    for capture, start, end in zip(captures, starts, [*starts[1:], math.inf], strict=True):
        byte += whole(capture, "core:header_bytes")
        count = int(min(end - start, max(size - byte, 0) // width))
        index = _number(capture, "core:global_index", source)
        if index is None:
            index = math.nan if segments else start
        lost = int(index - before) if index >= before else None
        broken = segments and lost != 0
        segments.append(
            Segment(byte, count, Gap(lost, "afdm:planned" in capture) if broken else None)
        )
        before = index + count
        byte += count * width
    if 0 < size - byte < width:
        log.warning(
            f"{source} is cut short in mid-sample. Its last {size - byte} bytes are not used."
        )
    return [segment for segment in segments if segment.samples]


def beside(metadata: str, named: str, or_under: bool = False) -> str:
    """Return the file that metadata names. SigMF keeps it in the same folder, whatever the path.

    With `or_under`, a path that stays inside that folder is followed.
    """
    path = PureWindowsPath(named)  # which takes either kind of slash
    inside = or_under and not path.anchor and ".." not in path.parts
    return os.path.join(os.path.dirname(metadata), *(path.parts if inside else [path.name]))


def from_metadata(store: Store, name: str) -> Dataset:
    """Return the dataset that a `.sigmf-meta` file describes."""
    document = read_json(store, name, "global")
    keys, captures = document["global"], document.get("captures") or []
    if not isinstance(captures, list) or not all(isinstance(c, dict) for c in captures):
        raise AfdmError(f'{name} has "captures" that are not a list of objects.')
    if "core:datatype" not in keys:
        raise AfdmError(f"{name} has no core:datatype, so its samples cannot be read.")
    datatype = Datatype.parse(keys["core:datatype"], name)
    _check_version(keys, name)
    channels = int(_number(keys, "core:num_channels", name) or 1) or 1
    file = name[: -len(META)] + DATA
    if keys.get("core:dataset"):
        file = beside(name, str(keys["core:dataset"]))
    segments = _segments(captures, keys, store.size(file), channels * datatype.size, name)
    carriers = [hz for capture in captures if (hz := _number(capture, "core:frequency", name))]
    rate_hz = _number(keys, "core:sample_rate", name) or None
    return Dataset(store, file, datatype, channels, segments, rate_hz, carriers, keys)


def _check_version(keys: dict[str, Any], source: str) -> None:
    extensions = keys.get("core:extensions")
    for extension in extensions if isinstance(extensions, list) else []:
        if isinstance(extension, dict) and extension.get("name") == "afdm":
            version = str(extension.get("version")).lstrip("v")
            if version.split(".")[0] != FORMAT_VERSION.split(".")[0]:
                raise AfdmError(f"{source} has afdm metadata of version {version}. Update gr-afdm.")


def from_raw(name: str, datatype: str, channels: int, rate_hz: float | None) -> Dataset:
    """Return the dataset in a file that holds samples and nothing else."""
    store, kind = Store(), Datatype.parse(datatype, name)
    segments = _segments([], {}, store.size(name), channels * kind.size, name)
    return Dataset(store, name, kind, channels, segments, rate_hz)
