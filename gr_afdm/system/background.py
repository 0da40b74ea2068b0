"""Threads by which two cores share a job."""

import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")
WORTH_A_THREAD = 3e7  # operations: a millisecond or more, while a thread starts in 0.3 ms
_second_core_is_free = True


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


def in_halves(job: Callable[[slice], T], count: int, operations: float) -> list[T]:
    """Return a job's results on the parts of `count` items: two at once, if that repays a thread.

    The parts do not depend on the cores, so neither do the results.
    """
    if operations < WORTH_A_THREAD or count < 2:
        return [job(slice(0, count))]
    first, second = slice(0, count // 2), slice(count // 2, count)
    if not (_second_core_is_free and _cores() > 1):
        return [job(first), job(second)]
    with ThreadPoolExecutor(1) as helper:  # one that stayed would keep the process from forking
        later = helper.submit(job, second)
        return [job(first), later.result()]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_to_one_core() -> None:
    """Have `in_halves` start no thread in this process, as others keep the cores busy."""
    global _second_core_is_free
    _second_core_is_free = False
