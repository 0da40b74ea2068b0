"""What the `core:datetime` of SigMF's captures can show, to the precision that it has.

A stamp may come from the host's clock, whose jitter is thousands of samples. So stamps can show
that nothing was lost, but never how much was.
"""

import re
from datetime import datetime, timedelta
from fractions import Fraction

FEWEST_LOST = 256  # samples: radios lose whole packets, and 1500 bytes of sc16 are about 360
_STAMP = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:[.,](\d{1,18}))?(?:Z|([+-])(\d\d):?(\d\d))?",
    re.IGNORECASE | re.ASCII,
)


def _parse(text: object) -> tuple[Fraction, int] | None:
    """Return a stamp in exact seconds, and its decimals. `datetime` would drop nanoseconds."""
    if not (parts := _STAMP.fullmatch(str(text).strip())):
        return None
    day, time, decimals, sign, hours, minutes = parts.groups("")
    try:
        seconds = (datetime.fromisoformat(f"{day}T{time}") - datetime.min) // timedelta(seconds=1)
    except ValueError:
        return None
    if sign:
        seconds -= int(f"{sign}60") * (60 * int(hours) + int(minutes))
    meant = max(len(decimals.rstrip("0")), min(len(decimals), 6))  # microseconds are often padded
    return seconds + Fraction(int(decimals or 0), 10 ** len(decimals)), meant


class Datetimes:
    """The stamps of a file's captures. They are `coarse` if a lost packet could hide in them."""

    def __init__(self, texts: list[object], rate_hz: float | None) -> None:
        self._stamps = [_parse(text) if rate_hz else None for text in texts]
        self._rate_hz = Fraction(rate_hz or 0)
        # Some writers drop trailing zeros, so the longest stamp gives the precision of all.
        decimals = max((stamp[1] for stamp in self._stamps if stamp), default=0)
        self._doubt = max(self._rate_hz / 10**decimals, Fraction(1, 2))  # in samples
        self.coarse = self._doubt > FEWEST_LOST

    def agree(self, capture: int, samples: int) -> bool:
        """Whether a capture is stamped `samples` after the one before, as far as stamps tell."""
        before, after = self._stamps[capture - 1 : capture + 1]
        if before is None or after is None:
            return False
        return abs((after[0] - before[0]) * self._rate_hz - samples) < self._doubt
