"""Stand-ins for the RFNoC blocks that the driver meets: the radio's command queue, and Replay."""

import threading
from collections import deque
from types import SimpleNamespace
from typing import Any

import numpy as np
from uhd.types import StreamCMD, TimeSpec

from gr_afdm.dsp.arrays import Array
from gr_afdm.radio.emulated.streamers import Metadata, Streamer
from gr_afdm.radio.usrp.binding import Event

WORD_SAMPLES = {"x300": 2, "n3xx": 2, "x4xx": 16}  # in a word of the memory


class RadioBlock:
    """Its commands run in order. A full queue holds the host up, and a late one runs at once."""

    def __init__(self, usrp: Any) -> None:
        self._usrp = usrp
        self.command_time: int | None = None
        self._queue: deque[int] = deque()  # when each command runs
        self._registers = {"CTRL": 2**32 - 1, "DDR": 0, "OUT": 0}  # as another program left them
        self._writer: int | None = None
        self.most_queued = 0

    @property
    def busy_until(self) -> int:
        """The time at which a command that is queued now would run."""
        return self._queue[-1] if self._queue else 0

    def wait_for_queue(self) -> None:
        if self._queue:
            self._usrp.air.wait_until(self._queue[-1])

    def write(self, register: str, value: int, mask: int, own_pins: int) -> None:
        """Queue a write to the GPIO, of which this block drives `own_pins`."""
        air, queue, registers = self._usrp.connected_air(), self._queue, self._registers
        now = air.time() if air.paced else air.now
        while queue and queue[0] <= now:
            queue.popleft()
        self.most_queued = max(self.most_queued, len(queue) + 1)
        if len(queue) >= self._usrp.device.queue:
            air.wait_until(now := queue.popleft())
        queue.append(max(self.command_time or 0, now, queue[-1] if queue else 0))
        registers[register] = registers[register] & ~mask | value & mask
        if air.switch:
            driven = own_pins & registers["DDR"] & ~registers["CTRL"]
            air.switch.set(queue[-1], registers["OUT"] & driven)
        self._writer = None if self.command_time is None else threading.get_ident()
        if self._writer is None:
            air.set_state(switched_to=None)

    def get_time_now(self) -> TimeSpec:
        """The timekeeper's, which passes the queue by."""
        air = self._usrp.connected_air()
        now = air.time()
        # Not before: or a driver that looks whether it was in time would find the commands run.
        if self._writer == threading.get_ident():
            air.set_state(switched_to=self._queue[-1])
        return self._usrp.time_of(now)


class ReplayBlock(Streamer):
    """The block, and the streamer `replay_buffered` that fills it."""

    def __init__(self, usrp: Any, channels: int) -> None:
        super().__init__(usrp, channels)
        self._recorded: Array | None = None
        self._starts: dict[int, int] = {}
        self._played_to = 0
        self.events: deque[Any] = deque()

    def send(self, np_array: Array, metadata: Any, timeout: float = 0.1) -> int:
        self._check(np_array)
        if np_array.shape[1] % WORD_SAMPLES[self._usrp.device.uhd_type]:
            raise RuntimeError("Number of samples for send() call must be a multiple of a word")
        self._recorded = np.clip(np_array.view(np.float32), -1, 1).view(np.complex64)
        now, is_timed = self._usrp.air.time(), metadata.has_time_spec
        first = self._usrp.sample_of(metadata.time_spec) if is_timed else now
        self._played_to = max(first, now) + np_array.shape[1]
        return int(np_array.shape[1])

    def get_play_async_metadata(self, timeout: float = 0.1) -> Metadata | None:
        return Metadata(event_code=self.events.popleft()) if self.events else None

    def issue_stream_cmd(self, arg0: StreamCMD, arg1: int) -> None:
        if self._recorded is None or arg0.stream_now:
            raise RuntimeError("the ports would play nothing, or not start at once")
        self._starts[arg1] = self._usrp.sample_of(arg0.time_spec)
        if self._starts[arg1] < max(self._played_to, self._usrp.air.time()):
            self.events.append(Event.time_error)
        elif len(self._starts) == self._channels and len(set(self._starts.values())) == 1:
            self._usrp.connected_air().repeat(self._recorded, self._starts[arg1])

    def stop(self, arg0: int) -> None:
        self._starts.pop(arg0, None)
        if not self._starts:
            self._usrp.connected_air().repeat(None)


class Graph:
    """A new session resets all blocks (`_flush_and_reset_mboard`), which ends a loop."""

    def __init__(self, usrp: Any) -> None:
        self._usrp = usrp
        usrp.air.repeat(None)

    def enumerate_active_connections(self) -> list[Any]:
        ports = range(self._usrp.replay.get_num_channels() if self._usrp.replay else 0)
        blocks = ("0/DDC#0", "0/Replay#0")
        return [SimpleNamespace(src_blockid=name, src_port=n) for name in blocks for n in ports]

    def get_block(self, arg0: Any) -> Any:
        return self._usrp.replay
