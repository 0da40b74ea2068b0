"""Pluto and FMCOMMS5, through pyadi-iio.

Neither can stream these rates. The transmitter repeats a buffer by itself, and the receiver takes
one coherent interval per buffer. Two buffers are never joined.
"""

import math
import re
import time
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array, phasor
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError
from gr_afdm.radio.interface import LOOPED_FRAMES, SETTLE_S, confirm, first_line, pause_until
from gr_afdm.settings.devices import DEVICES, End
from gr_afdm.settings.profile import Profile

try:
    import adi
except (ImportError, OSError, AttributeError, TypeError) as error:  # the last three: no libiio
    raise AfdmError(
        f"Pluto and FMCOMMS5 need pyadi-iio and libiio, which do not load ({first_line(error)}). "
        "Use scripts/run, or `apt install libiio0` and "
        "`pip install pyadi-iio==0.0.21 pylibiio==0.25 pylibad9361`."
    ) from None

TX_SCALE, RX_SCALE = 2**14, 2**11  # pyadi-iio casts to int16 as it is; the receiver has 12 bits
STATUS_REGISTER, UNDERFLOW = 0x80000088, 1
KERNEL_BUFFERS = 4  # libiio's default. The count outlives this program, and cannot be read
# These loops are on by default, and move the channels' phases as they adapt.
TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
OSCILLATORS = {"rx": "altvoltage0", "tx": "altvoltage1"}
PORTS = {"tx": "A", "rx": "A_BALANCED"}  # the ones at the connectors
TIMEOUT_MS = 8000  # a generous choice, not measured on a real device
CHECK_EVERY_S = 1.0  # a choice: each check reads a register over the link


def uri_of(address: str) -> str:
    """Return libiio's name for one particular device. Left open, it would search for any."""
    address = address.strip()
    if re.fullmatch(r"\d+(\.\d+){3}(:\d+)?", address):
        address = f"ip:{address}"
    if not re.fullmatch(r"(ip|usb|serial):\S+|local:", address):
        raise AfdmError(
            f"the address {address!r} names no device. Give ip:HOST or usb:BUS.DEVICE.INTERFACE; "
            "there is no default and no discovery."
        )
    return address


def _write(attribute: Any, value: str) -> None:
    attribute.value = value
    confirm(attribute.name, value, attribute.value)


class Pluto:
    """One AD936x device, at either end or both."""

    def __init__(self, profile: Profile, address: str, ends: list[End]) -> None:
        assert profile.radio is not None
        self.counts: Counter[str] = Counter()
        self._profile, self._ends, self._uri = profile, ends, uri_of(address)
        self._gains = {end: getattr(profile.radio, end).gain_db for end in ends}
        name = getattr(profile.radio, ends[0]).device
        self._device = DEVICES[name]
        self._found: list[tuple[Any, str]] = []  # the tracking's attributes, as they were
        self._chips = ("", "_chip_b")[: 1 + (name == "fmcomms5")]
        self._sending, self._checked = False, 0.0
        self._offsets_hz = {end: getattr(profile.radio, end).lo_offset_hz for end in ends}
        if "tx" in ends:  # whole cycles in the buffer, which is repeated
            step_hz = 1 / (LOOPED_FRAMES * profile.frame_s)
            self._offsets_hz["tx"] = round(self._offsets_hz["tx"] / step_hz) * step_hz
        if name == "fmcomms5" and adi.fmcomms5.libad9361 is None:  # pyadi-iio would go on without
            raise AfdmError(
                "an FMCOMMS5 needs libad9361 to synchronise its two chips. Use scripts/run, or "
                "`apt install libad9361-0` and `pip install pylibad9361`."
            )
        # The class for two channels looks for both at each buffer, and a Pluto as sold has one.
        kind = adi.ad9361 if max(map(profile.channels, ends)) > 1 else adi.ad9364
        try:
            self._sdr: Any = (adi.FMComms5 if name == "fmcomms5" else kind)(uri=self._uri)
        except Exception:  # pyadi-iio says "No device found", whatever the cause
            raise AfdmError(
                f"cannot reach a {name} at {self._uri}. Check its power, cable and address, and "
                "that it is that kind of device."
            ) from None
        try:
            with self._talking("refused a setting"):
                self._set_up()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _talking(self, fault: str) -> Iterator[None]:
        try:
            yield
        except AfdmError:
            raise
        except Exception as error:  # pyadi-iio raises plain ones
            traceback.clear_frames(error.__traceback__)  # a buffer must not outlive its context
            raise AfdmError(
                f"the radio at {self._uri} {fault} ({first_line(error)}). Check its cable and the "
                "profile; if it was transmitting, switch it off."
            ) from None

    def _each(self, name: str, end: End) -> list[str]:
        """Return a per-channel attribute's name for each channel that an end uses."""
        names = [f"{name}{chip}_chan{n}" for chip in self._chips for n in (0, 1)]
        return names[: self._profile.channels(end)]

    def _set(self, name: str, value: float | str, within: float = 0.0) -> None:
        setattr(self._sdr, name, value)
        confirm(name, value, getattr(self._sdr, name), within)

    def _chip(self, chip: str) -> Any:
        return self._sdr._ctrl_b if chip else self._sdr._ctrl

    def _shared(self, chip: str, end: End, name: str) -> Any:
        """Return an attribute of all a chip's channels, for which pyadi-iio has no property."""
        return self._chip(chip).find_channel("voltage0", end == "tx").attrs[name]

    def _shifted(self, samples: Array, shift_hz: float) -> Array:
        """Return [channel, sample] moved in frequency: the chip has no mixer but its LO's."""
        rate = shift_hz / self._profile.waveform.sample_rate_hz
        return samples * phasor(rate, samples.shape[1]) if rate else samples

    def _set_up(self) -> None:
        sdr, wave = self._sdr, self._profile.waveform
        sdr.ctx.set_timeout(TIMEOUT_MS)
        for end in self._ends:
            needed = self._profile.channels(end)
            core = sdr._txdac if end == "tx" else sdr._rxadc
            if core is None or core.find_channel(f"voltage{2 * needed - 1}", end == "tx") is None:
                raise AfdmError(
                    f"the radio at {self._uri} has fewer than {needed} {end} channels. A Pluto has "
                    "two only from revision C on, in 2r2t mode: see docs/radios.md."
                )
            setattr(sdr, f"{end}_enabled_channels", list(range(needed)))
        if "tx" in self._ends:
            self._silence()
        # Allowed for the device's rounding: 1 ppm of rate, 100 Hz of carrier, 1 kHz of filter.
        self._set("sample_rate", round(wave.sample_rate_hz), 1e-6 * wave.sample_rate_hz)
        for chip in self._chips:  # whatever the last program left
            self._set(f"loopback{chip}", 0)
        for end in self._ends:
            self._bypass_filters(end)
        tracking = [self._shared(chip, "rx", loop) for chip in self._chips for loop in TRACKING]
        self._found = [(loop, loop.value) for loop in tracking if "rx" in self._ends]
        for end, offset_hz in self._offsets_hz.items():
            width_hz = 1.5 * wave.bandwidth_hz + 2 * abs(offset_hz)
            width_hz = min(width_hz, self._device.widest_filter_hz)
            for chip in self._chips:
                _write(self._shared(chip, end, "rf_port_select"), PORTS[end])
                oscillator = self._chip(chip).find_channel(OSCILLATORS[end], True)
                _write(oscillator.attrs["powerdown"], "0")
                self._set(f"{end}_lo{chip}", round(wave.carrier_hz + offset_hz), 100)
                self._set(f"{end}_rf_bandwidth{chip}", round(width_hz), 1e3)
        if "rx" in self._ends:
            for name in self._each("gain_control_mode", "rx"):
                self._set(name, "manual")  # or writes of the gain are ignored
            for name in self._each("rx_hardwaregain", "rx"):
                self._set(name, self._gains["rx"], 1.0)  # the AD936x receives in 1 dB steps
            sdr.rx_buffer_size = self._profile.burst_samples
            for state, wait_s in (("1", SETTLE_S), ("0", 0)):  # so that it suits this carrier
                for loop in tracking:
                    _write(loop, state)
                time.sleep(wait_s)

    def _bypass_filters(self, end: End) -> None:
        """Another program may have left on the FPGA's filter, which changes the rate by eight."""
        core = self._sdr._txdac if end == "tx" else self._sdr._rxadc
        rate = core.find_channel("voltage0", end == "tx").attrs["sampling_frequency"]
        wanted_hz = self._sdr.sample_rate
        if int(rate.value) < wanted_hz / 2:
            rate.value = str(wanted_hz)
        confirm(f"its {end} core's rate", wanted_hz, int(rate.value), 1e-6 * wanted_hz)

    def _silence(self) -> None:
        for name in self._each("tx_hardwaregain", "tx"):
            setattr(self._sdr, name, self._device.gain_db["tx"][0])

    def transmit(self, frame: Array) -> None:
        with self._talking("refused to transmit"):
            self._sdr.disable_dds()  # its test tones may be on
            for name in self._each("tx_hardwaregain", "tx"):
                self._set(name, self._gains["tx"], 0.26)  # it attenuates in 0.25 dB steps
            frames = frame.shape[1] // self._profile.frame_samples
            tiles = LOOPED_FRAMES // math.gcd(frames, LOOPED_FRAMES)
            samples = self._shifted(np.tile(frame, tiles), -self._offsets_hz["tx"])
            samples = np.round(samples * TX_SCALE)
            self._sdr.tx_cyclic_buffer = True
            self._sdr.tx(list(samples) if len(samples) > 1 else samples[0])
            self._flagged(self._sdr._txdac, UNDERFLOW)
            self._sending = True

    def _flagged(self, core: Any, mask: int) -> bool:
        """Return whether a status flag is set, and clear it."""
        flagged = bool(core.reg_read(STATUS_REGISTER) & mask)
        if flagged:
            core.reg_write(STATUS_REGISTER, mask)
        return flagged

    def check(self) -> None:
        if self._sending and time.monotonic() - self._checked > CHECK_EVERY_S:
            self._checked = time.monotonic()
            with self._talking("was lost"):
                self.counts["underflows"] += self._flagged(self._sdr._txdac, UNDERFLOW)

    def receive(self) -> Iterator[Array | Gap]:
        """The overflow flag rises between any two buffers. The synchroniser sees a torn one."""
        sdr, rate = self._sdr, self._profile.waveform.sample_rate_hz
        ended_s = None
        try:
            with self._talking("was lost"):
                sdr._rxadc.set_kernel_buffers_count(1)  # a queue of them would hold stale samples
                while True:
                    asked_s = time.monotonic()
                    channels = np.atleast_2d(sdr.rx())
                    if ended_s is not None:  # the device has no clock to read, so the host's serves
                        yield Gap(max(round((asked_s - ended_s) * rate), 1), planned=True)
                    ended_s = asked_s + channels.shape[1] / rate
                    heard = self._shifted(channels.astype(np.complex64), self._offsets_hz["rx"])
                    # The shift would hide that the converters clip.
                    parts = heard.view(np.float32).clip(-RX_SCALE, RX_SCALE - 1)
                    yield np.ascontiguousarray(parts.view(np.complex64).T / np.float32(RX_SCALE))
                    yield from pause_until(asked_s + (self._profile.period_samples or 0) / rate)
        finally:
            sdr.rx_destroy_buffer()
            with suppress(OSError):
                sdr._rxadc.set_kernel_buffers_count(KERNEL_BUFFERS)

    def close(self) -> None:
        """Buffers must go before their context does, or libiio crashes at exit."""
        self._sending = False
        if "tx" in self._ends:
            with suppress(Exception):
                self._silence()
            self._sdr.tx_destroy_buffer()
        with suppress(OSError):
            for loop, state in self._found:
                loop.value = state
        self._found = []
