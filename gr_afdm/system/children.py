"""Keeping a new Python from importing anything from the current folder."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def python_command(code: str) -> list[str]:
    """Return the command that runs `code` with this process's own search path."""
    path = [str(entry) for entry in sys.path if entry]  # "" stands for the current folder
    if (home := os.path.dirname(os.path.dirname(os.path.dirname(__file__)))) not in path:
        path.append(home)  # this package itself may have been found there
    return [sys.executable, "-c", f"import sys; sys.path[:] = sys.argv[1:]; {code}", *path]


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
