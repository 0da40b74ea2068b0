"""Pluto and FMCOMMS5, through pyadi-iio.

Neither can stream these rates. The transmitter repeats a buffer by itself, and the receiver takes
one coherent interval per buffer. Two buffers are never joined.
"""

import re
import time
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError, log
from gr_afdm.radio.interface import confirm, first_line, pause_until
from gr_afdm.settings.devices import DEVICES, End
from gr_afdm.settings.profile import Profile

try:
    import adi
except (ImportError, OSError, AttributeError, TypeError) as error:  # the last three: no libiio
    raise AfdmError(
        f"Pluto and FMCOMMS5 need pyadi-iio and libiio, which do not load ({first_line(error)}). "
        "Use scripts/run, or `apt install libiio0` and "
        "`pip install pyadi-iio==0.0.21 pylibiio==0.25`."
    ) from None

TX_SCALE, RX_SCALE = 2**14, 2**11  # pyadi-iio casts to int16 as it is; the receiver has 12 bits
STATUS_REGISTER, OVERFLOW, UNDERFLOW = 0x80000088, 4, 1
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


class Pluto:
    """One AD936x device, at either end or both."""

    def __init__(self, profile: Profile, address: str, ends: list[End]) -> None:
        assert profile.radio is not None
        self.counts: Counter[str] = Counter()
        self._profile, self._ends, self._uri = profile, ends, uri_of(address)
        self._gains = {end: getattr(profile.radio, end).gain_db for end in ends}
        name = getattr(profile.radio, ends[0]).device
        self._quietest_db = DEVICES[name].gain_db["tx"][0]
        self._chips = ("", "_chip_b")[: 1 + (name == "fmcomms5")]
        self._sending, self._checked = False, 0.0
        try:
            self._sdr: Any = (adi.FMComms5 if name == "fmcomms5" else adi.ad9361)(uri=self._uri)
        except Exception:  # pyadi-iio says "No device found", whatever the cause
            raise AfdmError(
                f"cannot reach a {name} at {self._uri}. Check its power, cable and address, and "
                "that it is that kind of device."
            ) from None
        if name == "fmcomms5" and adi.fmcomms5.libad9361 is None:
            log.warning(
                "libad9361's Python module is missing, so the two chips are not synchronised and "
                "their channels may differ by whole samples. Calibrate after each start."
            )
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
        for end in self._ends:
            for chip in self._chips:
                self._set(f"{end}_lo{chip}", round(wave.carrier_hz), 100)
                self._set(f"{end}_rf_bandwidth{chip}", round(1.5 * wave.bandwidth_hz), 1e3)
        if "rx" in self._ends:
            for name in self._each("gain_control_mode", "rx"):
                self._set(name, "manual")  # or writes of the gain are ignored
            for name in self._each("rx_hardwaregain", "rx"):
                self._set(name, self._gains["rx"], 1.0)  # the AD936x receives in 1 dB steps
            sdr._rxadc.set_kernel_buffers_count(1)  # a queue of them would hold stale samples
            sdr.rx_buffer_size = self._profile.burst_samples

    def _silence(self) -> None:
        for name in self._each("tx_hardwaregain", "tx"):
            setattr(self._sdr, name, self._quietest_db)

    def transmit(self, frame: Array) -> None:
        with self._talking("refused to transmit"):
            self._sdr.disable_dds()  # its test tones may be on
            for name in self._each("tx_hardwaregain", "tx"):
                self._set(name, self._gains["tx"], 0.26)  # it attenuates in 0.25 dB steps
            samples = np.round(np.tile(frame, 4) * TX_SCALE)  # four keep the DMA's alignment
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
        sdr, rate = self._sdr, self._profile.waveform.sample_rate_hz
        ended_s = None
        try:
            with self._talking("was lost"):
                while True:
                    self._flagged(sdr._rxadc, OVERFLOW)
                    asked_s = time.monotonic()
                    channels = np.atleast_2d(sdr.rx())
                    # The flag also rises just after a whole buffer, so it is counted and no more.
                    # The synchroniser sees for itself whether this one is torn.
                    self.counts["overflows"] += self._flagged(sdr._rxadc, OVERFLOW)
                    if ended_s is not None:  # the device has no clock to read, so the host's serves
                        yield Gap(max(round((asked_s - ended_s) * rate), 1), planned=True)
                    ended_s = asked_s + channels.shape[1] / rate
                    yield np.ascontiguousarray(channels.T / RX_SCALE, np.complex64)
                    yield from pause_until(asked_s + (self._profile.period_samples or 0) / rate)
        finally:
            sdr.rx_destroy_buffer()

    def close(self) -> None:
        """Buffers must go before their context does, or libiio crashes at exit."""
        self._sending = False
        if "tx" in self._ends:
            with suppress(Exception):
                self._silence()
            self._sdr.tx_destroy_buffer()
