"""Threads by which two cores share a job."""

import math
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")
PART_OPERATIONS = 1e7  # at least: half a millisecond, while a thread wakes in 0.1 ms
MOST_PARTS = 8  # the last one to finish then keeps the other core idle only briefly
PRIORITY = 10  # real-time, and under the 50 of the kernel's threads that serve USB and the network
_helper, _second_core_is_free = ThreadPoolExecutor(1), True


def ahead(items: Iterable[T]) -> Iterator[T]:
    """Yield `items`, making the next while the caller works on this one."""
    handed: queue.Queue[tuple[str, Any]] = queue.Queue(1)
    abandoned = threading.Event()

    def hand(kind: str, value: Any) -> bool:
        while not abandoned.is_set():
            with suppress(queue.Full):
                handed.put((kind, value), timeout=0.05)
                return True
        return False

    def make() -> None:
        try:
            if all(hand("item", item) for item in items):
                hand("end", None)
        except BaseException as error:
            hand("error", error)

    thread = threading.Thread(target=make, daemon=True)
    thread.start()
    try:
        while True:
            kind, value = handed.get()
            if kind == "error":
                raise value
            if kind == "end":
                return
            yield value
    finally:
        abandoned.set()
        thread.join(0.5)


def shared(job: Callable[[slice], object], count: int, operations: float) -> None:
    """Do a job on the parts of `count` items. A second thread helps, if there is enough to do.

    Each thread takes the next part when it is free, so a core that is slow or busy costs nothing.
    The parts do not depend on the cores, so neither do the results.
    """
    number = int(max(min(operations / PART_OPERATIONS, MOST_PARTS, count), 1))
    parts = iter([slice(count * n // number, count * (n + 1) // number) for n in range(number)])

    def work() -> None:
        for part in parts:
            job(part)

    helping = None
    if number > 1 and _second_core_is_free and cores() > 1:
        with suppress(RuntimeError):  # a limit on threads
            helping = _helper.submit(work)
    try:
        work()
    finally:
        list(parts)  # after an error, the helper gets no more
        if helping and not helping.cancel():
            helping.result()


def mapped(job: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Return the result of a long job on each item, in order. They are `shared`."""
    results: list[Any] = [None] * len(items)

    def work(some: slice) -> None:
        results[some] = [job(item) for item in items[some]]

    shared(work, len(items), math.inf)
    return results


def take_priority() -> None:
    """Let this thread take a core whenever it wakes, if the user may use real-time scheduling."""
    with suppress(AttributeError, OSError):  # not on Linux, or not allowed: `doctor` says so
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(PRIORITY))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_to_one_core() -> None:
    """Have `shared` use no helper in this process, as others keep the cores busy."""
    global _second_core_is_free
    _second_core_is_free = False
