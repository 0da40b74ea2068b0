"""A stand-in for UHD's `MultiUSRP`. It takes UHD's own types, and misbehaves as UHD does.

Settings out of range are clipped without a word, a late start is refused, and channels that are
not started at a set time do not start at all.
"""

from collections import defaultdict
from types import SimpleNamespace
from typing import Any

import numpy as np
from uhd.types import SensorValue, TimeSpec, TuneRequest, TuneRequestPolicy, TuneResult

from gr_afdm.dsp.arrays import Array, cis, phasor
from gr_afdm.radio.emulated.ad936x import TRACKING_DEG
from gr_afdm.radio.emulated.air import Air
from gr_afdm.radio.emulated.rfnoc import Graph, RadioBlock, ReplayBlock
from gr_afdm.radio.emulated.streamers import USB_FRAMES, Metadata, RxStreamer, TxStreamer
from gr_afdm.radio.host import ONE_SESSION
from gr_afdm.radio.usrp.address import USB_FRAME_BYTES, usbfs_mb
from gr_afdm.radio.usrp.binding import Binding
from gr_afdm.settings.devices import DEVICES, End

RELEASE = Binding().release  # of the UHD that it stands for: the one that is installed
ALL = 2**64 - 1  # UHD's ALL_MBOARDS and ALL_CHANS
BOARDS_APART_HZ = 0.2  # the synthesisers of two TwinRX land so far apart; their DDCs make up for it
UNCABLED_HZ = 3.0  # between boards whose LOs are not joined. A guess: they may also hear nothing


class _Chain:
    """One direction's channels. Its methods are the device's `set_rx_…` or `set_tx_…` and so on."""

    def __init__(self, usrp: "MultiUsrp", end: End) -> None:
        self._usrp, self._end, self._front = usrp, end, usrp.air.fronts[end]
        self._count = 0
        self._values: defaultdict[str, dict[int, Any]] = defaultdict(dict)
        self.streamer: Any = None
        self._rng = np.random.default_rng(usrp.air.channel.scene.seed)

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
        self._usrp.tunings.append((self._end, chan, self._usrp.radio.command_time))
        result, is_manual = TuneResult(), tune_request.dsp_freq_policy == TuneRequestPolicy.manual
        own_hz = BOARDS_APART_HZ * (chan // 2) * bool(self._usrp.device.lo_sources)
        result.actual_rf_freq = hz + own_hz
        result.actual_dsp_freq = tune_request.dsp_freq if is_manual else own_hz
        self._values["dsp"][chan] = result.actual_dsp_freq
        return result

    def mix(self, first: int, heard: Array) -> Array:
        """Return [sample, channel] after the loops, and the boards that use another's LO."""
        if self._usrp.tracking:
            heard = heard * cis(np.radians(self._rng.normal(0, TRACKING_DEG, heard.shape[1])))
        fed = self._usrp.lo_cabled and any(self._values["export"].values())
        for chan, source in self._values["source"].items():
            if source == "external" and (hz := self._values["dsp"][chan] + UNCABLED_HZ * (not fed)):
                rate = hz / self._front.rate_hz
                heard[:, chan] *= phasor(rate, len(heard), rate * first)
        return heard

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
        """It reads the board's own synthesiser, and so cannot see a missing LO cable."""
        return SensorValue(name, chan in self._values["freq"], "locked", "unlocked")

    def get_stream(self, arg0: Any) -> Any:
        self._setting("rate", max(arg0.channels))
        usrp, channels = self._usrp, len(arg0.channels)
        if self._end == "rx":
            self.streamer = RxStreamer(usrp, channels)
        elif "replay_buffered" in arg0.args.to_string() and usrp.device.rfnoc:
            if not usrp.has_replay:
                raise RuntimeError("[multi_usrp] No Replay block found to buffer TX stream")
            self.streamer = usrp.replay = ReplayBlock(usrp, channels)
        else:
            self.streamer = TxStreamer(usrp, channels)
        return self.streamer


class MultiUsrp:
    """One device on the air.

    Clear `connected` to pull its cable, `referenced` for its 10 MHz, `lo_cabled` for the cables
    between its boards, and `has_replay` for an FPGA image without that block.
    """

    connected = referenced = lo_cabled = has_replay = True

    def __init__(self, air: Air, name: str, args: str) -> None:
        self.air, self.device = air, DEVICES[name]
        self.radio = RadioBlock(self)
        self.replay: ReplayBlock | None = None
        self.tunings: list[tuple[End, int, int | None]] = []
        self._sources, self._zero = {"clock": "internal", "time": "internal"}, 0
        self.arguments = arguments = dict(pair.split("=") for pair in args.split(","))
        if arguments["type"] != self.device.uhd_type:
            raise LookupError(f"No devices found for {args}")
        self.tracking = {"dc", "iq"} if self.device.tracks_offsets else set()
        if not self.device.rfnoc:
            keys = "num_recv_frames", "num_send_frames"
            air.usb_bytes += USB_FRAME_BYTES * sum(int(arguments.get(k, USB_FRAMES)) for k in keys)
            if air.usb_bytes > usbfs_mb() * 2**20:
                raise RuntimeError("usb rx6 submit failed: LIBUSB_ERROR_NO_MEM")
        wanted, (low, high) = float(arguments["master_clock_rate"]), self.device.clock_range_hz
        clocks = self.device.clocks_hz or [min(max(wanted, low), high)]
        self._clock_hz = min(clocks, key=lambda hz: abs(hz - wanted))
        self.chains = {"tx": _Chain(self, "tx"), "rx": _Chain(self, "rx")}
        self._gpio_sources = ["PS"] * self.device.gpio_pins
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

    def time_of(self, sample: int, later: float = 0.0) -> TimeSpec:
        """Return a sample's time, or that of the last tick within a share of a sample `later`."""
        ticks = round(self._clock_hz / self.air.rate_hz)
        return TimeSpec.from_ticks(
            (sample - self._zero) * ticks + int(later * ticks), self._clock_hz
        )

    def set_rx_dc_offset(self, enb: bool, chan: int = 0) -> None:
        (self.tracking.add if enb else self.tracking.discard)("dc")

    def set_rx_iq_balance(self, enb: bool, chan: int = 0) -> None:
        (self.tracking.add if enb else self.tracking.discard)("iq")

    def get_mb_controller(self, mboard: int = 0) -> Any:
        return SimpleNamespace(get_timekeeper=lambda _index: self.radio)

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
        self._zero = self.air.time() - arg0.to_ticks(self.air.rate_hz)

    def get_time_synchronized(self) -> bool:
        return True

    def get_time_now(self, mboard: int = 0) -> TimeSpec:
        self.radio.wait_for_queue()
        return self.time_of(self.connected_air().time())

    def set_command_time(self, time_spec: TimeSpec, mboard: int = ALL) -> None:
        self.radio.command_time = self.sample_of(time_spec)

    def clear_command_time(self, mboard: int = ALL) -> None:
        self.radio.command_time = None

    def get_gpio_src_banks(self, mboard: int = 0) -> list[str]:
        return [self.device.gpio_bank]

    def get_gpio_src(self, bank: str, mboard: int = 0) -> list[str]:
        return self._gpio_sources

    def set_gpio_src(self, bank: str, src: list[str], mboard: int = 0) -> None:
        self._gpio_sources = src

    def set_gpio_attr(
        self, bank: str, attr: str, value: int, mask: int = 2**32 - 1, mboard: int = 0
    ) -> None:
        if bank != self.device.gpio_bank:
            raise RuntimeError(f"Could not match GPIO bank {bank}")
        ours = (pin for pin, src in enumerate(self._gpio_sources) if src == self.device.gpio_source)
        self.radio.write(attr, value, mask, sum(1 << pin for pin in ours))


def binding(air: Air, name: str) -> Binding:
    """Return what makes the USRP driver use a stand-in for the device of that name."""
    sessions: dict[str, MultiUsrp] = {}

    def device(arguments: str) -> MultiUsrp:
        sessions[arguments] = MultiUsrp(air, name, arguments)
        return sessions[arguments]

    def graph(arguments: str) -> Graph:
        if RELEASE < ONE_SESSION:  # a second session finds the device claimed
            raise LookupError(f"No devices found for {arguments}")
        return Graph(sessions[arguments])

    return Binding(RELEASE, device, graph, lambda block: block, Metadata, Metadata)
