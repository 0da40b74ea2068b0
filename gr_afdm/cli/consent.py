"""Asking before Python is run that a settings file names, and the command line does not."""

import os
import sys

import click

from gr_afdm.errors import AfdmError, log
from gr_afdm.system.plugins import code_named

UNASKED = "GR_AFDM_RUN_CODE"  # set to 1, it makes a terminal count as a script


def _person_is_there() -> bool:
    if not (sys.stdin and sys.stdin.isatty()) or os.environ.get(UNASKED) == "1":
        return False
    try:
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()  # a background job cannot ask
    except OSError:
        return True


def ask_about_code(name: str, known: dict[str, str], source: str) -> None:
    """Ask a person at a terminal whether the code that `source` calls `name` may run."""
    if (code := code_named(name, known)) and _person_is_there():
        question = f"{source[0].upper()}{source[1:]} runs Python from {code}. Run it? [y/N] "
        if not sys.stderr.isatty():  # the question must be seen where the answer is typed
            with open(os.ttyname(sys.stdin.fileno()), "w") as terminal:
                terminal.write(question)
        click.echo(question, err=True, nl=False)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise AfdmError(f"{code} was not run. Read it first; {UNASKED}=1 skips the question.")


def confirm_code(name: str, known: dict[str, str], source: str) -> None:
    """Ask as `ask_about_code` does, and leave a line that names the code."""
    ask_about_code(name, known, source)
    if code := code_named(name, known):
        log.warning(f"running Python from {code}, which {source} names.")
