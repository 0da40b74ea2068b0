"""One USRP: setting it up and reading it back, receiving, and choosing how it transmits."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError, log
from gr_afdm.radio.interface import confirm, first_line
from gr_afdm.radio.usrp import replay
from gr_afdm.radio.usrp.address import device_arguments
from gr_afdm.radio.usrp.binding import AHEAD_S, PIECE_S, SILENT_S, Binding, Clock, Code, uhd
from gr_afdm.radio.usrp.sender import Sender
from gr_afdm.radio.usrp.switcher import Switcher
from gr_afdm.settings.devices import DEVICES, End, Port
from gr_afdm.settings.profile import Profile

LOCK_S = 3.0  # the longest wait for a reference or an oscillator to lock
CHECK_EVERY_S = 1.0  # that a device which loops by itself is still there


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
        self._frame, self._check_at = profile.frame_samples, 0.0
        self._source: Sender | replay.Replay | None = None
        self._switcher: Switcher | None = None
        arguments = device_arguments(address, port, self._rate, len(self._channels[ends[0]]))
        loops = self._device.rfnoc and "tx" in ends
        try:
            self._usrp = self._binding.device(arguments)
            self._graph: Any = self._binding.graph(arguments) if loops else None
        except (RuntimeError, LookupError, OSError) as error:
            remedy = (
                "Its firmware and this UHD are of different versions: see docs/install.md"
                if "compat" in str(error).lower()
                else "Check its power, cable and address, and that no other program has it. "
                "`gr-afdm doctor` checks this computer"
            )
            raise AfdmError(
                f"cannot reach a {port.device} at {address} ({first_line(error)}). {remedy}."
            ) from None
        with self._talking("refused a setting"):
            switched = "tx" in ends and profile.radio.switch
            # `MultiUSRP` asks the radio block for the time, and so waits behind timed commands.
            board = self._graph.get_mb_controller() if switched and self._graph else None
            self._clock = Clock(board.get_timekeeper(0) if board else self._usrp, self._rate)
            self._set_clocks(port)
            for end in ends:
                self._set_up(end)
            # Streamers come before tuning: making one can disturb a B210's DC correction. An RFNoC
            # device has two kinds for sending, and what is sent decides between them.
            self._streamers = {
                end: self._streamer(end) for end in ends if end == "rx" or not self._graph
            }
            self._usrp.set_time_unknown_pps(uhd.types.TimeSpec(0.0))
            if not self._usrp.get_time_synchronized():
                raise AfdmError("the boards' times differ. Give all one PPS, and set time_source.")
            for end in ends:
                self._tune(end)
            for end in ends:
                self._verify(end)
            if switched:
                self._switcher = Switcher(self._usrp, self._clock, profile, self.counts)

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

    def _set_up(self, end: End) -> None:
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

    def _streamer(self, end: End, more: str = "") -> Any:
        arguments = uhd.usrp.StreamArgs("fc32", "sc16")
        arguments.channels, arguments.args = self._channels[end], more
        return self._call(end, "get_{}_stream", arguments)

    def _tune(self, end: End) -> None:
        """Tune at one instant where the device can, so that phases repeat from run to run."""
        port = self._ports[end]
        request = uhd.types.TuneRequest(self._wave.carrier_hz, port.lo_offset_hz)
        # First untimed, so that the timed pass has few registers left to queue.
        results = [self._call(end, "set_{}_freq", request, n) for n in self._channels[end]]
        if port.share_lo:  # or each board's DDC would make up for an LO of its own, which is unused
            request.rf_freq_policy = request.dsp_freq_policy = uhd.types.TuneRequestPolicy.manual
            request.rf_freq, request.dsp_freq = (
                results[0].actual_rf_freq,
                results[0].actual_dsp_freq,
            )
        if self._device.timed_tuning:
            self._usrp.set_command_time(self._clock.spec(self._clock.soon()))
            try:
                for channel in self._channels[end]:
                    self._call(end, "set_{}_freq", request, channel)
            finally:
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
                    f"has no lock on {name} oscillator. Check its reference.",
                )

    def _channels_of(self, antennas: Array) -> Array:
        """Return what the channels send. Behind a switch, one antenna sends at a time."""
        return antennas.sum(axis=0, keepdims=True) if self._switcher else antennas

    def _start(self, source: Sender | replay.Replay) -> None:
        if source is self._source:
            return
        self._source, origin = source, self._clock.soon()
        if self._switcher:
            self._switcher.start(origin)
        source.start(origin)

    def _sender(self) -> Sender:
        """Return the one that is running, or a new one to fill and start."""
        if isinstance(self._source, Sender):
            return self._source
        streamer = self._streamers.get("tx") or self._streamer("tx")
        return Sender(streamer, self._binding, self._clock, self._frame, self.counts)

    def _replay_streamer(self) -> Any:
        try:
            return self._streamer("tx", replay.STREAMER)
        except RuntimeError as error:
            log.warning(
                f"the USRP cannot loop the pilot itself ({first_line(error)}), so the host sends "
                "it, and must never pause. Load UHD's default FPGA image."
            )
            return None

    def transmit(self, frame: Array) -> None:
        frame = self._channels_of(frame)
        with self._talking("refused to transmit"):
            if self._graph and not self._source and (streamer := self._replay_streamer()):
                self._start(replay.Replay(streamer, self._graph, self._binding, self._clock, frame))
            else:
                (sender := self._sender()).repeat(frame)
                self._start(sender)

    def send(self, samples: Array) -> bool:
        self.check()
        with self._talking("refused to transmit"):
            is_queued = (sender := self._sender()).put(self._channels_of(samples))
            self._start(sender)
        return is_queued

    def finish(self) -> bool:
        self.check()
        with self._talking("was lost"):
            return not isinstance(self._source, Sender) or self._source.finish()

    def check(self) -> None:
        for part in (self._source, self._switcher):
            if error := getattr(part, "error", None):
                raise AfdmError(self._trouble("stopped transmitting", first_line(error)))
        if isinstance(self._source, replay.Replay) and time.monotonic() > self._check_at:
            self._check_at = time.monotonic() + CHECK_EVERY_S
            with self._talking("was lost while it transmits. Switch it off"):
                self._clock.now()

    def receive(self) -> Iterator[Array | Gap]:
        """Yield views of UHD's own layout, so that transposing them does not hold up this loop."""
        streamer, metadata = self._streamers["rx"], self._binding.rx_metadata()
        shape = len(self._channels["rx"]), round(PIECE_S * self._rate)
        expected, heard = None, time.monotonic()
        try:
            with self._talking("was lost"):
                # Time counts ticks of the master clock, and a restart may fall between two samples.
                tick_hz = self._usrp.get_master_clock_rate()
                ticks = round(tick_hz / self._rate)
                streamer.issue_stream_cmd(self._clock.start_at(self._clock.soon()))
                while True:
                    count = streamer.recv(buffer := np.empty(shape, np.complex64), metadata, 0.5)
                    if metadata.error_code == Code.late:
                        self.counts["late"] += 1
                        streamer.issue_stream_cmd(self._clock.start_at(self._clock.soon()))
                    elif metadata.error_code not in (Code.none, Code.timeout):
                        self.counts["overflows"] += 1  # the next time stamp tells what it cost
                    if count:
                        first = metadata.time_spec.to_ticks(tick_hz) // ticks
                        if expected not in (None, first):
                            yield Gap(first - expected if first > expected else None)
                        astray = self._switcher and self._switcher.spoiled(first, first + count)
                        yield Gap(count) if astray else buffer[:, :count].T
                        expected, heard = first + count, time.monotonic()
                    elif time.monotonic() - heard > SILENT_S:
                        raise RuntimeError(f"no samples for {SILENT_S:g} s")
        finally:
            with suppress(RuntimeError, OSError):
                streamer.issue_stream_cmd(uhd.types.StreamCMD(uhd.types.StreamMode.stop_cont))
                for _ in range(100):  # what is still under way would open the next stream
                    if not streamer.recv(np.empty(shape, np.complex64), metadata, 0.1):
                        break

    def close(self) -> None:
        for part in filter(None, (self._source, self._switcher)):
            try:
                part.stop()
            except (RuntimeError, OSError) as error:
                if isinstance(part, replay.Replay):
                    log.warning(
                        self._trouble("may still transmit. Switch it off", first_line(error))
                    )
        with suppress(RuntimeError, OSError):
            for channel in self._channels.get("tx", ()):
                self._usrp.set_tx_gain(float(self._device.gain_db["tx"][0]), channel)
