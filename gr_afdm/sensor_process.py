"""The sensor in a process of its own, so that it and the synchroniser each get a whole core.

Both take thousands of small NumPy steps an interval. As threads they mostly wait for each other at
Python's lock. `multiprocessing` is no way out: it forks a process that has threads, or else runs
the caller's script again.
"""

import logging
import math
import mmap
import os
import pickle
import subprocess
import sys
import weakref
from contextlib import suppress
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import IO, Any

import numpy as np

from gr_afdm.allocator import keep_freed_memory
from gr_afdm.arrays import Array
from gr_afdm.background import BLAS_THREADS
from gr_afdm.errors import AfdmError, log
from gr_afdm.estimation.interface import METHODS, Method
from gr_afdm.profile import Profile
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.tensor import symbols_shape
from gr_afdm.report import Report
from gr_afdm.sensor import Sensor

WORTH_SAMPLES = 50e6  # on all channels; a shorter stream is done before a process would pay
_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def make_sensor(
    profile: Profile, method: Method, targets: int | None, correct: bool, samples: float = math.inf
) -> "Sensor | SensorProcess":
    """Return the quicker sensor for a stream of `samples`. A user's own estimator stays here."""
    if (
        profile.free_running
        and method in METHODS
        and samples * profile.rx.channels >= WORTH_SAMPLES
        and hasattr(os, "memfd_create")
        and len(os.sched_getaffinity(0)) > 1
    ):
        with suppress(OSError):  # a limit on processes or on file sizes
            return SensorProcess(profile, method, targets, correct)
    return Sensor(profile, method, targets, correct)


class SensorProcess:
    """A `Sensor` elsewhere. Its warnings and exceptions come out here."""

    def __init__(
        self, profile: Profile, method: Method, targets: int | None, correct: bool
    ) -> None:
        self._arguments = profile, method, targets, correct
        self._start()

    def _start(self) -> None:
        shape, memory = symbols_shape(self._arguments[0]), os.memfd_create("tensor")
        try:
            os.ftruncate(memory, 8 * math.prod(shape))
            self._values = _mapped(memory, shape)
            self._child = subprocess.Popen(
                [sys.executable, "-c", _SERVE, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[memory],
                env=os.environ | dict.fromkeys(BLAS_THREADS, "1"),
                start_new_session=True,  # Ctrl-C is for this process to handle
            )
        finally:
            os.close(memory)
        self._end = weakref.finalize(self, _end, self._child)
        self._ask((memory, self._arguments))

    def _ask(self, request: object) -> Any:
        assert self._child.stdin
        assert self._child.stdout
        try:
            _send(self._child.stdin, request)
            answer, records = pickle.load(self._child.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            self.close()
            raise AfdmError(
                f"the estimator's process ended with status {self._child.returncode}. If memory "
                "ran out, lower processing.frames_per_estimate."
            ) from None
        except BaseException:  # its answer would be taken for the next one
            self.close()
            raise
        for record in records:
            log.log(record.levelno, record.getMessage())
        if isinstance(answer, Exception):
            self.close()
            raise answer
        return answer

    def report(self, heading: Report, observed: Observation) -> Report:
        if not self._end.alive:  # a flowgraph that is started again
            self._start()
        self._values[...] = observed.values
        report: Report = self._ask((heading, observed.stage))
        return report

    def close(self) -> None:
        self._end()


def _mapped(memory: int, shape: tuple[int, ...]) -> Array:
    return np.frombuffer(mmap.mmap(memory, 0), np.complex64).reshape(shape)


def _send(pipe: IO[bytes], value: object) -> None:
    pipe.write(pickle.dumps(value))
    pipe.flush()


def _end(child: subprocess.Popen[bytes]) -> None:
    with suppress(BrokenPipeError), child:  # leaving closes its pipes and waits
        child.kill()


def serve() -> None:
    """Answer requests until the parent closes the pipe, or dies."""
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)
    records: SimpleQueue[logging.LogRecord] = SimpleQueue()
    log.addHandler(QueueHandler(records))
    keep_freed_memory()

    def answer(value: object) -> None:
        _send(answers, (value, [records.get() for _ in range(records.qsize())]))

    with suppress(EOFError, BrokenPipeError):
        memory, arguments = pickle.load(requests)
        try:
            sensor = Sensor(*arguments)
            wave, values = arguments[0].waveform, _mapped(memory, symbols_shape(arguments[0]))
            answer(None)
            while True:
                heading, stage = pickle.load(requests)
                answer(sensor.report(heading, Observation(wave, values, stage)))
        except Exception as error:
            answer(error)
