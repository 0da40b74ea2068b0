"""Receiving from a USRP: a timed start, and pieces that each know their time."""

import time
from collections import Counter
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.radio.usrp.binding import PIECE_S, SILENT_S, Binding, Clock, Code, uhd

MOST_DRAINED = 100  # pieces: two seconds, which no buffer holds


class Listener:
    """Starts a streamer on a frame. `earliest` gives the first sample that it may ask for.

    UHD recovers from an overflow by itself, but at any tick of the master clock. That moves every
    delay by a part of a sample, so an `exact` listener starts again on a frame.
    """

    def __init__(
        self,
        streamer: Any,
        binding: Binding,
        clock: Clock,
        counts: Counter[str],
        earliest: Callable[[], AbstractContextManager[int]],
    ) -> None:
        self._streamer, self._clock, self._counts = streamer, clock, counts
        self._metadata, self._earliest = binding.rx_metadata(), earliest
        self._shape = streamer.get_num_channels(), round(PIECE_S * clock.rate_hz)

    def _start(self) -> None:
        with self._earliest() as sample:
            self._streamer.issue_stream_cmd(self._clock.start_at(self._clock.next_frame(sample)))

    def _stop(self) -> None:
        """Stop all radios, and drop what is under way, which would open the next stream."""
        self._streamer.issue_stream_cmd(uhd.types.StreamCMD(uhd.types.StreamMode.stop_cont))
        for _ in range(MOST_DRAINED):
            self._streamer.recv(np.empty(self._shape, np.complex64), self._metadata, 0.1)
            if self._metadata.error_code == Code.timeout:
                break

    def pieces(self, tick_hz: float, exact: bool) -> Generator[tuple[int, Array], None, None]:
        """Yield each piece's first sample, and a view [sample, channel] of UHD's own layout."""
        metadata, ticks = self._metadata, round(tick_hz / self._clock.rate_hz)
        try:
            self._start()
            heard = time.monotonic()
            while True:
                buffer = np.empty(self._shape, np.complex64)
                if count := self._streamer.recv(buffer, metadata, 0.5):
                    yield metadata.time_spec.to_ticks(tick_hz) // ticks, buffer[:, :count].T
                    heard = time.monotonic()
                elif time.monotonic() - heard > SILENT_S:
                    raise RuntimeError(f"no samples for {SILENT_S:g} s")
                if metadata.error_code not in (Code.none, Code.timeout):
                    is_late = metadata.error_code == Code.late  # perhaps on some radios only
                    self._counts["late" if is_late else "overflows"] += 1
                    if is_late or exact:
                        self._stop()
                        self._start()
        finally:
            with suppress(RuntimeError, OSError):
                self._stop()
