"""Looping a frame from an RFNoC device's own memory, so that no pause of the host interrupts it.

UHD's streamer `replay_buffered` routes the samples through the Replay block, but plays each piece
once. It leaves the block set to that piece, so one more command loops it.
"""

import math
from collections import Counter
from contextlib import ExitStack
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.radio.usrp.binding import PIECE_S, Binding, Clock, Event, uhd

STREAMER = "streamer=replay_buffered"
WORD_SAMPLES = 16  # a piece must fill whole words of the memory, which have up to 64 bytes


class Replay:
    """Loads a frame [channel, sample] through a streamer of that kind. It is heard once."""

    def __init__(
        self,
        streamer: Any,
        graph: Any,
        binding: Binding,
        clock: Clock,
        counts: Counter[str],
        frame: Array,
    ) -> None:
        self._streamer, self._clock = streamer, clock  # the route lasts as long as the streamer
        self._counts = counts
        self._ports = [
            (binding.replay(graph.get_block(uhd.rfnoc.BlockID(edge.src_blockid))), edge.src_port)
            for edge in graph.enumerate_active_connections()
            if "Replay" in edge.src_blockid
        ]
        if len(self._ports) != len(frame):
            raise RuntimeError(f"{len(self._ports)} Replay ports feed {len(frame)} channels")
        whole = WORD_SAMPLES // math.gcd(frame.shape[1], WORD_SAMPLES)
        repeats = whole * math.ceil(PIECE_S * clock.rate_hz / frame.shape[1] / whole)
        samples = np.ascontiguousarray(np.tile(frame, repeats), np.complex64)
        metadata, first = uhd.types.TXMetadata(), clock.next_frame()
        metadata.start_of_burst = metadata.end_of_burst = metadata.has_time_spec = True
        metadata.time_spec = clock.spec(first)
        if streamer.send(samples, metadata, 2.0) < samples.shape[1]:
            raise RuntimeError("its memory did not take the frame")
        # Plays run in order, so a loop that was due before this one had ended would be late.
        self.steady_from = first + samples.shape[1] + clock.frame

    def start(self, origin: int) -> None:
        self.steady_from = origin
        for block, port in self._ports:
            block.issue_stream_cmd(self._clock.start_at(origin), port)

    def _slips(self) -> set[str]:
        events = [
            message.event_code
            for block, _ in self._ports
            for message in iter(lambda block=block: block.get_play_async_metadata(0.0), None)  # type: ignore[misc]
        ]
        return {
            "late" if event == Event.time_error else "underflows"
            for event in events
            if event != Event.burst_ack
        }

    def watch(self) -> None:
        """Count a slip, after which the channels are out of step, and start again on a frame."""
        if slips := self._slips():
            self._counts.update(slips)
            self.stop()
            self.start(self._clock.next_frame(self.steady_from))
            self._slips()  # those of the old loop

    def stop(self) -> None:
        with ExitStack() as stack:  # each is tried, whatever becomes of the others
            for block, port in self._ports:
                stack.callback(block.stop, port)
