"""A profile: the waveform, the two arrays and the processing that both ends agree on."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from gr_afdm import limits
from gr_afdm.arrays import Array, centred
from gr_afdm.config import PROFILES, Count, Real, Table, Version, lower_case, read_toml, validate
from gr_afdm.devices import DEVICES, SPARE_FRAMES, End, Radios
from gr_afdm.errors import AfdmError
from gr_afdm.files import PathLike
from gr_afdm.geometry import LIGHT_MPS

Angle = Annotated[Real, Field(ge=-90, le=90)]
Metres = Annotated[Real, Field(ge=-1e7, le=1e7)]
Range = Annotated[Real, Field(ge=1e-3, le=1e12)]


class Waveform(Table):
    """The AFDM symbol and its slot. Lengths count samples at `bandwidth_hz`."""

    carrier_hz: Real = Field(le=1e13)
    bandwidth_hz: Real
    subcarriers: Count = Field(ge=8)
    c1: Real = Field(ge=-1, le=1)
    c2: Real = Field(ge=-1, le=1)
    prefix: Count = Field(ge=1)
    slot: Count
    oversampling: Count = Field(1, ge=1, le=16)
    pilot_root: Count = Field(1, ge=1, le=limits.SUBCARRIERS)

    @field_validator("carrier_hz", "bandwidth_hz")
    @classmethod
    def _in_hertz(cls, value: float, info: Any) -> float:
        least, unit = (1e6, "GHz") if info.field_name == "carrier_hz" else (1e3, "MHz")
        if value <= 0:
            raise ValueError(f"must be positive, not {value:g}")
        if value < least:
            unit = "MHz" if value > 300 else unit
            written = f"{value:g}e{9 if unit == 'GHz' else 6}"
            raise ValueError(f"is {value:g}, but its unit is hertz: write {written} for {unit}")
        return value

    @model_validator(mode="after")
    def _fits(self) -> "Waveform":
        if self.prefix + self.subcarriers > self.slot:
            raise ValueError(
                f"has prefix {self.prefix} and subcarriers {self.subcarriers}, which do not fit in "
                f"slot {self.slot}. Raise slot or shorten prefix"
            )
        if self.prefix > self.subcarriers // 2:
            raise ValueError(f"has prefix {self.prefix}, over half of subcarriers. Shorten it")
        if self.bandwidth_hz >= self.carrier_hz:
            raise ValueError("has a bandwidth_hz as large as its carrier_hz. Check both units")
        if np.gcd(self.pilot_root, self.subcarriers) != 1:
            raise ValueError(f"has pilot_root {self.pilot_root}, not coprime to subcarriers")
        return self

    @property
    def wavelength_m(self) -> float:
        return LIGHT_MPS / self.carrier_hz

    @property
    def sample_rate_hz(self) -> float:
        return self.bandwidth_hz * self.oversampling

    @property
    def spacing_hz(self) -> float:
        """The subcarrier spacing."""
        return self.bandwidth_hz / self.subcarriers

    @property
    def slot_s(self) -> float:
        return self.slot / self.bandwidth_hz

    @property
    def slot_samples(self) -> int:
        """The slot's length at the sample rate."""
        return self.slot * self.oversampling

    @property
    def cyclic(self) -> bool:
        """Whether the chirp-periodic prefix is also a cyclic one."""
        turns = np.array([2, self.subcarriers]) * self.c1 * self.subcarriers
        return bool(np.allclose(turns, np.round(turns), rtol=0, atol=1e-3))


class Site(Table):
    """A uniform linear array and, if known, where it stands."""

    elements: Count = Field(ge=1)
    spacing_wavelengths: Real = Field(0.5, ge=1e-3, le=1e4)
    position_m: tuple[Metres, Metres] | None = None
    facing_deg: Real = Field(90.0, ge=-360, le=360)

    @property
    def offsets_wavelengths(self) -> Array:
        """Element positions along the array, centred on zero."""
        return centred(self.elements) * self.spacing_wavelengths


class Subarray(Table):
    """The part of the receive array that exists at one stop on a rail."""

    channels: Count = Field(ge=1)
    step: Count = Field(ge=1)
    reference: bool = False  # one more channel, the last, is wired to an antenna that stays put


class RxSite(Site):
    """The receive array. It may be sparse, or be visited stop by stop by a subarray."""

    elements: Count = Field(ge=2)
    positions_wavelengths: tuple[Annotated[Real, Field(ge=-1e4, le=1e4)], ...] | None = None
    subarray: Subarray | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "RxSite":
        listed, part = self.positions_wavelengths, self.subarray
        if listed is not None:
            if len(listed) != self.elements:
                raise ValueError(f"has {self.elements} elements but {len(listed)} positions")
            if min(np.diff(listed)) < 1e-3:
                raise ValueError("has positions_wavelengths that do not rise. List them in order")
            if part or "spacing_wavelengths" in self.model_fields_set:
                other = "subarray" if part else "spacing_wavelengths"
                raise ValueError(f"has both positions_wavelengths and {other}. Keep one")
        if part:
            if part.step > part.channels - (not part.reference):
                raise ValueError(
                    f"has subarray.step {part.step}: stops must share an element, or with "
                    "subarray.reference = true must at least leave no gap. Lower the step"
                )
            if self.elements <= part.channels or (self.elements - part.channels) % part.step:
                raise ValueError(
                    f"has {self.elements} elements, but stops of subarray.channels {part.channels}"
                    f" cover {part.channels} plus a multiple of subarray.step {part.step}"
                )
        return self

    @property
    def offsets_wavelengths(self) -> Array:
        if self.positions_wavelengths is None:
            return super().offsets_wavelengths
        listed = np.array(self.positions_wavelengths)
        return listed - (listed[0] + listed[-1]) / 2

    @property
    def channels(self) -> int:
        """How many channels one recording has."""
        part = self.subarray
        return part.channels + part.reference if part else self.elements

    @property
    def stops(self) -> int:
        part = self.subarray
        return (self.elements - part.channels) // part.step + 1 if part else 1


class Processing(Table):
    """How the receiver synchronises, integrates and searches."""

    frames_per_estimate: Count = Field(1, ge=1)
    sync: Annotated[Literal["shared_clock", "direct_path"], BeforeValidator(lower_case)] = (
        "shared_clock"
    )
    remove_static: bool | None = None
    false_alarm_rate: Real = Field(0.005, ge=1e-12, le=0.5)
    max_doppler_hz: Real | None = Field(None, ge=0)
    min_range_m: Range | None = None
    element_error_deg: Real = Field(5.0, ge=0, le=45)
    max_clock_ppm: Real = Field(50.0, ge=0, le=200)


class DirectPath(Table):
    """The direct path as surveyed, against which a calibration is checked."""

    aoa_deg: Angle
    aod_deg: Angle
    range_m: Range | None = None


class Profile(Table):
    """Everything that a transmitter, a receiver and a recording must agree on."""

    version: Version = 1
    description: str = ""
    waveform: Waveform
    tx: Site
    rx: RxSite
    processing: Processing = Field(default_factory=Processing)
    direct_path: DirectPath | None = None
    radio: Radios | None = None

    @model_validator(mode="after")
    def _within_limits(self) -> "Profile":
        channels = max(self.rx.elements, self.tx.elements)
        needed = 8 * channels * self.frames * self.frame_samples
        cost = f"one interval's samples would take {limits.size(min(needed, 10**30))}"
        for name, value, most in (
            ("rx.elements", self.rx.elements, limits.RX_ELEMENTS),
            ("tx.elements", self.tx.elements, limits.TX_ELEMENTS),
            ("waveform.subcarriers", self.waveform.subcarriers, limits.SUBCARRIERS),
            ("waveform.prefix", self.waveform.prefix, limits.PREFIX),
        ):
            if value > most:
                raise ValueError(f"{name} is {value}, over the limit of {most}; {cost}")
        if needed > limits.INTERVAL_BYTES:
            raise ValueError(
                f"{cost}, over the limit of {limits.size(limits.INTERVAL_BYTES)}. Lower "
                "processing.frames_per_estimate, rx.elements or waveform.slot"
            )
        return self

    @model_validator(mode="after")
    def _consistent(self) -> "Profile":
        wave, processing = self.waveform, self.processing
        if processing.remove_static and self.frames < 2:
            raise ValueError("processing.remove_static needs a frames_per_estimate of 2 or more")
        if (processing.max_doppler_hz or 0) > 8 * wave.spacing_hz:
            raise ValueError(
                f"processing.max_doppler_hz is over 8 subcarriers, {8 * wave.spacing_hz:g} Hz"
            )
        if self.min_range_m < self.aperture_m / 2:
            raise ValueError(
                f"processing.min_range_m is under half the aperture of {self.aperture_m:.3g} m"
            )
        if self.free_running and not wave.cyclic:
            raise ValueError(
                'processing.sync = "direct_path" shifts symbols cyclically, so waveform.c1 must be '
                "a multiple of 1/(2·subcarriers), or of 1/subcarriers if that is odd"
            )
        if self.free_running and wave.prefix < 4:
            raise ValueError('processing.sync = "direct_path" needs a waveform.prefix of 4 or more')
        if (self.tx.position_m is None) != (self.rx.position_m is None):
            raise ValueError("position_m is given for one of tx and rx. Give both or neither")
        if self.radio:
            if not self.free_running:
                raise ValueError('radios start at any time, so they need sync = "direct_path"')
            channels: dict[End, int] = {"tx": self.tx.elements, "rx": self.rx.channels}
            self.radio.check(channels, wave.carrier_hz, wave.sample_rate_hz, self.burst_samples)
        return self

    @property
    def free_running(self) -> bool:
        """Whether the receiver takes its time and frequency from the direct path."""
        return self.processing.sync == "direct_path"

    @property
    def frames(self) -> int:
        return self.processing.frames_per_estimate

    @property
    def frame_slots(self) -> int:
        """One slot per antenna, after a marker if the receiver has to find the frame."""
        return self.tx.elements + self.free_running

    @property
    def frame_samples(self) -> int:
        return self.frame_slots * self.waveform.slot_samples

    @property
    def frame_s(self) -> float:
        return self.frame_slots * self.waveform.slot_s

    @property
    def interval_samples(self) -> int:
        return self.frames * self.frame_samples

    @property
    def burst_samples(self) -> int:
        """What a receiver that starts anywhere must hear for one report."""
        return self.interval_samples + self.free_running * SPARE_FRAMES * self.frame_samples

    @property
    def in_bursts(self) -> bool:
        """Whether the receiving radio takes one interval at a time."""
        device = DEVICES.get(self.radio.rx.device) if self.radio else None
        return bool(device and device.burst_bytes)

    def samples_for(self, reports: int) -> int:
        """Return how many samples a radio must deliver for so many reports."""
        each = self.burst_samples if self.in_bursts else self.interval_samples
        return self.burst_samples + (reports - 1) * each

    def channels(self, end: End) -> int:
        return self.tx.elements if end == "tx" else self.rx.channels

    @property
    def interval_s(self) -> float:
        """The time that one report integrates."""
        return self.frames * self.frame_s

    @property
    def removes_static(self) -> bool:
        chosen = self.processing.remove_static
        return self.free_running and self.frames > 1 if chosen is None else chosen

    @property
    def rx_positions_m(self) -> Array:
        return self.rx.offsets_wavelengths * self.waveform.wavelength_m

    @property
    def tx_positions_m(self) -> Array:
        return self.tx.offsets_wavelengths * self.waveform.wavelength_m

    @property
    def aperture_m(self) -> float:
        return float(np.ptp(self.rx_positions_m))

    @property
    def near_field_m(self) -> float:
        """The Rayleigh distance, 2 D² / λ."""
        return 2 * self.aperture_m**2 / self.waveform.wavelength_m

    @property
    def min_range_m(self) -> float:
        return self.processing.min_range_m or max(self.aperture_m, 10 * self.waveform.wavelength_m)

    @property
    def baseline_m(self) -> float | None:
        """The length of the direct path, if the profile states it."""
        if self.tx.position_m is not None and self.rx.position_m is not None:
            return float(np.hypot(*np.subtract(self.tx.position_m, self.rx.position_m)))
        return self.direct_path.range_m if self.direct_path else None

    def changed(self, **tables: dict[str, Any] | None) -> "Profile":
        """Return a checked copy with some keys replaced: `changed(rx={"elements": 64})`."""
        data = self.model_dump(exclude_unset=True)
        for name, keys in tables.items():
            data[name] = None if keys is None else (data.get(name) or {}) | keys
        return validate(Profile, data, "profile")

    def frozen(self) -> "Profile":
        """Return the profile of a scene that stands still, seen as the mean of its frames."""
        still = {"frames_per_estimate": 1, "remove_static": False, "max_doppler_hz": 0}
        return self.changed(processing=still, radio=None)

    def at_one_stop(self) -> "Profile":
        """Return the profile of the subarray alone, or this one if it has none."""
        part = self.rx.subarray
        if part is None:
            return self
        rx = {"elements": max(part.channels, 2), "subarray": None}
        return self.changed(rx=rx, radio=None)

    def in_one_place(self) -> "Profile":
        """Return `at_one_stop`, if one stop's channels make an array that can sense alone."""
        if self.rx.subarray and self.rx.subarray.reference:
            raise AfdmError(
                "with rx.subarray.reference, the channels of one stop are no array. Use record and "
                "stitch with this profile."
            )
        return self.at_one_stop()


def load_profile(name: PathLike | Profile) -> Profile:
    """Return the profile in a TOML file, or the shipped one of that name."""
    if isinstance(name, Profile):
        return name
    return validate(Profile, *read_toml(name, PROFILES, "profile"))
