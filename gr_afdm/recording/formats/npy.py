"""NumPy's `.npy` and `.npz`. NumPy reads each header; the values are read a slice at a time.

`numpy.load` would hold a member of an `.npz` whole, and a memory map grows to the file's size.
Nothing is unpickled.
"""

import math
import shutil
import struct
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import IO, TypeAlias

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, log
from gr_afdm.recording.dataset import fill
from gr_afdm.recording.formats.variables import MOST_VARIABLES, Variable, reading

MAGIC, ZIP_MAGIC, KIND = b"\x93NUMPY", b"PK\x03\x04", "a NumPy file"

# Opens an array's file, and leaves it at the array's header. The flag asks for quick seeking.
Opener: TypeAlias = Callable[[ExitStack, bool], IO[bytes]]


def recognises(name: str, head: bytes) -> bool:
    return head.startswith(MAGIC) or (head.startswith(ZIP_MAGIC) and b".npy" in head)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, bool]:
    """Return the shape with the last axis the quickest, the type, and whether that is reversed."""
    layout = np.lib.format
    old = layout.read_magic(file)[0] == 1
    with warnings.catch_warnings():  # about headers of Python 2, or damaged ones
        warnings.simplefilter("ignore")
        header = layout.read_array_header_1_0(file) if old else layout.read_array_header_2_0(file)
    shape, fortran, dtype = header
    if any(length < 0 for length in shape):
        raise ValueError("a negative length")
    return (shape[::-1] if fortran else shape) or (1,), dtype, fortran


def variable(source: str, name: str, file: IO[bytes], size: int, opener: Opener) -> Variable:
    """Return the array whose header `file` stands at, and which has `size` bytes with it."""
    start = file.tell()
    shape, dtype, is_transposed = _header(file)
    skip = file.tell() - start
    if dtype.hasobject:
        return Variable(name, shape, np.dtype(object), lambda axis, counts: iter(()))
    if (lacking := math.prod(shape) * dtype.itemsize - (size - skip)) > 0:
        if shape[0] != max(shape):
            raise AfdmError(f"{source} is truncated: {lacking} bytes of its last channels lack.")
        log.warning(f"{source} is truncated by {lacking} bytes. What comes before is used.")
        shape = (size - skip) // (math.prod(shape[1:]) * dtype.itemsize), *shape[1:]
        if shape[0] != max(shape):
            raise AfdmError(f"{source} is truncated after {shape[0]} samples.")

    def slices(axis: int, counts: Iterable[int]) -> Iterator[Array]:
        rows, step = math.prod(shape[:axis]), math.prod(shape[axis + 1 :]) * dtype.itemsize
        with reading(source, KIND), ExitStack() as stack:
            opened, first = opener(stack, rows > 1), 0
            base = opened.tell() + skip
            for count in counts:
                raw = np.empty((rows, count * step), np.uint8)
                for row in range(rows):
                    opened.seek(base + (row * shape[axis] + first) * step)
                    fill(opened, raw[row], source)
                first += count
                yield raw.view(dtype).reshape(*shape[:axis], count, *shape[axis + 1 :])

    return Variable(name, shape, dtype, slices, is_transposed)


def _open_member(name: str, info: zipfile.ZipInfo, stack: ExitStack, seeking: bool) -> IO[bytes]:
    """Open a member in place. A compressed one is unpacked to a temporary file for seeking."""
    file = stack.enter_context(open(name, "rb"))  # noqa: SIM115
    if info.compress_type == zipfile.ZIP_STORED:
        file.seek(info.header_offset + 26)  # the lengths of its name and its extra field
        file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
        return file
    packed = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(info))
    if not seeking:
        return packed
    unpacked = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(packed, unpacked)
    unpacked.seek(0)
    return unpacked


def variables(name: str) -> list[Variable]:
    found = []
    with reading(name, KIND), open(name, "rb") as file:
        if file.read(len(MAGIC)) == MAGIC:
            size, _ = file.seek(0, 2), file.seek(0)
            found.append(variable(name, "", file, size, partial(_open_whole, name)))
        else:
            with zipfile.ZipFile(file) as zipped:
                members = [info for info in zipped.infolist() if info.filename.endswith(".npy")]
                for info in members[:MOST_VARIABLES]:
                    with zipped.open(info) as member:
                        key, opener = info.filename[:-4], partial(_open_member, name, info)
                        found.append(variable(name, key, member, info.file_size, opener))
    pickled = [each for each in found if each.dtype.hasobject]
    if pickled and not any(each.dtype.kind == "c" or each.dtype.names for each in found):
        raise AfdmError(
            f"{name} holds pickled Python objects, which are never loaded because they can run "
            "code. Save the samples as one complex array."
        )
    return found


def _open_whole(name: str, stack: ExitStack, seeking: bool) -> IO[bytes]:
    return stack.enter_context(open(name, "rb"))
