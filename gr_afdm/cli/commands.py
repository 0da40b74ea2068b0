"""The list of commands, and how their errors and warnings reach the user."""

import logging
import os
import signal
import sys

import click

from gr_afdm.cli import (
    calibrate,
    companion,
    dataset,
    doctor,
    estimate,
    figure,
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
    figure,
    dataset,
):
    group.add_command(module.command)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        sys.stderr.write(f"{prefix}{record.getMessage()}\n")


def _tune_process() -> None:
    """Make the choices that belong to a program rather than to a library."""
    for name in BLAS_THREADS:
        os.environ.setdefault(name, "1")  # the chain has threads of its own
    keep_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    log.addHandler(_Warnings())
    log.setLevel(logging.INFO)
    log.propagate = False


def invoke(arguments: list[str]) -> tuple[int, str]:
    """Run a command. Return its status and, if anything went wrong, what to say."""
    _tune_process()
    try:
        with group.make_context("gr-afdm", arguments or ["--help"]) as context:
            group.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        return done.exit_code, ""
    except click.ClickException as error:
        return error.exit_code, error.format_message()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE, ""
    except Exception as error:
        if os.environ.get("GR_AFDM_TRACEBACK"):
            raise
        if isinstance(error, AfdmError):
            return error.status, str(error)
        if isinstance(error, MemoryError):
            return 1, (
                "out of memory. Use fewer elements, or a lower processing.frames_per_estimate."
            )
        if isinstance(error, OSError) and error.strerror:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # it may be the cause
            return 1, (f"{error.filename or 'input or output failed'}: {error.strerror}.")
        return 1, (f"{type(error).__name__}: {error}. Set GR_AFDM_TRACEBACK=1 to see where.")
    return 0, ""
