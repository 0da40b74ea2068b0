"""Inner loops compiled by numba, which is imported only once one of them is needed.

Each has a plain NumPy twin in tests/twins.py, which says what it computes and is its reference.
"""

import threading
from collections.abc import Callable
from functools import cache, update_wrapper
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

from gr_afdm.errors import log

P = ParamSpec("P")
R = TypeVar("R")
# Sums may be reordered, and so vectorised. NaN and infinity still pass through.
_FLOATING_POINT = {"reassoc", "contract", "nsz", "arcp"}
_loading = threading.RLock()


class Argument(NamedTuple):
    """An array that a kernel takes. `dtype` is NumPy's name for its type."""

    dtype: str
    ndim: int
    written: bool
    contiguous: bool = True


def reads(dtype: str, ndim: int, contiguous: bool = True) -> Argument:
    return Argument(dtype, ndim, False, contiguous)


def writes(dtype: str, ndim: int) -> Argument:
    return Argument(dtype, ndim, True)


class Kernel:
    """A function that is compiled for one set of types, or read from numba's cache on the disk."""

    def __init__(self, source: Callable[..., Any], arguments: tuple[Argument | str, ...]) -> None:
        self.source, self.arguments = source, arguments
        self._compiled: Callable[..., Any] | None = None
        update_wrapper(self, source)

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.loaded())(*arguments)

    def loaded(self) -> Callable[..., Any]:
        with _loading:
            self._compiled = self._compiled or _compile(self.source, self.arguments)
        return self._compiled


KERNELS: list[Kernel] = []  # of the modules that have been imported
_helpers: list[Callable[..., Any]] = []  # those that numba does not know of yet


def kernel(*arguments: Argument | str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Mark a function as a kernel. A number among its arguments is given by its dtype alone."""

    def marked(source: Callable[P, R]) -> Callable[P, R]:
        KERNELS.append(Kernel(source, arguments))
        return cast(Callable[P, R], KERNELS[-1])

    return marked


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Let the kernels of its own file call a function, or a kernel. Python still calls it as it is.

    Numba's cache would not notice a change to a helper in another file.
    """
    _helpers.append(function)
    return function


def load_kernels() -> None:
    """Have every kernel ready, so that none is compiled while a radio's samples wait."""
    for one in KERNELS:
        one.loaded()


@cache
def _say_that_it_compiles() -> None:
    log.warning("compiling the inner loops for this machine. This takes about 30 s, once.")


def _compile(source: Callable[..., Any], arguments: tuple[Argument | str, ...]) -> Any:
    import numba
    import numpy as np
    from numba.core import event
    from numba.extending import overload

    class Notice(event.Listener):  # it hears nothing of a kernel that is in the cache
        def on_start(self, _: object) -> None:
            _say_that_it_compiles()

        def on_end(self, _: object) -> None:
            pass

    def typed(argument: Argument | str) -> Any:
        if isinstance(argument, str):
            return numba.from_dtype(np.dtype(argument))
        dtype, ndim, written, contiguous = argument
        return numba.types.Array(typed(dtype), ndim, "C" if contiguous else "A", not written)

    def make_callable(function: Callable[..., Any]) -> None:
        body = function.source if isinstance(function, Kernel) else function
        overload(function, options, strict=False)(lambda *_: body)

    options: Any = {"nogil": True, "fastmath": _FLOATING_POINT, "error_model": "numpy"}
    while _helpers:
        make_callable(_helpers.pop())
    try:
        compiled = numba.njit(cache=True, **options)(source)
    except RuntimeError:  # there is no folder that the cache could be written to
        compiled = numba.njit(**options)(source)
    with event.install_listener("numba:compile", Notice()):
        compiled.compile(tuple(map(typed, arguments)))
    compiled.disable_compile()
    return compiled
