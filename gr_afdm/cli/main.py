"""The `gr-afdm` command's entry. It takes over Ctrl-C before it imports anything slow."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

ENDINGS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
RETRY_S, RETRIES = 0.02, 150  # a signal waits three seconds at most for an import to finish
CLEAN_UP_S = 20

_received: list[int] = []  # compiled code may wrap `Signalled` in an exception of its own


class Signalled(BaseException):
    """Ctrl-C or SIGTERM. It unwinds through every `finally`, so radios and files are closed."""


def _is_loading(frame: FrameType | None) -> bool:
    """Return whether code is being imported, or handed to numba's linker."""
    while frame and not any(
        name in frame.f_code.co_filename for name in ("importlib._bootstrap", "llvmlite")
    ):
        frame = frame.f_back
    return frame is not None


def _on_signal(number: int, frame: FrameType | None, retries: int = RETRIES) -> None:
    _received.append(number)
    for ignored in ENDINGS:
        signal.signal(ignored, signal.SIG_IGN)  # a second one must not cut the clean-up short
    if retries and _is_loading(frame):  # which would print the exception, or turn it into another
        signal.signal(signal.SIGALRM, lambda _, later: _on_signal(number, later, retries - 1))
        signal.setitimer(signal.ITIMER_REAL, RETRY_S)
        return
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(CLEAN_UP_S)  # a clean-up that hangs must end
    raise Signalled(number)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, and rest the limit on cleaning up, so that no file is cut short."""
    came: list[int] = []
    before = {number: signal.signal(number, lambda n, _: came.append(n)) for number in ENDINGS}
    left_s = signal.alarm(0)
    try:
        yield
    finally:
        signal.alarm(left_s)
        for number, handler in before.items():
            signal.signal(number, handler)
        if came:
            signal.raise_signal(came[0])


def main() -> None:
    """Run a command, and exit with its status."""
    with suppress(Signalled):
        handled = [
            n for n in ENDINGS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN
        ]
        for number in handled:  # under nohup, SIGHUP stays ignored
            signal.signal(number, _on_signal)
        from gr_afdm.cli.commands import invoke

        status, error = invoke(sys.argv[1:])
        signal.setitimer(signal.ITIMER_REAL, 0)
        for number in handled:  # nothing is left to clean up
            signal.signal(number, signal.SIG_DFL)
    if _received:
        status = 128 + _received[0]
    elif error:
        print(f"Error: {' '.join(error.split())}", file=sys.stderr)
    if status and "gnuradio" in sys.modules:  # a block may still work, and abort a normal exit
        try:
            sys.stdout.flush()
        finally:
            os._exit(status)
    sys.exit(status)
