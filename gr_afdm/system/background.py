"""Running the first half of a chain in a thread, so that two cores share the work."""

import queue
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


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
