"""MATLAB's `.mat` up to version 7, through SciPy.

SciPy reads such a file only whole, and a damaged one can crash it. So a child process unpacks the
arrays into a nameless temporary file, and they are streamed from there.
"""

import itertools
import os
import resource
import tempfile
import warnings
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import IO, Any

import numpy as np

from gr_afdm.errors import AfdmError
from gr_afdm.recording.formats import npy
from gr_afdm.recording.formats.hdf5 import BEST_PACKING
from gr_afdm.recording.formats.variables import DEEPEST, MOST_VARIABLES, Variable
from gr_afdm.system.remote import ProcessEnded, Remote

SPARE_BYTES = 256 << 20  # of memory for the child, beyond what the file could unpack to
DAMAGED = "it is damaged, or not a MATLAB file. In Octave, save with -v7"
NO_MEMORY = "it is damaged, or too large for memory. Save it with -v7.3, which is streamed"
NO_SPACE = "the temporary folder is full. Set TMPDIR, or save it with -v7.3"


def recognises(name: str, head: bytes) -> bool:
    """Version 4 has no signature, so its name must do."""
    return (head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")) or (
        name.lower().endswith(".mat")
    )


def _arrays(value: Any, name: str, depth: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays of numbers or text in a variable, by their MATLAB names."""
    if not isinstance(value, np.ndarray) or depth > DEEPEST:
        return
    if value.dtype.kind in "iufcU":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(value[field].item(), f"{name}.{field}", depth + 1)
    elif value.dtype == object:
        for number, cell in enumerate(value.T.flat, 1):
            yield from _arrays(cell, f"{name}{{{number}}}", depth + 1)


def _limit_memory(file_bytes: int) -> None:
    """Make a false size in a header fail at once, before it fills the machine's memory."""
    with suppress(OSError, ValueError), open("/proc/self/statm") as pages:
        most = int(pages.read().split()[0]) * resource.getpagesize()
        most += SPARE_BYTES + BEST_PACKING * file_bytes
        resource.setrlimit(resource.RLIMIT_AS, (most, most))


class _Unpacker:
    """In the child: writes each array's name and values, as `.npy`."""

    def __init__(self, name: str, descriptor: int) -> None:
        from scipy.io import loadmat

        warnings.simplefilter("ignore")
        _limit_memory(os.path.getsize(name))
        try:
            loaded = loadmat(name, appendmat=False)
        except MemoryError:
            raise AfdmError(f"cannot read {name}: {NO_MEMORY}.") from None
        except Exception:
            raise AfdmError(f"cannot read {name}: {DAMAGED}.") from None
        found = (pair for key in loaded if key[0] != "_" for pair in _arrays(loaded[key], key))
        try:
            with open(descriptor, "wb") as out:
                for key, array in itertools.islice(found, MOST_VARIABLES):
                    np.save(out, np.array(key))
                    np.save(out, array)
        except OSError:
            raise AfdmError(f"cannot read {name}: {NO_SPACE}.") from None

    def close(self) -> None:
        pass


class _Unpacked:
    """The temporary file, which lasts while any of its variables does."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def open_at(self, byte: int, stack: ExitStack, seeking: bool) -> IO[bytes]:
        self.file.seek(byte)
        return self.file


def variables(name: str) -> list[Variable]:
    unpacked, found = _Unpacked(), []
    file = unpacked.file
    try:
        Remote("SciPy", _Unpacker, (name, file.fileno()), kept=(file.fileno(),)).close()
    except ProcessEnded:
        raise AfdmError(f"cannot read {name}: {DAMAGED}.") from None
    size, _ = file.seek(0, 2), file.seek(0)
    while file.tell() < size:
        key, start = str(np.load(file)), file.tell()
        found.append(npy.variable(name, key, file, size - start, partial(unpacked.open_at, start)))
        file.seek(int(np.prod(found[-1].shape)) * found[-1].dtype.itemsize, 1)
    return found
