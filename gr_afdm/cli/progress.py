"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import Any

from rich import progress
from rich.console import Console

QUIET_S = 0.7  # shorter work shows none
LINE_EVERY_S = 5.0


class Progress:
    """Use as a context. Without a `total` it only counts."""

    def __init__(self, what: str, total: float | None, unit: str = "reports") -> None:
        self._unit = unit
        self._what, self._total, self._done = what, total, 0.0
        self._started = self._told = time.monotonic()
        self._bar = progress.Progress(
            *progress.Progress.get_default_columns(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task(what, total=total)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: Any) -> None:
        self.hide()

    def hide(self) -> None:
        """Take the bar away until the next update."""
        if self._bar.live.is_started:
            self._bar.stop()

    def update(self, done: float) -> None:
        self._done, now = done, time.monotonic()
        self._bar.update(self._task, completed=done)
        if sys.stderr.isatty():
            if now - self._started > QUIET_S:
                self._bar.start()
        elif now - self._told > LINE_EVERY_S:
            self._told = now
            amount = (
                f"{done / self._total:.0%}" if self._total else f"{self._unit} so far: {done:,.0f}"
            )
            sys.stderr.write(f"{self._what}: {amount}\n")

    def advance(self, amount: float = 1) -> None:
        self.update(self._done + amount)

    def through(self, stream: Iterable[Any]) -> Iterator[Any]:
        """Yield a stream, advancing by the samples in each piece."""
        for piece in stream:
            yield piece
            self.advance(len(piece) if isinstance(piece, Sized) else 0)

    def print(self, text: str) -> None:
        """Write results to standard output without running into the bar."""
        if sys.stdout.isatty():
            self.hide()
        sys.stdout.write(text)
        sys.stdout.flush()
