"""MATLAB's `.mat` version 7.3, which is HDF5. A struct is a group; a cell holds references."""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.recording.formats.variables import DEEPEST, MOST_VARIABLES, Variable, reading

SIGNATURE, KIND = b"\x89HDF\r\n\x1a\n", "a MATLAB 7.3 file"
CACHE_BYTES = 64 << 20  # chunks that one slice shares with the next are unpacked only once
BEST_PACKING = 1032  # deflate's limit; an array that claims more is not all in the file


def recognises(name: str, head: bytes) -> bool:
    return SIGNATURE in (head[:8], head[512:520])


def _open(name: str) -> Any:
    import h5py

    return h5py.File(name, "r", locking=False, rdcc_nbytes=CACHE_BYTES)


def _slices(name: str, path: str, axis: int, counts: Iterable[int]) -> Iterator[Array]:
    with reading(name, KIND), _open(name) as file:
        array, first = file[path], 0
        if array.id.get_storage_size() * BEST_PACKING < array.nbytes:
            raise AfdmError(f"{name} lacks most of the values of {path}. It was not fully saved.")
        for count in counts:
            cut = (*[slice(None)] * axis, slice(first, first + count))
            yield array[cut] if array.shape else array[...].reshape(1)
            first += count


def _arrays(node: Any, name: str, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield the arrays under a node, by their MATLAB names. Links to other files are passed by."""
    import h5py

    if depth > DEEPEST:
        return
    if isinstance(node, h5py.Group):
        for key in node:
            if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _arrays(node[key], f"{name}.{key}" if name else key, depth + 1)
    elif isinstance(node, h5py.Dataset) and node.size and not (node.external or node.is_virtual):
        if h5py.check_ref_dtype(node.dtype) is None:
            yield name, node
        elif math.prod(node.shape) <= MOST_VARIABLES:
            for number, reference in enumerate(node[...].flat, 1):
                yield from _arrays(node.file[reference], f"{name}{{{number}}}", depth + 1)


def variables(name: str) -> list[Variable]:
    with reading(name, KIND), _open(name) as file:
        return [
            Variable(
                key,
                array.shape or (1,),
                array.dtype,
                partial(_slices, name, array.name),
                "MATLAB_class" in array.attrs,
            )
            for key, array in itertools.islice(_arrays(file, ""), MOST_VARIABLES)
        ]
