"""The back end in a process of its own, so that it and the synchroniser each get a whole core.

Both take thousands of small NumPy steps an interval. As threads they mostly wait for each other at
Python's lock.
"""

import math
import mmap
import sys
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.interface import Method, is_built_in
from gr_afdm.pipeline.back_end import TrackingBackEnd
from gr_afdm.receiver.interval import Interval
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.tensor import symbols_shape
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.system.background import cores, keep_to_one_core
from gr_afdm.system.remote import ProcessEnded, Remote, shared_file

WORTH_SAMPLES = 200e6  # on all channels: the two seconds of work that a process takes to start
SLOTS = 3  # intervals on their way: one in work, and two to even out the two sides' pace


def make_back_end(
    profile: Profile, method: Method, targets: int | None, correct: bool, samples: float = math.inf
) -> "TrackingBackEnd | BackEndProcess":
    """Return the quicker back end for a stream of `samples`. A user's own estimator stays here."""
    if (
        profile.free_running
        and profile.has_pilot
        and is_built_in(method)
        and samples * profile.rx.channels >= WORTH_SAMPLES
        and cores() > 1
        and sys.executable
    ):
        with suppress(OSError, ProcessEnded):  # a limit on processes or files, an embedded Python
            return BackEndProcess(profile, method, targets, correct)
    return TrackingBackEnd(profile, method, targets, correct)


def _slots(memory: int, profile: Profile) -> list[Array]:
    values = np.frombuffer(mmap.mmap(memory, 0), np.complex64)
    return list(values.reshape(SLOTS, *symbols_shape(profile)))


class _Served:
    """The back end, as it runs in that process."""

    def __init__(self, memory: int, profile: Profile, *options: Any) -> None:
        if cores() <= 2:  # the synchroniser has the other
            keep_to_one_core()
        self._back_end, self._wave = TrackingBackEnd(profile, *options), profile.waveform
        self._values = _slots(memory, profile)

    def report(self, header: Report, stage: Any, slot: int) -> Report:
        return self._back_end.report(header, Observation(self._wave, self._values[slot], stage))

    def close(self) -> None:
        pass


class BackEndProcess:
    """A `TrackingBackEnd` elsewhere. Its warnings and exceptions come out here."""

    def __init__(
        self, profile: Profile, method: Method, targets: int | None, correct: bool
    ) -> None:
        with shared_file(8 * SLOTS * math.prod(symbols_shape(profile))) as file:
            self._values, self._slot = _slots(file.fileno(), profile), 0
            arguments = file.fileno(), profile, method, targets, correct
            self._remote = Remote("the estimator's process", _Served, arguments, kept=arguments[:1])
        self.close = weakref.finalize(self, self._remote.close)

    def _answer(self) -> Report:
        report: Report = self._remote.answer(0)
        return report

    def room(self) -> Array:
        """Lend the shared memory for the next interval. One that is made there needs no copy."""
        return self._values[self._slot]

    def _submit(self, header: Report, observed: Observation) -> None:
        if observed.values is not self.room():
            self.room()[...] = observed.values
        self._remote.submit(0, "report", header, observed.stage, self._slot)
        self._slot = (self._slot + 1) % SLOTS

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
            while len(waiting) == SLOTS or (waiting and self._remote.has_answer(0)):
                yield self._answer(), waiting.popleft()
