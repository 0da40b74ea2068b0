"""USRPs, through UHD's Python interface."""

import os
import re
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError
from gr_afdm.radio.interface import confirm, first_line
from gr_afdm.settings.devices import DEVICES, End, Port
from gr_afdm.settings.profile import Profile

os.environ.setdefault("UHD_LOG_FASTPATH_DISABLE", "1")  # we count its O, U and L instead
os.environ.setdefault("UHD_LOG_CONSOLE_LEVEL", "warning")
try:
    import uhd
    from uhd.types import RXMetadataErrorCode as Code
    from uhd.types import StreamCMD, StreamMode, TimeSpec
    from uhd.types import TXMetadataEventCode as Event
except ImportError as error:
    raise AfdmError(
        f"USRPs need UHD's Python module, which does not import ({first_line(error)}). Use "
        "scripts/run, or `apt install python3-uhd` and an environment with --system-site-packages."
    ) from None

# The times in this module are generous choices. None was measured on a real device.
AHEAD_S = 0.2  # how far ahead timed commands are placed
LOCK_S = 3.0  # the longest wait for a reference or an oscillator to lock
PIECE_S = 0.02  # sent or received per call; long, so that Python's pauses do not starve the link
SILENT_S = 3.0  # without samples, after which the link counts as lost


class Binding(NamedTuple):
    """What only a real device can make or fill. The stand-in brings its own."""

    device: Callable[[str], Any] = uhd.usrp.MultiUSRP
    rx_metadata: Callable[[], Any] = uhd.types.RXMetadata
    async_metadata: Callable[[], Any] = uhd.types.TXAsyncMetadata


def device_arguments(address: str, port: Port, rate_hz: float) -> str:
    """Return UHD's arguments for one particular device. With none named, UHD would pick any."""
    address = address.strip()
    if re.fullmatch(r"\d+(\.\d+){3}", address):
        address = f"addr={address}"
    if not re.search(r"(^|,)\s*(addr|mgmt_addr|serial|name|resource)\d*=[^,\s]", address):
        raise AfdmError(
            f"the address {address!r} names no USRP. Give addr=IP or serial=NUMBER; there is no "
            "default and no discovery."
        )
    more = {"type": DEVICES[port.device].uhd_type, "master_clock_rate": port.clock_hz(rate_hz)}
    return ",".join([address, *(f"{k}={v}" for k, v in more.items() if f"{k}=" not in address)])


class Usrp:
    """One USRP, at either end or both."""

    def __init__(
        self, profile: Profile, address: str, ends: list[End], binding: Binding | None = None
    ) -> None:
        assert profile.radio is not None
        self.counts: Counter[str] = Counter()
        self._address, self._binding = address, binding or Binding()
        self._wave, self._rate = profile.waveform, profile.waveform.sample_rate_hz
        self._ports: dict[End, Port] = {end: getattr(profile.radio, end) for end in ends}
        self._channels = {end: list(range(profile.channels(end))) for end in ends}
        port = self._ports[ends[0]]
        self._device = DEVICES[port.device]
        self._sender: threading.Thread | None = None
        self._begun, self._stop, self._failure = threading.Event(), threading.Event(), ""
        arguments = device_arguments(address, port, self._rate)
        try:
            self._usrp = self._binding.device(arguments)
        except (RuntimeError, LookupError, OSError) as error:
            raise AfdmError(
                f"cannot reach a {port.device} at {address} ({first_line(error)}). Check its "
                "power, cable and address, that no other program has it, and that "
                "uhd_images_downloader has been run."
            ) from None
        with self._talking("refused a setting"):
            self._set_clocks(port)
            # Streamers come before tuning: making one can disturb a B210's DC correction.
            self._streamers = {end: self._set_up(end) for end in ends}
            self._usrp.set_time_unknown_pps(TimeSpec(0.0))
            if not self._usrp.get_time_synchronized():
                raise AfdmError("the boards' times differ. Give all one PPS, and set time_source.")
            self._tune()
            for end in ends:
                self._verify(end)

    @contextmanager
    def _talking(self, fault: str) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, LookupError, ValueError, OSError) as error:
            raise AfdmError(self._trouble(fault, first_line(error))) from None

    def _trouble(self, fault: str, cause: str) -> str:
        return f"the USRP at {self._address} {fault} ({cause}). Check its cables and the profile."

    def _call(self, end: End, name: str, *arguments: Any) -> Any:
        """Call a method that both ends have: "set_{}_gain" is set_tx_gain or set_rx_gain."""
        return getattr(self._usrp, name.format(end))(*arguments)

    def _await(self, locked: Callable[[], bool], fault: str) -> None:
        deadline = time.monotonic() + LOCK_S
        while not locked():
            if time.monotonic() > deadline:
                raise AfdmError(f"the USRP at {self._address} {fault}")
            time.sleep(0.02)

    def _set_clocks(self, port: Port) -> None:
        usrp = self._usrp
        usrp.set_clock_source(port.clock_source)
        usrp.set_time_source(port.time_source)
        for board in range(usrp.get_num_mboards()):
            confirm("clock_source", port.clock_source, usrp.get_clock_source(board))
            confirm("time_source", port.time_source, usrp.get_time_source(board))
            confirm(
                "its master clock",
                port.clock_hz(self._rate) or 0,
                usrp.get_master_clock_rate(board),
                1,
            )
            if port.clock_source != "internal" and "ref_locked" in usrp.get_mboard_sensor_names(
                board
            ):
                self._await(
                    lambda board=board: usrp.get_mboard_sensor("ref_locked", board).to_bool(),  # type: ignore[misc]
                    f"does not lock to its {port.clock_source} reference. Check the 10 MHz cable.",
                )

    def _antenna(self, end: End, channel: int) -> str:
        usual = self._device.rx_antennas if end == "rx" else (self._device.tx_antenna,)
        return self._ports[end].antenna or usual[channel % len(usual)]

    def _set_up(self, end: End) -> Any:
        port, channels = self._ports[end], self._channels[end]
        subdevs = " ".join(self._device.subdevs[end].split()[: len(channels)])
        self._call(end, "set_{}_subdev_spec", uhd.usrp.SubdevSpec(subdevs))
        for channel in channels:
            gain_db = port.gain_db if end == "rx" else self._device.gain_db["tx"][0]
            self._call(end, "set_{}_gain", float(gain_db), channel)
            self._call(end, "set_{}_rate", self._rate, channel)
            self._call(end, "set_{}_antenna", self._antenna(end, channel), channel)
            if port.share_lo:
                self._usrp.set_rx_lo_source(self._device.lo_sources[channel], "all", channel)
        if port.share_lo and len(channels) > 2:
            self._usrp.set_rx_lo_export_enabled(True, "all", 0)
        arguments = uhd.usrp.StreamArgs("fc32", "sc16")
        arguments.channels = channels
        return self._call(end, "get_{}_stream", arguments)

    def _soon(self) -> Any:
        """Return a time just ahead that falls on a sample."""
        ticks = self._usrp.get_time_now().to_ticks(self._rate) + round(AHEAD_S * self._rate)
        return TimeSpec.from_ticks(ticks, self._rate)

    def _tune(self) -> None:
        """Tune at one instant where the device can, so that phases repeat from run to run."""
        for end, port in self._ports.items():
            request = uhd.types.TuneRequest(self._wave.carrier_hz, port.lo_offset_hz)
            # First untimed, so that the timed pass has few registers left to queue.
            for timed in (False, True)[: 1 + self._device.timed_tuning]:
                if timed:
                    self._usrp.set_command_time(self._soon())
                try:
                    for channel in self._channels[end]:
                        self._call(end, "set_{}_freq", request, channel)
                finally:
                    if timed:
                        self._usrp.clear_command_time()
                        time.sleep(AHEAD_S)

    def _verify(self, end: End) -> None:
        port = self._ports[end]
        for channel in self._channels[end]:
            # Allowed: 1 ppm of rate, 100 Hz of carrier, and half of a 1 dB step of gain.
            name = f"{end} channel {channel}'s"
            confirm(
                f"{name} rate",
                self._rate,
                self._call(end, "get_{}_rate", channel),
                1e-6 * self._rate,
            )
            confirm(
                f"{name} frequency",
                self._wave.carrier_hz,
                self._call(end, "get_{}_freq", channel),
                100,
            )
            confirm(
                f"{name} antenna",
                self._antenna(end, channel),
                self._call(end, "get_{}_antenna", channel),
            )
            self._call(
                end, "set_{}_gain", port.gain_db, channel
            )  # its range may depend on the band
            confirm(f"{name} gain", port.gain_db, self._call(end, "get_{}_gain", channel), 0.51)
            if port.share_lo:
                source = self._usrp.get_rx_lo_source("all", channel)
                confirm(f"{name} LO source", self._device.lo_sources[channel], source)
            if "lo_locked" in self._call(end, "get_{}_sensor_names", channel):
                self._await(
                    lambda c=channel: self._call(end, "get_{}_sensor", "lo_locked", c).to_bool(),  # type: ignore[misc]
                    f"has no lock on {name} oscillator. Check its reference and LO cables.",
                )

    def transmit(self, frame: Array) -> None:
        repeats = max(round(PIECE_S * self._rate / frame.shape[1]), 1)
        samples = np.ascontiguousarray(np.tile(frame, repeats), np.complex64)
        self._sender = threading.Thread(target=self._send, args=(samples,), daemon=True)
        self._sender.start()
        self._begun.wait(2)

    def _send(self, samples: Array) -> None:
        streamer = self._streamers["tx"]
        try:
            while not self._stop.is_set():
                metadata = uhd.types.TXMetadata()
                metadata.start_of_burst = metadata.has_time_spec = True
                metadata.time_spec = self._soon()
                try:
                    self._burst(streamer, samples, metadata)
                finally:
                    metadata.start_of_burst = metadata.has_time_spec = False
                    metadata.end_of_burst = True
                    streamer.send(np.zeros((len(samples), 1), np.complex64), metadata, 0.5)
                self._slipped(streamer, 0.1)  # what the ended burst still has to say
        except Exception as error:
            self._failure = self._trouble("stopped transmitting", first_line(error))

    def _burst(self, streamer: Any, samples: Array, metadata: Any) -> None:
        """Send until stopped, or until a slip: the channels then need a new timed start."""
        left, accepted = samples, time.monotonic()
        while not self._stop.is_set() and not self._slipped(streamer, 0.0):
            if count := streamer.send(left, metadata, 0.5):
                metadata.start_of_burst = metadata.has_time_spec = False
                left = np.ascontiguousarray(left[:, count:]) if count < left.shape[1] else samples
                accepted = time.monotonic()
                self._begun.set()
            elif time.monotonic() - accepted > 3 * SILENT_S:
                raise RuntimeError("it takes no samples")

    def _slipped(self, streamer: Any, timeout: float) -> bool:
        message, slips = self._binding.async_metadata(), set()
        while streamer.recv_async_msg(message, timeout):
            if message.event_code != Event.burst_ack:
                slips.add("late" if message.event_code == Event.time_error else "underflows")
        self.counts.update(slips)
        return bool(slips)

    def check(self) -> None:
        if self._failure:
            raise AfdmError(self._failure)

    def _start(self, streamer: Any) -> None:
        command = StreamCMD(StreamMode.start_cont)
        command.stream_now, command.time_spec = False, self._soon()  # or channels start apart
        streamer.issue_stream_cmd(command)

    def receive(self) -> Iterator[Array | Gap]:
        streamer, metadata = self._streamers["rx"], self._binding.rx_metadata()
        buffer = np.empty((len(self._channels["rx"]), round(PIECE_S * self._rate)), np.complex64)
        expected, heard = None, time.monotonic()
        try:
            with self._talking("was lost"):
                self._start(streamer)
                while True:
                    count = streamer.recv(buffer, metadata, 0.5)
                    if metadata.error_code == Code.late:
                        self.counts["late"] += 1
                        self._start(streamer)
                    elif metadata.error_code not in (Code.none, Code.timeout):
                        self.counts["overflows"] += 1  # the next time stamp tells what it cost
                    if count:
                        first = metadata.time_spec.to_ticks(self._rate)
                        if expected is not None and abs(first - expected) > 0:
                            yield Gap(first - expected if first > expected else None)
                        yield buffer[:, :count].T.copy()
                        expected, heard = first + count, time.monotonic()
                    elif time.monotonic() - heard > SILENT_S:
                        raise RuntimeError(f"no samples for {SILENT_S:g} s")
        finally:
            with suppress(RuntimeError, OSError):
                streamer.issue_stream_cmd(StreamCMD(StreamMode.stop_cont))
                for _ in range(100):  # what is still under way would open the next stream
                    if not streamer.recv(buffer, metadata, 0.1):
                        break

    def close(self) -> None:
        self._stop.set()
        if self._sender:
            self._sender.join(3)
        with suppress(RuntimeError, OSError):
            for channel in self._channels.get("tx", ()):
                self._usrp.set_tx_gain(float(self._device.gain_db["tx"][0]), channel)
