"""Starting child processes. A new Python imports nothing from the current folder."""

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from gr_afdm.system.tuning import BLAS_THREADS


def python_command(code: str) -> list[str]:
    """Return the command that runs `code` with this process's own search path."""
    path = [str(entry) for entry in sys.path if entry]  # "" stands for the current folder
    if (home := os.path.dirname(os.path.dirname(os.path.dirname(__file__)))) not in path:
        path.append(home)  # this package itself may have been found there
    return [sys.executable, "-c", f"import sys; sys.path[:] = sys.argv[1:]; {code}", *path]


def started(code: str, kept: list[int]) -> "subprocess.Popen[bytes]":
    """Start a new Python with one BLAS thread. It inherits `kept`, and Ctrl-C misses it."""
    return subprocess.Popen(
        python_command(code),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        pass_fds=kept,
        env=os.environ | dict.fromkeys(BLAS_THREADS, "1"),
        start_new_session=True,
    )


@contextmanager
def safe_children() -> Iterator[None]:
    """Keep the current folder off the path of children that a library starts meanwhile.

    `multiprocessing` starts them with `python -c`. Python heeds this variable from 3.11 on.
    """
    before = os.environ.get("PYTHONSAFEPATH")
    os.environ["PYTHONSAFEPATH"] = "1"
    try:
        yield
    finally:
        del os.environ["PYTHONSAFEPATH"]
        if before is not None:
            os.environ["PYTHONSAFEPATH"] = before


def can_fork() -> bool:
    """Return whether this process surely has one thread, so that no lock is held in a copy."""
    with suppress(OSError):
        return len(os.listdir("/proc/self/task")) == 1
    return False


class Forked:
    """A copy of this process that does one job, and saves a new Python's imports.

    It keeps no file open but standard error and `kept`, and Ctrl-C does not reach it.
    """

    def __init__(self, job: Callable[[], None], kept: list[int]) -> None:
        self.returncode: int | None = None
        self._pid = os.fork()
        if self._pid:
            return
        try:
            os.setsid()
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                signal.signal(number, signal.SIG_DFL)
            null = os.open(os.devnull, os.O_RDWR)
            for descriptor in set(map(int, os.listdir("/proc/self/fd"))) - {2, null, *kept}:
                os.dup2(null, descriptor)  # not closed: an object here may still own the number
            job()
            os._exit(0)
        finally:
            os._exit(1)

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            os.kill(self._pid, signal.SIGKILL)

    def wait(self) -> None:
        with suppress(ChildProcessError):
            self.returncode = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
