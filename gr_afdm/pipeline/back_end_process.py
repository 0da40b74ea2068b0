"""The back end in a process of its own, so that it and the synchroniser each get a whole core.

Both take thousands of small NumPy steps an interval. As threads they mostly wait for each other at
Python's lock. `multiprocessing.Process` is no way out: it forks a process that has threads, or else
runs the caller's script again.
"""

import math
import mmap
import os
import subprocess
import sys
import traceback
import weakref
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, collected_warnings, log
from gr_afdm.estimation.interface import METHODS, Method
from gr_afdm.pipeline.back_end import BackEnd
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.tensor import symbols_shape
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.system.children import python_command
from gr_afdm.system.tuning import BLAS_THREADS, keep_freed_memory

WORTH_SAMPLES = 50e6  # on all channels: the half second of work that a process takes to start


class ProcessEnded(AfdmError):
    """The process went away without an answer."""


def make_back_end(
    profile: Profile, method: Method, targets: int | None, correct: bool, samples: float = math.inf
) -> "BackEnd | BackEndProcess":
    """Return the quicker back end for a stream of `samples`. A user's own estimator stays here."""
    if (
        profile.free_running
        and isinstance(method, str)
        and method.strip().lower() in METHODS
        and samples * profile.rx.channels >= WORTH_SAMPLES
        and hasattr(os, "memfd_create")
        and len(os.sched_getaffinity(0)) > 1
        and sys.executable
    ):
        with suppress(OSError, ProcessEnded):  # a limit on processes or files, an embedded Python
            return BackEndProcess(profile, method, targets, correct)
    return BackEnd(profile, method, targets, correct)


class BackEndProcess:
    """A `BackEnd` elsewhere. Its warnings and exceptions come out here."""

    def __init__(
        self, profile: Profile, method: Method, targets: int | None, correct: bool
    ) -> None:
        self._arguments = profile, method, targets, correct
        self._start()

    def _start(self) -> None:
        shape = symbols_shape(self._arguments[0])
        self._link, far_end = Pipe()
        with far_end, open(os.memfd_create("tensor"), "r+b") as file:
            file.truncate(8 * math.prod(shape))
            memory = file.fileno()
            self._values = _mapped(memory, shape)
            self._child = subprocess.Popen(
                python_command(f"from {__name__} import serve; serve({far_end.fileno()})"),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[far_end.fileno(), memory],
                env=os.environ | dict.fromkeys(BLAS_THREADS, "1"),
                start_new_session=True,  # Ctrl-C is for this process to handle
            )
        self._end = weakref.finalize(self, _end, self._child, self._link)
        self._ask((memory, self._arguments))

    def _ask(self, request: object) -> Any:
        try:
            self._link.send(request)
            answer, warnings = self._link.recv()
            for warning in warnings:
                log.warning(warning)
        except (EOFError, ConnectionError):
            self.close()
            raise ProcessEnded(
                f"the estimator's process ended with status {self._child.returncode}. If memory "
                "ran out, lower processing.frames_per_estimate."
            ) from None
        except BaseException:  # its answer would be taken for the next one
            self.close()
            raise
        if isinstance(answer, _Raised):
            self.close()
            raise answer.error from RuntimeError(answer.trace)
        return answer

    def report(self, header: Report, observed: Observation) -> Report:
        if not self._end.alive:  # a flowgraph that is started again
            self._start()
        self._values[...] = observed.values
        report: Report = self._ask((header, observed.stage))
        return report

    def close(self) -> None:
        self._end()


class _Raised(NamedTuple):
    error: Exception
    trace: str


def _mapped(memory: int, shape: tuple[int, ...]) -> Array:
    return np.frombuffer(mmap.mmap(memory, 0), np.complex64).reshape(shape)


def _end(child: subprocess.Popen[bytes], link: Connection) -> None:
    child.kill()
    child.wait()
    link.close()


def serve(descriptor: int) -> None:
    """Answer requests until the parent closes its end, or dies."""
    link = Connection(descriptor)
    keep_freed_memory()

    def answer(value: object) -> None:
        link.send((value, warnings))
        warnings.clear()

    with suppress(EOFError, ConnectionError), collected_warnings() as warnings:
        memory, arguments = link.recv()
        try:
            back_end = BackEnd(*arguments)
            wave, values = arguments[0].waveform, _mapped(memory, symbols_shape(arguments[0]))
            answer(None)
            while True:
                header, stage = link.recv()
                answer(back_end.report(header, Observation(wave, values, stage)))
        except Exception as error:
            answer(_Raised(error, traceback.format_exc()))
