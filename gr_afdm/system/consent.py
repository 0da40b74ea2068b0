"""Asking before Python is run that a settings file names, and the user did not."""

import os
import sys

from gr_afdm.errors import AfdmError, log
from gr_afdm.system.plugins import code_named

GIVEN = "GR_AFDM_RUN_CODE"  # set to 1, it is consent


def _person_is_there() -> bool:
    if not (sys.stdin and sys.stdin.isatty()):
        return False
    try:
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()  # a background job cannot ask
    except OSError:
        return True


def _agrees(question: str) -> bool:
    with open(os.ttyname(sys.stdin.fileno()), "w") as terminal:  # where the answer is typed
        terminal.write(f"{question} [y/N] ")
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def require_consent(name: str, known: dict[str, str], source: str) -> None:
    """Refuse the code that `source` calls `name`, unless it is ours or the user agrees to it."""
    if not (code := code_named(name, known)):
        return
    question = f"{source[0].upper()}{source[1:]} runs Python from {code}. Run it?"
    if os.environ.get(GIVEN) != "1" and not (_person_is_there() and _agrees(question)):
        raise AfdmError(
            f"{source} names Python in {code}, which was not run. Read it first, then set "
            f"{GIVEN}=1 to allow it."
        )
    log.warning(f"running Python from {code}, which {source} names.")
