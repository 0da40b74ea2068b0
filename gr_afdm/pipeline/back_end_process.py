"""The back end in a process of its own, so that it and the synchroniser each get a whole core.

Both take thousands of small NumPy steps an interval. As threads they mostly wait for each other at
Python's lock. `multiprocessing.Process` is no way out: it forks even a process that has threads,
or else runs the caller's script again.
"""

import gc
import math
import mmap
import os
import subprocess
import sys
import traceback
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, collected_warnings, log
from gr_afdm.estimation.interface import METHODS, Method
from gr_afdm.pipeline.back_end import BackEnd
from gr_afdm.receiver.interval import Interval
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.tensor import symbols_shape
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.system.background import cores, keep_to_one_core
from gr_afdm.system.children import Forked, can_fork, started
from gr_afdm.system.compiled import load_kernels
from gr_afdm.system.tuning import keep_freed_memory

WORTH_SAMPLES = 50e6  # on all channels: the half second of work that a process takes to start
SLOTS = 3  # intervals on their way: one in work, and two to even out the two sides' pace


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
        and cores() > 1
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
        load_kernels()  # before the fork, so that both processes share them
        self._arguments = profile, method, targets, correct
        self._start()

    def _start(self) -> None:
        shape = SLOTS, *symbols_shape(self._arguments[0])
        self._link, far_end = Pipe()
        with far_end, open(os.memfd_create("tensor"), "r+b") as file:
            file.truncate(8 * math.prod(shape))
            memory = file.fileno()
            self._values, self._slot = list(_mapped(memory, shape)), 0
            self._child = _serving(far_end.fileno(), memory)
        self._end = weakref.finalize(self, _end, self._child, self._link)
        self._send((memory, self._arguments))
        self._answer()

    def _send(self, request: object) -> None:
        with suppress(ConnectionError):  # its last answer, or the lack of one, says why
            self._link.send(request)

    def _answer(self) -> Any:
        try:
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

    def room(self) -> Array:
        """Lend the shared memory for the next interval. One that is made there needs no copy."""
        return self._values[self._slot]

    def _submit(self, header: Report, observed: Observation) -> None:
        if not self._end.alive:  # a flowgraph that is started again
            self._start()
        if observed.values is not self.room():
            self.room()[...] = observed.values
        self._send((header, observed.stage, self._slot))
        self._slot = (self._slot + 1) % SLOTS

    def report(self, header: Report, observed: Observation) -> Report:
        self._slot = 0  # which is still in the cache
        self._submit(header, observed)
        report: Report = self._answer()
        return report

    def reports(self, intervals: Iterable[Interval | None]) -> Iterator[tuple[Report, Observation]]:
        """Yield each interval's report. The next intervals are made while it is worked on.

        A None among them is a chance to pass on the reports that are ready.
        """
        waiting: deque[Observation] = deque()
        coming = iter(intervals)
        while True:
            try:
                interval = next(coming)
            except Exception as end:  # the intervals before an error still get their reports
                while waiting:
                    yield self._answer(), waiting.popleft()
                if isinstance(end, StopIteration):
                    return
                raise
            if interval:
                self._submit(interval.header, interval.observed)
                waiting.append(interval.observed)
            while len(waiting) == SLOTS or (waiting and self._link.poll()):
                yield self._answer(), waiting.popleft()

    def close(self) -> None:
        self._end()


class _Raised(NamedTuple):
    error: Exception
    trace: str


def _mapped(memory: int, shape: tuple[int, ...]) -> Array:
    return np.frombuffer(mmap.mmap(memory, 0), np.complex64).reshape(shape)


def _serving(link: int, memory: int) -> subprocess.Popen[bytes] | Forked:
    if can_fork():
        return Forked(lambda: serve(link), [link, memory])
    return started(f"from {__name__} import serve; serve({link})", [link, memory])


def _end(child: subprocess.Popen[bytes] | Forked, link: Connection) -> None:
    child.kill()
    child.wait()
    link.close()


def serve(descriptor: int) -> None:
    """Answer requests until the parent closes its end, or dies."""
    link = Connection(descriptor)
    keep_freed_memory()
    if cores() <= 2:  # the synchroniser has the other
        keep_to_one_core()
    log.filters.clear()  # a forked parent's would take the warnings

    def answer(value: object) -> None:
        link.send((value, warnings))
        warnings.clear()

    with suppress(EOFError, ConnectionError), collected_warnings() as warnings:
        memory, arguments = link.recv()
        try:
            back_end = BackEnd(*arguments)
            wave, shape = arguments[0].waveform, (SLOTS, *symbols_shape(arguments[0]))
            values = _mapped(memory, shape)
            gc.freeze()  # so that a collection has next to nothing to look at
            answer(None)
            while True:
                header, stage, slot = link.recv()
                answer(back_end.report(header, Observation(wave, values[slot], stage)))
        except Exception as error:
            answer(_Raised(error, traceback.format_exc()))
