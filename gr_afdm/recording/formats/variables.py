"""Finding the samples, their rate and their carrier among a file's named arrays."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, log
from gr_afdm.recording.dataset import Dataset, Terms
from gr_afdm.recording.datatype import Datatype

MOST_VARIABLES = 10_000  # many times the channels of any array; this bounds the walk of a file
DEEPEST = 4  # structs within structs
SHORT = 0.01  # of the longest: such an array is a pilot or a calibration, not the recording
# In lower case, without underscores or "hz". Names in an earlier group overrule a later one's.
RATE_NAMES = (
    "fs samplerate samprate samplingrate samplingfrequency samplingfreq rxrate basebandsamplerate",
    "rate sr srate",
)
CARRIER_NAMES = (
    "centerfreq centerfrequency centrefreq centrefrequency rxfreq",
    "fc carrier carrierfreq carrierfrequency",
    "freq frequency",
)
_I_AND_Q = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


class Variable(NamedTuple):
    """`slices(axis, counts)` yields the array in consecutive slices along an axis."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    slices: Callable[[int, Iterable[int]], Iterator[Array]]
    is_transposed: bool = False  # its user sees the axes in reverse, as in MATLAB


@contextmanager
def reading(file: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one line."""
    try:
        yield
    except (AfdmError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or f"it is damaged, or not {kind}"
        raise AfdmError(f"cannot read {file}: {' '.join(cause.split())}.") from None


def _fields(dtype: np.dtype) -> tuple[str, str] | None:
    """Return the fields that hold I and Q, in a record of those two alone."""
    names = {name.lower(): name for name in dtype.names or ()}
    pairs = [(names[i], names[q]) for i, q in _I_AND_Q if set(names) == {i, q}]
    return pairs[0] if pairs else None


def _part(dtype: np.dtype) -> np.dtype | None:
    """Return the type to read I and Q as, or None for an array that is not complex."""
    if dtype.kind == "c":
        return np.dtype("f4" if dtype.itemsize == 8 else "f8")
    fields = _fields(dtype)
    if not fields or dtype[fields[0]] != dtype[fields[1]] or dtype[0].kind not in "iuf":
        return None
    return dtype[0] if dtype[0].kind != "f" else np.dtype("f4" if dtype[0].itemsize < 8 else "f8")


def as_complex(values: Array) -> Array | None:
    """Return complex values, or records of I and Q, as complex ones. Others give None."""
    if _part(values.dtype) is None:
        return None
    fields = _fields(values.dtype)
    return values[fields[0]] + 1j * values[fields[1]] if fields else values


def _stated(
    file: str, variables: list[Variable], groups: Iterable[str]
) -> tuple[str, float | None]:
    """Return the name and the value of a number that is stored under one of the usual names."""
    for group in groups:
        found = {}
        for variable in variables:
            name = re.sub(r".*[./]|_|hz$", "", variable.name.lower())
            is_number = math.prod(variable.shape) == 1 and variable.dtype.kind in "iuf"
            if is_number and name in group.split():
                # Through its shortest digits, 60e9 in single precision is 60e9 again.
                value = float(str(next(variable.slices(0, [1])).flat[0]))
                if value < 0 or math.isinf(value):
                    raise AfdmError(f"{file} has {variable.name} = {value:g}, which is not valid.")
                if value > 0:
                    found[value] = variable.name
        if len(found) > 1:
            both = " and ".join(f"{name} = {value:.10g}" for value, name in found.items())
            raise AfdmError(f"{file} has {both}, which disagree. Save it with one of them.")
        for value, name in found.items():
            return f"variable {name}", value
    return "", None


def _listed(variables: list[Variable]) -> str:
    names = [variable.name for variable in variables]
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if names[6:] else "")


def _picked(file: str, variables: list[Variable], names: str) -> list[Variable]:
    by_name = {variable.name: variable for variable in variables}
    for name in names.split(","):
        if name not in by_name:
            raise AfdmError(f"{file} has no complex array {name!r}. It has {_listed(variables)}.")
    return [by_name[name] for name in names.split(",")]


def _likely(file: str, variables: list[Variable]) -> list[Variable]:
    """Return the one array of samples, or vectors that differ only by number, in their order."""
    left = [v for v in variables if not re.search(r"(^|[./])tx", v.name.lower())] or variables
    longest = max(max(variable.shape) for variable in left)
    left = [variable for variable in left if max(variable.shape) >= SHORT * longest]
    numbered = len({re.sub(r"\d+", "0", variable.name) for variable in left}) == 1
    if left[1:] and not (numbered and all(max(v.shape) == math.prod(v.shape) for v in left)):
        raise AfdmError(
            f"{file} has several arrays that could be the samples: {_listed(left)}. Name the one, "
            f"as in {file}:{left[0].name}, or the channels in order, with commas between."
        )
    left.sort(key=lambda variable: [int(n) for n in re.findall(r"\d{1,99}", variable.name)])
    if len(left) < len(variables):
        log.warning(f"{file} has several complex arrays. Reading {_listed(left)}.")
    return left


def _dataset(file: str, variable: Variable, terms: Terms) -> Dataset:
    """Return an array as channels. Time is its longer axis."""
    name = f"{file}:{variable.name}" if variable.name else file
    samples, lengths = max(variable.shape), [n for n in variable.shape if n != 1]
    if len(lengths) > 2 or lengths == [samples, samples]:
        raise AfdmError(
            f"{name} has the shape {' × '.join(map(str, lengths))}, so its time axis is unclear. "
            "Save a matrix of samples by channels, with more samples than channels."
        )
    axis, part, fields = (
        variable.shape.index(samples),
        _part(variable.dtype),
        _fields(variable.dtype),
    )
    assert part is not None

    def read(counts: Iterable[int]) -> Iterator[Array]:
        for block in variable.slices(axis, counts):
            block = np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)
            if fields:
                pairs = np.stack([block[field] for field in fields], axis=-1)
                block = np.ascontiguousarray(pairs, part).reshape(len(block), -1)
            else:
                block = np.ascontiguousarray(block, f"c{2 * part.itemsize}")
            yield block.view(np.uint8)

    return Dataset(name, Datatype(part), math.prod(lengths) // samples, samples, read, terms)


def datasets(file: str, variables: list[Variable], picked: str) -> list[Dataset]:
    """Return the channels among a file's variables. `picked` may name them, with commas between."""
    arrays = [variable for variable in variables if math.prod(variable.shape) > 1]
    candidates = [variable for variable in arrays if _part(variable.dtype) is not None]
    if not candidates:
        what = "only real-valued arrays" if arrays else "no array of samples"
        raise AfdmError(f"{file} holds {what}. Save the samples as one complex array, I + 1j*Q.")
    rate_name, rate_hz = _stated(file, variables, RATE_NAMES)
    carrier_name, carrier_hz = _stated(file, variables, CARRIER_NAMES)
    terms = Terms(
        rate_name or "--raw-rate-hz",
        carrier_name,
        "An array's shorter axis is its channels. Give all the channels, and check --profile",
    )
    chosen = _picked(file, candidates, picked) if picked else _likely(file, candidates)
    made = [_dataset(file, variable, terms) for variable in chosen]
    for dataset in made:
        dataset.rate_hz, dataset.carriers_hz = rate_hz, {0: carrier_hz} if carrier_hz else {}
    return made
