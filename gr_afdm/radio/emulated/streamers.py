"""Stand-ins for UHD's streamers, with the buffers that the device and its arguments give."""

import time
from collections import deque
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from uhd.types import StreamCMD, TimeSpec

from gr_afdm.dsp.arrays import Array
from gr_afdm.radio.usrp.binding import Code, Event

# From UHD 4.3's sources. A B210's channels share the frames of one USB endpoint (b200_impl.cpp).
USB_FRAMES, USB_FRAME_SAMPLES = 16, 2040
SOCKET_BYTES = 2_500_000  # a channel's, unless it is asked for (udp_common.hpp)
# What an RFNoC device can take of a channel before flow control stops the host: `buff_size` in its
# image_core.yml.
INGRESS_SAMPLES = {"x300": 131_072, "n3xx": 65_536, "x4xx": 65_536}
RESTART_S = {False: 0.01, True: 0.05}  # after an overflow: `handle_overflow`, and RFNoC's delay


@dataclass
class Metadata:
    """For `RXMetadata` and `TXAsyncMetadata`, which Python cannot fill."""

    error_code: Any = Code.none
    event_code: Any = Event.burst_ack
    time_spec: Any = field(default_factory=lambda: TimeSpec(0.0))


class Streamer:
    def __init__(self, usrp: Any, channels: int) -> None:
        self._usrp, self._channels = usrp, channels

    def get_num_channels(self) -> int:
        return self._channels

    def _check(self, array: Array) -> None:
        if array.dtype != np.complex64 or array.shape[:-1] != (self._channels,):
            raise RuntimeError("the array does not match the streamer's channels and format")

    def _usb_room(self, key: str) -> int:
        return int(self._usrp.arguments.get(key, USB_FRAMES)) * USB_FRAME_SAMPLES // self._channels


class RxStreamer(Streamer):
    def __init__(self, usrp: Any, channels: int) -> None:
        super().__init__(usrp, channels)
        self._at: int | None = None
        self._full_at: int | None = None  # the first sample that found no room
        self._between = 0.0  # how far its times lie after the samples of the air
        self._errors: deque[Any] = deque()
        self._has_started = False
        self._astray = False  # whether some of its radios run, after a start that one has missed
        socket_room = int(usrp.arguments.get("recv_buff_size", SOCKET_BYTES)) // 4
        self.room = socket_room if usrp.device.rfnoc else self._usb_room("num_recv_frames")

    def issue_stream_cmd(self, arg0: StreamCMD) -> None:
        air = self._usrp.connected_air()
        # The bindings hide a command's mode, but only a start has a reason to be timed.
        self._has_started |= not arg0.stream_now
        if not self._has_started and self._channels > 1:
            raise RuntimeError("stream now on multiple channels will fail to time align")
        self._at = None if arg0.stream_now else self._usrp.sample_of(arg0.time_spec)
        self._astray &= self._at is not None
        if self._astray:  # those never line up with the others
            self._at = None
        elif self._at is not None and self._at < max(air.time(), self._usrp.radio.busy_until):
            self._at, self._astray = None, self._usrp.device.rfnoc and self._channels > 1
            self._errors.append(Code.late)
        self._full_at, self._between = None, 0.0
        air.set_state(listening=self._at is not None)

    def _until_overflow(self, at: int, count: int) -> tuple[int, int]:
        """Return how many of these samples the buffers kept, and how many are then lost."""
        air = self._usrp.air
        if self._full_at is None and air.time() - at > self.room:
            self._full_at = at + self.room
        if self._full_at is None or at + count < self._full_at:
            return count, 0
        full_at, self._full_at = self._full_at, None
        restart = air.time() + round(RESTART_S[self._usrp.device.rfnoc] * air.rate_hz)
        return full_at - at, restart - full_at

    def recv(self, np_array: Array, metadata: Metadata, timeout: float = 0.1) -> int:
        usrp, air = self._usrp, self._usrp.air
        self._check(np_array)
        if self._errors or self._at is None or not usrp.connected:
            metadata.error_code = self._errors.popleft() if self._errors else Code.timeout
            time.sleep(min(timeout, 0.05) * (metadata.error_code == Code.timeout))
            return 0
        until_loss = self._until_overflow if air.paced else air.until_loss
        count, lost = until_loss(self._at, np_array.shape[1])
        if count:
            mixer = partial(usrp.chains["rx"].mix, self._at)
            np_array[:, :count] = air.hear(self._at, count, 12, mixer, self._between).T
        metadata.error_code, metadata.time_spec = Code.none, usrp.time_of(self._at, self._between)
        self._at += count + lost
        if lost:  # UHD starts again at a tick of the master clock, not at a sample
            self._errors.append(Code.overflow)
            self._between = 0.5 - self._between
        return int(count)


class TxStreamer(Streamer):
    def __init__(self, usrp: Any, channels: int) -> None:
        super().__init__(usrp, channels)
        self.events: deque[Any] = deque()
        self.room = INGRESS_SAMPLES.get(usrp.device.uhd_type) or self._usb_room("num_send_frames")

    def send(self, np_array: Array, metadata: Any, timeout: float = 0.1) -> int:
        air = self._usrp.connected_air()
        self._check(np_array)
        if metadata.end_of_burst:
            air.set_state(sending=False)
            self.events.extend([Event.burst_ack] * self._channels)
            return int(np_array.shape[1])
        first = self._usrp.sample_of(metadata.time_spec) if metadata.has_time_spec else None
        if first is None and not air.sending:
            raise RuntimeError("a burst without a time would not start on all channels at once")
        if first is not None and first < air.time() and (air.paced or not air.listening):
            self.events.append(Event.time_error)
        taken = air.send(np_array, first, timeout, self.room)
        self.events.extend([Event.underflow] * self._channels * (taken is None))
        return int(np_array.shape[1] if taken is None else taken)

    def recv_async_msg(self, async_metadata: Metadata, timeout: float = 0.1) -> bool:
        if self.events:
            async_metadata.event_code = self.events.popleft()
            return True
        return False
