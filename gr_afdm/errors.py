"""The one exception that users see, and the log that carries warnings."""

import logging

log = logging.getLogger("gr_afdm")

NOT_FINITE = "the samples hold NaN or infinity. Check their source and their datatype."


class AfdmError(Exception):
    """Bad input or a failed device. The message is one line: the cause, then the remedy."""


def named(what: str, numbers: list[int]) -> str:
    """Return the start of a sentence: "stop 3 is", or "stops 3, 4 are"."""
    if len(numbers) == 1:
        return f"{what} {numbers[0]} is"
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
