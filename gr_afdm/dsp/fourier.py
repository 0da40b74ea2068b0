"""The FFTs on the stream's path, with the products before and after them.

FFTW is three to five times faster here than SciPy's transform. Working through pieces that stay
in the cache makes the two products almost free.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, lru_cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import Any

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, unbuffered

PIECE_VALUES = 1 << 16  # half a megabyte, which stays in a core's own cache
LONG = 1 << 12  # a transform from this length on repays its plan, even alone
_loading = threading.Lock()


@cache
def _fftw() -> Any:
    """Return pyFFTW's compiled core alone. The package around it imports Dask, if it can."""
    name = "pyfftw.pyfftw"
    with _loading:
        package = None if name in sys.modules else find_spec("pyfftw")
        core = package and PathFinder.find_spec(name, package.submodule_search_locations)
        if not (core and core.loader):
            return import_module("pyfftw")
        module = module_from_spec(core)
        core.loader.exec_module(module)
        return module


@lru_cache(maxsize=48)  # a flowgraph's scheduler makes pieces of every length
def _idle_plans(*_kind: object) -> list[Any]:
    """Return the pool of one kind of plan. A plan has one user at a time."""
    return []


@contextmanager
def planned(shape: tuple[int, ...], order: tuple[int, ...], inverse: bool = False) -> Iterator[Any]:
    """Lend a plan along the last axis. In its input, the axes lie in `order`, the slowest first."""
    pool = _idle_plans(shape, order, inverse)
    try:
        plan = pool.pop()
    except IndexError:
        pyfftw = _fftw()
        source = pyfftw.zeros_aligned([shape[axis] for axis in order], np.complex64)
        plan = pyfftw.FFTW(
            source.transpose(np.argsort(order)),
            pyfftw.empty_aligned(shape, np.complex64),
            direction="FFTW_BACKWARD" if inverse else "FFTW_FORWARD",
            flags=("FFTW_ESTIMATE",),
        )
    yield plan
    pool.append(plan)


def keep_band(spectra: Array, out: Array) -> None:
    """Fill `out` with as many bins around zero as it holds, in FFT order."""
    size = out.shape[-1]
    out[..., : size - size // 2] = spectra[..., : size - size // 2]
    out[..., size - size // 2 :] = spectra[..., spectra.shape[-1] - size // 2 :]


def widened(spectra: Array, size: int) -> Array:
    """Return a spectrum with zeros beyond its band, `size` bins in all."""
    count, half = spectra.shape[-1], spectra.shape[-1] // 2
    whole = np.zeros((*spectra.shape[:-1], size), np.complex64)
    whole[..., : count - half], whole[..., -half:] = spectra[..., :-half], spectra[..., -half:]
    return whole


def _deliver(result: Array, after: Array | None, out: Array) -> None:
    if out.shape[-1] < result.shape[-1]:
        keep_band(result, out)
        result = out
    if after is not None:
        np.multiply(result, after, out=out)
    elif result is not out:
        out[...] = result


def transform(
    values: Array,
    before: Array | float = 1.0,
    after: Array | None = None,
    *,
    inverse: bool = False,
    out: Array | None = None,
) -> Array:
    """Return FFT(values × before) × after along the last axis, with no scaling either way.

    If `out` is shorter than that axis, it gets the bins around zero, in FFT order. It may be
    `values` itself.
    """
    kind = np.result_type(values, np.complex64)
    out = np.empty(values.shape, kind) if out is None else out
    before = np.asarray(before, kind)
    after = None if after is None else np.asarray(after, kind)
    least = PIECE_VALUES // 4 if _in_plain_rows(values, before, after, out) else PIECE_VALUES
    large = kind == np.complex64 and (values.size >= least or values.shape[-1] >= LONG)
    with unbuffered() if large else nullcontext():
        _transform(values, before, after, inverse, out, large)
    return out


def _in_plain_rows(values: Array, before: Array, after: Array | None, out: Array) -> bool:
    """Return whether there are many short rows, one after the other, that all get the same."""
    alike = before.ndim <= 1 and (after is None or after.ndim <= 1) and out.shape == values.shape
    return (
        alike and values.shape[-1] < LONG and values.flags.c_contiguous and out.flags.c_contiguous
    )


def _transform_rows(
    rows: Array, before: Array, after: Array | None, inverse: bool, out: Array
) -> None:
    """Do `transform` with one small plan, whose input and output both stay in the cache."""
    step, out = PIECE_VALUES // 4 // rows.shape[1], out.reshape(rows.shape)
    factor = None if before.ndim == 0 and before == 1 else before
    with planned((step, rows.shape[1]), (0, 1), inverse) as plan:
        source, result = plan.input_array, plan.output_array
        for at in range(0, len(rows), step):
            some = rows[at : at + step]
            _deliver(some, factor, source[: len(some)])
            plan.execute()
            _deliver(result[: len(some)], after, out[at : at + step])


def _transform(
    values: Array, before: Array, after: Array | None, inverse: bool, out: Array, large: bool
) -> None:
    def part(factor: Any, index: int | slice) -> Any:
        if factor is None or factor.ndim < values.ndim:
            return factor
        return factor[index] if len(factor) > 1 else factor[0]

    if not large:
        scaled = values * before
        _deliver(fft.ifft(scaled, norm="forward") if inverse else fft.fft(scaled), after, out)
    elif _in_plain_rows(values, before, after, out):
        _transform_rows(values.reshape(-1, values.shape[-1]), before, after, inverse, out)
    elif values.size > PIECE_VALUES and values.ndim > 1:
        step = PIECE_VALUES // values[0].size
        for at in range(0, len(values), step or 1):
            index = slice(at, at + step) if step else at
            _transform(
                values[index], part(before, index), part(after, index), inverse, out[index], True
            )
    else:
        order = tuple(sorted(range(values.ndim), key=values.strides.__getitem__)[::-1])
        with planned(values.shape, order, inverse) as plan:
            np.multiply(values, before, out=plan.input_array)
            plan.execute()
            _deliver(plan.output_array, after, out)
