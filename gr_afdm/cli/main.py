"""The `gr-afdm` command: its list of commands, and how every run ends."""

import logging
import os
import signal
import sys
from contextlib import suppress
from typing import Any, NoReturn

import click

from gr_afdm.cli import (
    calibrate,
    companion,
    doctor,
    estimate,
    profiles,
    record,
    run,
    simulate,
    stitch,
    sweep,
    transmit,
)
from gr_afdm.errors import AfdmError, log
from gr_afdm.system.tuning import BLAS_THREADS, keep_freed_memory


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="gr-afdm", prog_name="gr-afdm")
def group() -> None:
    """Sense with AFDM: arrival angle, near-field range, departure angle, delay and Doppler.

    Start with `gr-afdm simulate`. A profile or a scene is a TOML file or a shipped name.
    """


for module in (
    simulate,
    transmit,
    estimate,
    calibrate,
    stitch,
    run,
    record,
    doctor,
    profiles,
    companion,
    sweep,
):
    group.add_command(module.command)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        sys.stderr.write(f"{prefix}{record.getMessage()}\n")


class Signalled(BaseException):
    """Ctrl-C or SIGTERM. It unwinds through every `finally`, so radios and files are closed."""


def _on_signal(number: int, _frame: Any) -> None:
    for ignored in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ignored, signal.SIG_IGN)  # a second one must not cut the clean-up short
    signal.alarm(20)  # but a clean-up that hangs must end
    raise Signalled(number)


def _tune_process() -> None:
    """Make the choices that belong to a program rather than to a library."""
    for name in BLAS_THREADS:
        os.environ.setdefault(name, "1")  # the chain has threads of its own
    keep_freed_memory()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # under nohup
            signal.signal(number, _on_signal)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    log.addHandler(_Warnings())
    log.setLevel(logging.INFO)
    log.propagate = False


def _leave(status: int) -> NoReturn:
    if "gnuradio" in sys.modules:  # a block may still be working, and would abort a normal exit
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    sys.exit(status)


def _fail(message: str, status: int = 1) -> NoReturn:
    click.echo(f"Error: {' '.join(message.split())}", err=True)
    _leave(status)


def main() -> None:
    """Run a command. Whatever goes wrong ends in one line and a non-zero status."""
    _tune_process()
    try:
        with group.make_context("gr-afdm", sys.argv[1:] or ["--help"]) as context:
            group.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        sys.exit(done.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except Signalled as signalled:
        _leave(128 + signalled.args[0])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        _leave(128 + signal.SIGPIPE)
    except Exception as error:
        if os.environ.get("GR_AFDM_TRACEBACK"):
            raise
        if isinstance(error, AfdmError):
            _fail(str(error))
        if isinstance(error, MemoryError):
            _fail("out of memory. Use fewer elements, or a lower processing.frames_per_estimate.")
        if isinstance(error, OSError) and error.strerror:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # it may be the cause
            _fail(f"{error.filename or 'input or output failed'}: {error.strerror}.")
        _fail(f"{type(error).__name__}: {error}. Set GR_AFDM_TRACEBACK=1 to see where.")
