"""SigMF: a pair of files, a collection of them, or an archive.

The sigmf library's reader refuses metadata that real recorders write (a byte-order mark, NaN, a
version of "v1.0.0") and hashes the whole file first, so the few keys needed are read here.
"""

import glob
import json
import math
import os
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any

from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError, log
from gr_afdm.recording.dataset import Dataset, Extent, Terms, from_extents, warn_of_odd_bytes
from gr_afdm.recording.datatype import Datatype
from gr_afdm.recording.formats.datetimes import Datetimes
from gr_afdm.recording.store import ARCHIVES, Store
from gr_afdm.system.files import LARGEST_TEXT_BYTES, decode

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
FORMAT_VERSION = "1.1.0"  # of the `afdm` extension: the keys profile, scene, stop and planned
TERMS = Terms("core:sample_rate", "core:frequency", "Check core:num_channels and --profile")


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


def _whole(table: dict[str, Any], key: str, source: str) -> int:
    return int(_number(table, key, source) or 0)


def _extents(
    captures: list[dict[str, Any]], keys: dict[str, Any], size: int, width: int, source: str
) -> list[Extent]:
    """Return where each capture's samples are, in a file of `size` bytes."""
    starts = [_whole(capture, "core:sample_start", source) for capture in captures]
    if starts[0] >= (offset := _whole(keys, "core:offset", source)):
        starts = [start - offset for start in starts]
    size -= _whole(keys, "core:trailing_bytes", source)
    extents, byte = [], starts[0] * width
    for capture, start, end in zip(captures, starts, [*starts[1:], math.inf], strict=True):
        byte += _whole(capture, "core:header_bytes", source)
        extents.append(Extent(byte, int(min(end - start, max(size - byte, 0) // width))))
        byte += extents[-1].samples * width
    if 0 < size - byte < width:
        warn_of_odd_bytes(source, size - byte)
    return extents


def _note_captures(
    dataset: Dataset, captures: list[dict[str, Any]], extents: list[Extent], source: str
) -> None:
    """Fill in a dataset's gaps and carriers. A capture is a break unless shown to follow on."""
    # Our own captures open only at breaks, and the host's clock could hide one by chance.
    ours = dataset.keys.get("core:recorder") == "gr-afdm" and "core:global_index" in captures[0]
    stamps = Datetimes(
        [None if ours else c.get("core:datetime") for c in captures], dataset.rate_hz
    )
    sample, doubted = 0, False
    expected = float(_whole(captures[0], "core:sample_start", source))  # as a global index
    if (offset := _whole(dataset.keys, "core:offset", source)) <= expected:
        expected -= offset
    for number, (capture, extent) in enumerate(zip(captures, extents, strict=True)):
        index = _number(capture, "core:global_index", source)
        lost = int(index - expected) if index is not None and index >= expected else None
        uncounted = index is None or math.isnan(expected)
        if not number or (uncounted and stamps.agree(number, extents[number - 1].samples)):
            doubted |= bool(number) and stamps.coarse
            lost = None if number and stamps.coarse else 0
        if lost != 0:
            gap = Gap(lost, "afdm:planned" in capture)
            dataset.gaps[sample] = gap.after(dataset.gaps.get(sample))
        if carrier_hz := _number(capture, "core:frequency", source):
            dataset.carriers_hz[sample] = carrier_hz
        if index is None:
            index = expected if lost == 0 else math.nan
        expected, sample = index + extent.samples, sample + extent.samples
    if doubted:
        log.warning(
            f"the captures of {source} may follow on, but core:datetime has too few digits to show "
            "it, so each is taken as a break. If no sample was lost, give each a core:global_index."
        )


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
    captures = sorted(captures or [{}], key=lambda c: _whole(c, "core:sample_start", name))
    width = channels * datatype.size
    extents = _extents(captures, keys, store.size(file), width, name)
    dataset = Dataset(
        file,
        datatype,
        channels,
        sum(extent.samples for extent in extents),
        from_extents(store, file, [extent for extent in extents if extent.samples], width),
        TERMS,
        _number(keys, "core:sample_rate", name) or None,
        keys=keys,
    )
    _warn_if_truncated(dataset, document, store.size(file) // width)
    _note_captures(dataset, captures, extents, name)
    return dataset


def _warn_if_truncated(dataset: Dataset, document: dict[str, Any], samples: int) -> None:
    """The data must reach the last capture's first sample, and each annotation's last."""
    ends = [0]
    for key, least in (("captures", 1), ("annotations", 0)):
        with suppress(TypeError, ValueError, OverflowError, AttributeError):
            ends += [
                int(mark.get("core:sample_start", 0)) + int(mark.get("core:sample_count", least))
                for mark in document.get(key, ())
            ]
    stated = max(ends) - _whole(dataset.keys, "core:offset", dataset.file)
    if 0 < samples < stated:
        log.warning(
            f"{dataset.file} is truncated: it has {samples:,} samples, and its metadata "
            f"describes at least {stated:,}. What is there is used."
        )


def _check_version(keys: dict[str, Any], source: str) -> None:
    extensions = keys.get("core:extensions")
    for extension in extensions if isinstance(extensions, list) else []:
        if isinstance(extension, dict) and extension.get("name") == "afdm":
            version = str(extension.get("version")).lstrip("v")
            if version.split(".")[0] != FORMAT_VERSION.split(".")[0]:
                raise AfdmError(f"{source} has afdm metadata of version {version}. Update gr-afdm.")


def _members(store: Store, name: str) -> list[Dataset]:
    streams = read_json(store, name, "collection")["collection"].get("core:streams")
    try:
        stems = [str(s["name"] if isinstance(s, dict) else s[0]) for s in streams]
    except (TypeError, KeyError, IndexError):
        stems = []
    if not stems:
        raise AfdmError(f"{name} lists no recordings under core:streams.")
    paths = [beside(name, stem.removesuffix(META) + META, or_under=True) for stem in stems]
    if store.sizes:  # in an archive, each recording may have a folder of its own
        by_name = {os.path.basename(member): member for member in store.sizes}
        paths = [by_name.get(os.path.basename(path), path) for path in paths]
    return [from_metadata(store, path) for path in paths]


def locate(name: str) -> str | None:
    """Return the metadata, collection or archive that a file's name or a stem stands for."""
    stem, known = name.removesuffix(DATA).removesuffix(".sigmf-"), (META, COLLECTION, *ARCHIVES)
    tried = [name, *(stem + suffix for suffix in known)]
    path = next((p for p in tried if p.lower().endswith(known) and os.path.exists(p)), None)
    if not (path or os.path.isfile(name)) and glob.glob(f"{glob.escape(stem)}-[0-9]*{META}"):
        raise AfdmError(f"there is no recording {name}. For its stops, give {stem}-*{META}.")
    return path


def datasets(path: str) -> list[Dataset]:
    if path.lower().endswith(META):
        return [from_metadata(Store(), path)]
    if path.lower().endswith(COLLECTION):
        return _members(Store(), path)
    store = Store(Path(path))
    names = [member for member in store.sizes if not os.path.basename(member).startswith("._")]
    if collections := [member for member in names if member.endswith(COLLECTION)]:
        return _members(store, collections[0])
    metas = [member for member in names if member.endswith(META)]
    if len(metas) != 1:
        raise AfdmError(f"{path} holds {len(metas)} recordings and no collection. Unpack it.")
    return [from_metadata(store, metas[0])]
