"""A stand-in for UHD's `MultiUSRP`. It takes UHD's own types, and misbehaves as UHD does.

Settings out of range are clipped without a word, a late start is refused, and channels that are
not started at a set time do not start at all.
"""

import time
from collections import defaultdict, deque
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from uhd.types import RXMetadataErrorCode as Code
from uhd.types import SensorValue, StreamCMD, TimeSpec, TuneRequest, TuneResult
from uhd.types import TXMetadataEventCode as Event

from gr_afdm.dsp.arrays import Array
from gr_afdm.radio.emulated.air import Air
from gr_afdm.radio.usrp import Binding
from gr_afdm.settings.devices import DEVICES, End

ALL = 2**64 - 1  # UHD's ALL_MBOARDS and ALL_CHANS


@dataclass
class Metadata:
    """For `RXMetadata` and `TXAsyncMetadata`, which Python cannot fill."""

    error_code: Any = Code.none
    event_code: Any = Event.burst_ack
    time_spec: Any = field(default_factory=lambda: TimeSpec(0.0))


class RxStreamer:
    def __init__(self, usrp: "MultiUsrp", channels: int) -> None:
        self._usrp, self._channels = usrp, channels
        self._at: int | None = None
        self._errors: deque[Any] = deque()

    def issue_stream_cmd(self, arg0: StreamCMD) -> None:
        air = self._usrp.connected_air()
        # The bindings hide a command's mode, but only a start has a reason to be timed.
        if arg0.stream_now and self._at is None and air.listening is False and self._channels > 1:
            raise RuntimeError("stream now on multiple channels will fail to time align")
        self._at = None if arg0.stream_now else self._usrp.sample_of(arg0.time_spec)
        if self._at is not None and self._at < air.now:
            self._at = None
            self._errors.append(Code.late)
        air.set_state(listening=self._at is not None, now=max(self._at or 0, air.now))

    def recv(self, np_array: Array, metadata: Metadata, timeout: float = 0.1) -> int:
        air = self._usrp.air
        if np_array.dtype != np.complex64 or np_array.shape[:-1] != (self._channels,):
            raise RuntimeError("the array does not match the streamer's channels and format")
        if self._errors or self._at is None or not self._usrp.connected:
            metadata.error_code = self._errors.popleft() if self._errors else Code.timeout
            time.sleep(min(timeout, 0.05))
            return 0
        count, lost = air.until_loss(self._at, np_array.shape[1])
        if count:
            np_array[:, :count] = air.hear(self._at, count, 12).T
        metadata.error_code, metadata.time_spec = Code.none, self._usrp.time_of(self._at)
        self._at += count + lost
        self._errors.extend([Code.overflow] * bool(lost))
        return count


class TxStreamer:
    def __init__(self, usrp: "MultiUsrp", channels: int) -> None:
        self._usrp, self._channels = usrp, channels
        self.events: deque[Any] = deque()

    def send(self, np_array: Array, metadata: Any, timeout: float = 0.1) -> int:
        air = self._usrp.connected_air()
        if np_array.dtype != np.complex64 or np_array.shape[:-1] != (self._channels,):
            raise RuntimeError("the array does not match the streamer's channels and format")
        if metadata.end_of_burst:
            air.set_state(sending=False)
            self.events.append(Event.burst_ack)
            return int(np_array.shape[1])
        first = self._usrp.sample_of(metadata.time_spec) if metadata.has_time_spec else None
        if first is None and not air.sending:
            raise RuntimeError("a burst without a time would not start on all channels at once")
        if first is not None and first < air.now and not air.listening:
            self.events.append(Event.time_error)
        clipped = np.clip(np_array.view(np.float32), -1, 1).view(np.complex64)
        return int(np_array.shape[1]) if air.send(clipped, first, timeout) else 0

    def recv_async_msg(self, async_metadata: Metadata, timeout: float = 0.1) -> bool:
        if self.events:
            async_metadata.event_code = self.events.popleft()
            return True
        return False


class _Chain:
    """One direction's channels. Its methods are the device's `set_rx_…` or `set_tx_…` and so on."""

    def __init__(self, usrp: "MultiUsrp", end: End) -> None:
        self._usrp, self._end, self._front = usrp, end, usrp.air.fronts[end]
        self._count = 0
        self._values: defaultdict[str, dict[int, Any]] = defaultdict(dict)
        self.streamer: Any = None

    def _setting(self, name: str, chan: int) -> dict[int, Any]:
        self._usrp.connected_air()
        if chan >= self._count:
            raise IndexError(f"multi_usrp: {self._end} channel {chan} out of range")
        return self._values[name]

    def set_subdev_spec(self, spec: Any, mboard: int = ALL) -> None:
        names = spec.to_string().split()
        if not set(names) <= set(self._usrp.device.subdevs.get(self._end, "").split()):
            raise ValueError(
                f"the {self._end} subdevice specification {' '.join(names)} is invalid"
            )
        self._count = len(names)

    def set_rate(self, rate: float, chan: int = ALL) -> None:
        clock_hz = self._usrp.get_master_clock_rate()
        self._setting("rate", chan)[chan] = self._front.rate_hz = clock_hz / max(
            round(clock_hz / rate), 1
        )

    def get_rate(self, chan: int = 0) -> float:
        return float(self._setting("rate", chan)[chan])

    def set_freq(self, tune_request: TuneRequest, chan: int = 0) -> TuneResult:
        hz = float(np.clip(tune_request.target_freq, *self._usrp.device.carrier_hz))
        self._setting("freq", chan)[chan] = self._front.carrier_hz = hz
        self._usrp.tunings.append((self._end, chan, self._usrp.command_time))
        return TuneResult()

    def get_freq(self, chan: int = 0) -> float:
        return float(self._setting("freq", chan)[chan])

    def set_gain(self, gain: float, chan: int = 0) -> None:
        taken = float(np.clip(round(2 * gain) / 2, *self._usrp.device.gain_db[self._end]))
        self._setting("gain", chan)[chan] = self._front.gains_db[chan] = taken

    def get_gain(self, chan: int = 0) -> float:
        return float(self._setting("gain", chan)[chan])

    def set_antenna(self, ant: str, chan: int = 0) -> None:
        device = self._usrp.device
        if ant not in (device.tx_antenna, *device.rx_antennas * (self._end == "rx")):
            raise ValueError(f"invalid {self._end} antenna {ant}")
        self._setting("antenna", chan)[chan] = ant

    def get_antenna(self, chan: int = 0) -> str:
        return str(self._setting("antenna", chan)[chan])

    def set_lo_source(self, src: str, name: str = "all", chan: int = 0) -> None:
        if src not in self._usrp.device.lo_sources:
            raise RuntimeError("this device does not support manual configuration of LOs")
        self._setting("source", chan)[chan] = src

    def get_lo_source(self, name: str = "all", chan: int = 0) -> str:
        return str(self._setting("source", chan).get(chan, "internal"))

    def set_lo_export_enabled(self, enb: bool, name: str = "all", chan: int = 0) -> None:
        self._setting("export", chan)[chan] = enb

    def get_sensor_names(self, chan: int = 0) -> list[str]:
        return ["lo_locked"]

    def get_sensor(self, name: str, chan: int = 0) -> SensorValue:
        fed = self.get_lo_source("all", chan) != "external" or any(self._values["export"].values())
        return SensorValue(name, fed and chan in self._values["freq"], "locked", "unlocked")

    def get_stream(self, arg0: Any) -> Any:
        self._setting("rate", max(arg0.channels))
        self.streamer = (RxStreamer if self._end == "rx" else TxStreamer)(
            self._usrp, len(arg0.channels)
        )
        return self.streamer


class MultiUsrp:
    """One device on the air. Clear `connected` to pull its cable, `referenced` for its 10 MHz."""

    def __init__(self, air: Air, name: str, args: str) -> None:
        self.air, self.device = air, DEVICES[name]
        self.connected = self.referenced = True
        self.command_time: float | None = None
        self.tunings: list[tuple[End, int, float | None]] = []
        self._sources, self._zero = {"clock": "internal", "time": "internal"}, 0
        arguments = dict(pair.split("=") for pair in args.split(","))
        if arguments["type"] != self.device.uhd_type:
            raise LookupError(f"No devices found for {args}")
        wanted, (low, high) = float(arguments["master_clock_rate"]), self.device.clock_range_hz
        clocks = self.device.clocks_hz or [min(max(wanted, low), high)]
        self._clock_hz = min(clocks, key=lambda hz: abs(hz - wanted))
        self.chains = {"tx": _Chain(self, "tx"), "rx": _Chain(self, "rx")}
        for end, chain in self.chains.items():
            for method in vars(_Chain):
                if method.startswith(("set_", "get_")):
                    setattr(self, f"{method[:4]}{end}_{method[4:]}", getattr(chain, method))

    def connected_air(self) -> Air:
        if not self.connected:
            raise RuntimeError("EnvironmentError: IOError: control operation timed out")
        return self.air

    def sample_of(self, time_spec: TimeSpec) -> int:
        return int(time_spec.to_ticks(self.air.rate_hz)) + self._zero

    def time_of(self, sample: int) -> TimeSpec:
        return TimeSpec.from_ticks(sample - self._zero, self.air.rate_hz)

    def get_num_mboards(self) -> int:
        return 1

    def get_master_clock_rate(self, mboard: int = 0) -> float:
        return self._clock_hz

    def set_clock_source(self, source: str, mboard: int = ALL) -> None:
        self._sources["clock"] = source

    def get_clock_source(self, arg0: int) -> str:
        return self._sources["clock"]

    def set_time_source(self, source: str, mboard: int = ALL) -> None:
        self._sources["time"] = source

    def get_time_source(self, arg0: int) -> str:
        return self._sources["time"]

    def get_mboard_sensor_names(self, mboard: int = 0) -> list[str]:
        return ["ref_locked"]

    def get_mboard_sensor(self, name: str, mboard: int = 0) -> SensorValue:
        return SensorValue(name, self.referenced, "locked", "unlocked")

    def set_time_unknown_pps(self, arg0: TimeSpec) -> None:
        self._zero = self.air.now - arg0.to_ticks(self.air.rate_hz)

    def get_time_synchronized(self) -> bool:
        return True

    def get_time_now(self, mboard: int = 0) -> TimeSpec:
        return self.time_of(self.connected_air().now)

    def set_command_time(self, time_spec: TimeSpec, mboard: int = ALL) -> None:
        self.command_time = time_spec.get_real_secs()

    def clear_command_time(self, mboard: int = ALL) -> None:
        self.command_time = None


def binding(air: Air, name: str) -> Binding:
    """Return what makes the USRP driver use a stand-in for the device of that name."""
    return Binding(partial(MultiUsrp, air, name), Metadata, Metadata)
