"""Streaming to a USRP from the host, in a thread."""

import queue
import threading
import time
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.radio.usrp.binding import PIECE_S, SILENT_S, Binding, Clock, Event, uhd
from gr_afdm.system.background import take_priority

RESTART_S = 0.05  # ahead of now, after an underflow. UHD takes as long after an overflow
QUEUED_PIECES = 25  # half a second
FIRST_SAMPLES = 256  # any buffer takes them at once, so the queue can fill before the start


class Sender:
    """Sends pieces [channel, sample] from the sample `origin` on.

    After an underflow the channels are no longer aligned, so the burst starts again. It waits for a
    whole number of frames, so that the frames keep their places.
    """

    def __init__(self, streamer: Any, binding: Binding, clock: Clock, counts: Counter[str]) -> None:
        self._streamer, self._binding, self._clock = streamer, binding, clock
        self._counts = counts
        self._queue: queue.Queue[Array] = queue.Queue(QUEUED_PIECES)
        self._cycle: Array | None = None
        self._left = np.zeros((streamer.get_num_channels(), 0), np.complex64)
        self._begun, self._stop, self._ending = threading.Event(), threading.Event(), False
        self._thread: threading.Thread | None = None
        self._next = 0  # the time of the next sample to send
        self.steady_from = 0  # the time from which no sample is known to be missing
        self.error: Exception | None = None

    def start(self, origin: int) -> None:
        self._next = self.steady_from = origin
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        self._begun.wait(2)

    def repeat(self, frame: Array) -> None:
        """Go on with this frame for ever."""
        repeats = max(round(PIECE_S * self._clock.rate_hz / frame.shape[1]), 1)
        self._cycle = np.ascontiguousarray(np.tile(frame, repeats), np.complex64)

    def put(self, samples: Array) -> bool:
        """Queue a copy of a piece. Return False if no room came in a moment."""
        with suppress(queue.Full):
            self._queue.put(np.array(samples, np.complex64, order="C"), timeout=0.1)
            return True
        return False

    def finish(self) -> bool:
        """End the burst after what is queued. Return whether that has been on the air."""
        self._ending = True
        return not (self._thread and self._thread.is_alive()) and self._clock.now() >= self._next

    def stop(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join(3)

    def _has_more(self) -> bool:
        """Wait for the next samples, and return whether there are any."""
        while not (self._left.size or self._stop.is_set()):
            cycle, ending = self._cycle, self._ending  # read first: the queue was filled before
            try:
                self._left = self._queue.get(cycle is None and not ending, PIECE_S)
            except queue.Empty:
                if ending:
                    break
                self._left = self._left if cycle is None else cycle
        return bool(self._left.size) and not self._stop.is_set()

    def _run(self) -> None:
        take_priority()  # a networked USRP holds 3 ms, and another thread's turn may last as long
        try:
            while self._has_more():
                early = max(self._clock.soon(RESTART_S) - self._next, 0)
                self._next += -(-early // self._clock.frame) * self._clock.frame
                self.steady_from = self._next
                try:
                    self._burst()
                finally:
                    self._end_burst()
        except Exception as error:
            self.error = error

    def _burst(self) -> None:
        """Send from a timed start, until the samples end or the device tells of a slip."""
        metadata, accepted = uhd.types.TXMetadata(), time.monotonic()
        metadata.start_of_burst = metadata.has_time_spec = True
        metadata.time_spec = self._clock.spec(self._next)
        while self._has_more():
            some = self._left if self._begun.is_set() else self._left[:, :FIRST_SAMPLES].copy()
            if count := self._streamer.send(some, metadata, 0.5):
                metadata.start_of_burst = metadata.has_time_spec = False
                self._left = np.ascontiguousarray(self._left[:, count:])
                self._next, accepted = self._next + count, time.monotonic()
                self._begun.set()
            elif time.monotonic() - accepted > 3 * SILENT_S:
                raise RuntimeError("it takes no samples")
            if (event := self._event(0.0)) not in (None, Event.burst_ack):
                self._counts["late" if event == Event.time_error else "underflows"] += 1
                self.steady_from = self._next
                return

    def _end_burst(self) -> None:
        metadata, channels = uhd.types.TXMetadata(), len(self._left)
        metadata.end_of_burst = True
        self._streamer.send(np.zeros((channels, 1), np.complex64), metadata, 0.5)
        # Each channel acknowledges the end. What comes before that is about the old burst.
        while channels and (event := self._event(RESTART_S)) is not None:
            channels -= event == Event.burst_ack

    def _event(self, timeout: float) -> Any:
        message = self._binding.async_metadata()
        return message.event_code if self._streamer.recv_async_msg(message, timeout) else None
