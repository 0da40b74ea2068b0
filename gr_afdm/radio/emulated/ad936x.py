"""A Pluto or an FMCOMMS5 as libiio sees it: devices, channels, attributes and buffers."""

import errno
import time
from dataclasses import replace
from functools import partial

import numpy as np

from gr_afdm.dsp.arrays import Array, cis, phasor
from gr_afdm.radio.emulated.air import Air
from gr_afdm.settings.devices import DEVICES, End

RX_CORE, TX_CORE = "iio:device0", "iio:device1"
OVERFLOW = 4
TRACKING = ("quadrature", "rf_dc_offset", "bb_dc_offset")
TRACKING_DEG = 5.0  # what those loops move a phase by, from one buffer to the next. A guess
# What is left of DC, against full scale, until the loops have run so long at a carrier. Guesses.
UNTRACKED_DC, CONVERGED_S = 0.05, 0.05
FPGA_FACTOR = 8  # of a Pluto's optional decimator and interpolator
UNSYNCHRONISED = 2  # samples by which an FMCOMMS5's second chip is then late. A guess
_ELEMENTS = {  # libiio validates a context against the DTD that comes with it
    "context": ("(device)*", "name description"),
    "device": ("(channel | attribute | debug-attribute)*", "id name"),
    "channel": ("(scan-element?, attribute*)", "id type"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name"),
    "debug-attribute": ("EMPTY", "name"),
}

Key = tuple[str, ...]  # (device, [direction, channel | "DEBUG",] attribute)


def _refusal() -> OSError:
    return OSError(errno.EINVAL, "Invalid argument")


class Ad936x:
    """The state of one device. A value that the hardware would refuse raises an OSError."""

    def __init__(self, air: Air, name: str) -> None:
        self.air, self.device = air, DEVICES[name]
        self.status = {RX_CORE: 0, TX_CORE: 0}
        self._started: float | None = None
        self._heard_to, self.kernel_buffers = 0, 4
        self._rng, self._loops = (
            np.random.default_rng([air.channel.scene.seed, n]) for n in (0, 1)
        )
        self._chip_b = 0, 1.0 + 0j  # its delay and gain against the first chip
        self._tracking_from_s, self._converged = time.monotonic(), True
        self.factors = dict.fromkeys(self.status, 1)  # by which each core divides the rate
        self._twin = twin = name == "fmcomms5"
        profile = air.channel.profile  # one that takes a channel each way gets a Pluto as sold
        if not twin and profile.channels("tx") == profile.channels("rx") == 1:
            self.device = replace(self.device, channels={"tx": 1, "rx": 1})
        self._names = {
            RX_CORE: "cf-ad9361-A" if twin else "cf-ad9361-lpc",
            TX_CORE: "cf-ad9361-dds-core-lpc",
            "iio:device2": "ad9361-phy",
        }
        if twin:
            extra = ("ad9361-phy-B", "cf-ad9361-B", "cf-ad9361-dds-core-B")
            self._names |= {f"iio:device{n}": name for n, name in enumerate(extra, 3)}
        self.values: dict[Key, str] = {}
        for device, label in self._names.items():
            self.values[device, "DEBUG", "direct_reg_access"] = "0x0"
            if "phy" in label:
                self._add_chip(device)
            for n in range(8 * ("dds" in label)):
                self.values[device, "OUTPUT", f"altvoltage{n}", "raw"] = "1"
        for core, direction in ((RX_CORE, "INPUT"), (TX_CORE, "OUTPUT")):
            self.values[core, direction, "voltage0", "sampling_frequency"] = ""

    def _add_chip(self, device: str) -> None:
        self.values[device, "filter_fir_config"] = ""
        self.values[device, "ensm_mode"] = "fdd"
        self.values[device, "multichip_sync"] = self.values[device, "DEBUG", "loopback"] = "0"
        self.values[device, "INPUT", "voltage0", "rf_port_select"] = "A_BALANCED"
        self.values[device, "OUTPUT", "voltage0", "rf_port_select"] = "A"
        self.values |= {(device, "INPUT", "voltage0", f"{n}_tracking_en"): "1" for n in TRACKING}
        self.values[device, "INPUT", "out", "voltage_filter_fir_en"] = "0"
        for n in (0, 1):
            self.values[device, "OUTPUT", f"altvoltage{n}", "frequency"] = "2400000000"
            self.values[device, "OUTPUT", f"altvoltage{n}", "powerdown"] = "0"
            self.values[device, "INPUT", f"voltage{n}", "gain_control_mode"] = "slow_attack"
            for direction, gain in (("INPUT", "71"), ("OUTPUT", "-10")):
                usual = {
                    "hardwaregain": gain,
                    "rf_bandwidth": "18000000",
                    "sampling_frequency": "30720000",
                }
                self.values |= {
                    (device, direction, f"voltage{n}", key): v for key, v in usual.items()
                }

    def xml(self) -> str:
        text = '<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context ['
        for element, (content, attributes) in _ELEMENTS.items():
            listed = " ".join(f"{name} CDATA #IMPLIED" for name in attributes.split())
            text += f"<!ELEMENT {element} {content}><!ATTLIST {element} {listed}>"
        text += ']><context name="network" description="emulated by gr-afdm">'
        for device, name in self._names.items():
            text += f'<device id="{device}" name="{name}">{self._inside(device)}</device>'
        return text + "</context>"

    def _inside(self, device: str) -> str:
        channels: dict[Key, str] = {}
        if device in self.status:
            end: End = "rx" if device == RX_CORE else "tx"
            direction, form = ("INPUT", "S12") if end == "rx" else ("OUTPUT", "S16")
            for n in range(2 * self.device.channels[end]):
                channels[direction, f"voltage{n}"] = (
                    f'<scan-element index="{n}" format="le:{form}/16&gt;&gt;0"/>'
                )
        own = ""
        for _, *place, name in (key for key in self.values if key[0] == device):
            if len(place) == 2:
                channels[tuple(place)] = (
                    channels.get(tuple(place), "") + f'<attribute name="{name}"/>'
                )
            else:
                own += f'<{"debug-" * len(place)}attribute name="{name}"/>'
        return own + "".join(
            f'<channel id="{name}" type="{direction.lower()}">{inside}</channel>'
            for (direction, name), inside in channels.items()
        )

    def read(self, key: Key) -> str:
        if key not in self.values:
            raise OSError(errno.ENOENT, "No such attribute")
        if key[-1] == "direct_reg_access":
            return hex(self.status.get(key[0], 0))
        if key[0] in self.factors and key[-1] == "sampling_frequency":
            return str(int(self._rate_hz()) // self.factors[key[0]])
        return self.values[key] + " dB" * (key[-1] == "hardwaregain")

    def write(self, key: Key, value: str) -> None:
        self.read(key)
        try:
            self.values[key] = self._taken(key, value)
        except ValueError:
            raise _refusal() from None

    def _taken(self, key: Key, value: str) -> str:
        name, fronts = key[-1], self.air.fronts
        if (
            name == "direct_reg_access"
            and len(words := value.split()) == 2
            and key[0] in self.status
        ):
            self.status[key[0]] &= ~int(words[1], 0)  # a flag is cleared by writing it
        elif name == "frequency":
            if not self.device.carrier_hz[0] <= int(value) <= self.device.carrier_hz[1]:
                raise _refusal()
            self._chip_b = self._chip_b[0], self._locked_anew()
            if key[2] == "altvoltage0":
                self._tracking_from_s, self._converged = time.monotonic(), False
        elif name.endswith("tracking_en"):
            if self.values[key] == "0" and value == "1":
                self._tracking_from_s = time.monotonic()
            elif self.values[key] == "1":
                self._converged |= time.monotonic() - self._tracking_from_s > CONVERGED_S
        elif name == "rf_bandwidth":
            return str(min(int(value), round(self.device.widest_filter_hz)))
        elif name == "sampling_frequency" and key[0] in self.factors:
            factor = round(self._rate_hz() / int(value))
            if self._twin or factor not in (1, FPGA_FACTOR):
                raise _refusal()
            self.factors[key[0]] = factor
        elif name == "multichip_sync":
            self._chip_b = self._chip_b[0] * (int(value) < 5), self._chip_b[1]
        elif name == "sampling_frequency":
            if not self.device.clock_range_hz[0] <= int(value) <= self.device.clock_range_hz[1]:
                raise _refusal()
            self._chip_b = UNSYNCHRONISED, self._chip_b[1]
        elif name == "hardwaregain":
            end: End = "rx" if key[1] == "INPUT" else "tx"
            manual = end == "tx" or self.values[(*key[:3], "gain_control_mode")] == "manual"
            if not manual:
                raise _refusal()
            step = 1 if end == "rx" else 0.25
            gain_db = float(np.clip(round(float(value) / step) * step, *self.device.gain_db[end]))
            channel = int(key[2][-1]) + 2 * self._names[key[0]].endswith("B")
            if channel < len(fronts[end].gains_db):
                fronts[end].gains_db[channel] = gain_db
            return f"{gain_db:.6f}"
        return value

    def _locked_anew(self) -> complex:
        """Return the second chip's phase after tuning: any, unless the scene's are faultless."""
        is_faulty = self.air.channel.scene.faults.element_phase_deg > 0
        return complex(cis(self._rng.uniform(-np.pi, np.pi) * is_faulty))

    def _offset(self, end: End) -> float:
        """Return an LO's offset from the air's carrier, in cycles a sample, if it is in band."""
        lo_hz = int(
            self.values["iio:device2", "OUTPUT", f"altvoltage{+(end == 'tx')}", "frequency"]
        )
        offset = (lo_hz - self.air.channel.profile.waveform.carrier_hz) / self._rate_hz()
        offset *= abs(offset) < 0.5
        self.air.fronts[end].carrier_hz = lo_hz - offset * self._rate_hz()
        return offset

    def _is_on_air(self) -> bool:
        """Return whether no chip is looped back, has an LO off, or a port without a connector."""
        usual = {"loopback": ("0",), "powerdown": ("0",), "rf_port_select": ("A", "A_BALANCED")}
        return all(value in usual.get(key[-1], (value,)) for key, value in self.values.items())

    def _mix(self, offset: float, first: int, heard: Array) -> Array:
        heard = (
            heard * phasor(-offset, len(heard), -offset * first % 1)[:, None] * self._is_on_air()
        )
        if any(key[-1].endswith("tracking_en") and on == "1" for key, on in self.values.items()):
            heard *= cis(np.radians(self._loops.normal(0, TRACKING_DEG, heard.shape[1])))
        elif not self._converged:
            heard += UNTRACKED_DC * self.air.channel.full_scale
        heard[:, 2:] = np.roll(heard[:, 2:], self._chip_b[0], axis=0) * self._chip_b[1]
        return heard

    def _rate_hz(self) -> float:
        return float(self.values["iio:device2", "INPUT", "voltage0", "sampling_frequency"])

    def open(self, core: str, samples: int, channels: int, cyclic: bool) -> None:
        if core not in self.status or (core == TX_CORE and not cyclic):  # it could not keep up
            raise _refusal()
        if 4 * samples * channels > self.device.burst_bytes:
            raise OSError(errno.ENOMEM, "Cannot allocate memory")
        front = self.air.fronts["rx" if core == RX_CORE else "tx"]
        front.rate_hz = self._rate_hz() / self.factors[core]

    def push(self, data: bytes, channels: int) -> None:
        """Repeat a buffer. The converters take the top 12 of each 16 bits."""
        parts = (np.frombuffer(data, "<i2") >> 4).astype(np.float32) / 2**10
        samples = parts.view(np.complex64).reshape(-1, channels).T
        self.air.repeat(samples * phasor(self._offset("tx"), samples.shape[1]))

    def refill(self, count: int, channels: int) -> bytes:
        """Return a buffer of samples from now on. Between buffers, real time passes."""
        now = time.monotonic()
        self._started = self._started or now
        at = max(round((now - self._started) * self.air.rate_hz), self._heard_to)
        parts = []
        while count:
            heard, lost = self.air.until_loss(at, count)
            if heard:
                mixer = partial(self._mix, self._offset("rx"), at)
                parts.append(self.air.hear(at, heard, 12, mixer)[:, :channels])
            at, count = at + heard + lost, count - heard
        self._heard_to = at
        self.status[RX_CORE] |= OVERFLOW  # the converters run on, and no buffer waits
        return (np.concatenate(parts).view(np.float32) * 2**11).astype("<i2").tobytes()
