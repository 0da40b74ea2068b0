"""The one exception that users see, and the log that carries warnings."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("gr_afdm")

LONGEST_MESSAGE = 900  # characters: three long paths, and the words between them
NO_SITES = "tracks need the two sites. Give position_m under [tx] and [rx] in the profile."
NOT_FINITE = "the samples hold NaN or infinity. Check their source and their datatype."


class AfdmError(Exception):
    """Bad input or a failed device. The message is one line: the cause, then the remedy."""

    status = 1  # with which a command exits

    def __str__(self) -> str:
        """A damaged file may put any amount of itself in the middle, which is then left out."""
        text, half = super().__str__(), LONGEST_MESSAGE // 2
        return text if len(text) <= LONGEST_MESSAGE else f"{text[:half]} … {text[-half:]}"


class Incomplete(AfdmError):
    """A file has not arrived whole."""

    status = 3


class NoInterval(AfdmError):
    """A stream ended without one whole coherent interval."""


def named(what: str, numbers: list[int]) -> str:
    """Return the start of a sentence: "stop 3 is", or "stops 3, 4 are"."""
    if len(numbers) == 1:
        return f"{what} {numbers[0]} is"
    if len(numbers) > 8 and numbers == list(range(numbers[0], numbers[-1] + 1)):
        return f"{what}s {numbers[0]} to {numbers[-1]} are"
    more = f" and {len(numbers) - 8} more" if len(numbers) > 8 else ""
    return f"{what}s {', '.join(map(str, numbers[:8]))}{more} are"


class Once:
    """Gives each kind of warning once, however many intervals show the same fault."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def warn(self, kind: str, message: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            log.warning(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, for the caller to pass on, in place of the log."""
    thread, messages = threading.get_ident(), []

    def passes(record: logging.LogRecord) -> bool:
        ours = record.thread == thread and record.levelno >= logging.WARNING
        if ours:
            messages.append(record.getMessage())
        return not ours

    log.addFilter(passes)
    try:
        yield messages
    finally:
        log.removeFilter(passes)
