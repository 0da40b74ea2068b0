"""One USRP: setting it up and reading it back, receiving, and choosing how it transmits."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from typing import Any

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError, log
from gr_afdm.radio.host import ONE_SESSION, firmware_rule
from gr_afdm.radio.interface import SETTLE_S, confirm, first_line
from gr_afdm.radio.usrp import replay
from gr_afdm.radio.usrp.address import device_arguments
from gr_afdm.radio.usrp.binding import AHEAD_S, Binding, Clock, uhd
from gr_afdm.radio.usrp.listener import Listener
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
        self._is_timed, self._check_at = not profile.free_running, 0.0
        self._watching = threading.Lock()
        self._source: Sender | replay.Replay | None = None
        self._switcher: Switcher | None = None
        counts = {end: profile.channels(end) for end in ends}
        arguments = device_arguments(address, port, self._rate, counts)
        loops = self._device.rfnoc and "tx" in ends and self._binding.release >= ONE_SESSION
        try:
            self._usrp = self._binding.device(arguments)
            self._graph: Any = self._binding.graph(arguments) if loops else None
        except (RuntimeError, LookupError, OSError) as error:
            remedy = (
                "Check its power, cable and address, and that no other program has it. "
                "`gr-afdm doctor` checks this computer"
            )
            if "compat" in str(error).lower():
                rule = (
                    firmware_rule(self._binding.release)
                    if "MPM" in str(error)
                    else "see docs/install.md"
                )
                remedy = f"Its firmware and this UHD are of different versions: {rule}"
            raise AfdmError(
                f"cannot reach a {port.device} at {address} ({first_line(error)}). {remedy}."
            ) from None
        with self._talking("refused a setting"):
            switched = "tx" in ends and profile.radio.switch
            # `MultiUSRP` asks the radio block for the time, and so waits behind timed commands.
            keeper = self._usrp.get_mb_controller().get_timekeeper(0) if switched else self._usrp
            self._clock = Clock(keeper, self._rate, profile.frame_samples)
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
            if "rx" in ends and self._device.tracks_offsets:
                self._freeze_corrections()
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

    def _freeze_corrections(self) -> None:
        """Stop the DC and I/Q loops, which move the phases, once they suit the new carrier."""
        time.sleep(SETTLE_S)
        for channel in self._channels["rx"]:
            self._usrp.set_rx_dc_offset(False, channel)
            self._usrp.set_rx_iq_balance(False, channel)  # UHD then calibrates it once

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
        # With one clock the receiver should hear the very start, which shows the latency in full.
        ahead_s = AHEAD_S * (1 + 2 * self._is_timed)
        self._source, origin = source, self._clock.next_frame(source.steady_from, ahead_s)
        if self._switcher:
            self._switcher.start(origin)
        source.start(origin)

    def _sender(self) -> Sender:
        """Return the one that is running, or a new one to fill and start."""
        if isinstance(self._source, Sender):
            return self._source
        streamer = self._streamers.get("tx") or self._streamer("tx")
        return Sender(streamer, self._binding, self._clock, self.counts)

    def _replay_streamer(self) -> Any:
        cause, remedy = "UHD is older than 4.5", "See docs/install.md for a newer one"
        if self._graph:
            try:
                return self._streamer("tx", replay.STREAMER)
            except RuntimeError as error:
                cause, remedy = first_line(error), "Load UHD's default FPGA image"
        log.warning(
            f"the USRP cannot loop the pilot itself ({cause}), so the host sends it, and must "
            f"never pause. {remedy}."
        )
        return None

    def transmit(self, frame: Array) -> None:
        frame = self._channels_of(frame)
        with self._talking("refused to transmit"):
            if self._device.rfnoc and not self._source and (streamer := self._replay_streamer()):
                parts = self._graph, self._binding, self._clock, self.counts
                self._start(replay.Replay(streamer, *parts, frame))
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
        with self._watching, self._talking("was lost while it transmits. Switch it off"):
            if isinstance(self._source, replay.Replay):
                self._source.watch()
                if time.monotonic() > self._check_at:
                    self._check_at = time.monotonic() + CHECK_EVERY_S
                    self._clock.now()

    @property
    def _steady_from(self) -> int:
        """With one clock, the time from which whole frames arrive. No lock would tell."""
        source = self._source if self._is_timed else None
        return source.steady_from + -source.steady_from % self._clock.frame if source else 0

    @contextmanager
    def _earliest_start(self) -> Iterator[int]:
        """A stream command waits in the radio's queue, behind the switch's timed ones."""
        with self._switcher.paused() if self._switcher else nullcontext(0) as queued_to:
            yield max(queued_to, self._steady_from)

    def receive(self) -> Iterator[Array | Gap]:
        parts = self._binding, self._clock, self.counts, self._earliest_start
        listener, expected = Listener(self._streamers["rx"], *parts), None
        with (
            self._talking("was lost"),
            closing(listener.pieces(self._usrp.get_master_clock_rate(), self._is_timed)) as pieces,
        ):
            for first, piece in pieces:
                if expected not in (None, first):
                    yield Gap(first - expected if first > expected else None)
                expected = first + len(piece)
                astray = self._switcher and self._switcher.spoiled(first, expected)
                yield Gap(len(piece)) if astray or first < self._steady_from else piece

    def close(self) -> None:
        with self._watching:  # which would start the loop again
            source, self._source = self._source, None
        for part in filter(None, (source, self._switcher)):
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
