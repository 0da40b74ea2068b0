"""The tables of a profile, each checked on its own."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from gr_afdm.dsp.arrays import Array, centred
from gr_afdm.dsp.geometry import LIGHT_MPS, Pose
from gr_afdm.settings import limits
from gr_afdm.settings.tables import Count, Real, Table, lower_case

Angle = Annotated[Real, Field(ge=-90, le=90)]
Metres = Annotated[Real, Field(ge=-1e7, le=1e7)]
Range = Annotated[Real, Field(ge=1e-3, le=1e12)]
Size = Annotated[Real, Field(ge=0.1, le=100)]
Height = Annotated[Real, Field(ge=0, le=1000)]
Modulation = Literal["afdm", "ofdm", "ocdm", "otfs"]

TARGET_HEIGHT_M = 1.0  # between a car's lamps and a walker's chest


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
    compared_as: Modulation | None = None  # the pilot is then fixed QPSK symbols, so modulated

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
    def used(self) -> int:
        """How many of the subcarriers hold anything."""
        return self.subcarriers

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
    height_m: Height | None = None
    facing_deg: Real = Field(90.0, ge=-360, le=360)

    def pose(self, flat_m: float) -> Pose:
        """Return where it stands. Without a height of its own, it is at `flat_m`."""
        assert self.position_m is not None
        height_m = flat_m if self.height_m is None else self.height_m
        return Pose(np.array([*self.position_m, height_m]), self.facing_deg)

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
    summed_frames: Count | None = Field(None, ge=1)
    min_range_m: Range | None = None
    element_error_deg: Real = Field(5.0, ge=0, le=45)
    max_clock_ppm: Real = Field(50.0, ge=0, le=200)
    report_every_s: Real | None = Field(None, gt=0, le=3600)  # take one burst so often


class DirectPath(Table):
    """The direct path as surveyed, against which a calibration is checked."""

    aoa_deg: Angle
    aod_deg: Angle
    range_m: Range | None = None


class Wiring(Table):
    """Faults in how the receive channels reach the stream, to be undone. They count from 0."""

    swapped_iq: tuple[Count, ...] = ()
    inverted: tuple[Count, ...] = ()
    late_samples: tuple[Annotated[Count, Field(ge=-(10**5), le=10**5)], ...] | None = None
    order: tuple[Count, ...] | None = None  # each element's channel

    def check(self, channels: int) -> None:
        for key in ("swapped_iq", "inverted", "order"):
            listed = getattr(self, key) or ()
            if len(set(listed)) < len(listed) or not set(listed) <= set(range(channels)):
                raise ValueError(f"wiring.{key} must list channels 0 to {channels - 1}, each once")
        for key in ("late_samples", "order"):
            if (listed := getattr(self, key)) is not None and len(listed) != channels:
                raise ValueError(f"wiring.{key} must have {channels} values, one for each channel")


class Tracking(Table):
    """How targets are followed, where both sites are placed."""

    area_m: tuple[tuple[Metres, Metres], tuple[Metres, Metres]] | None = None  # two corners
    acceleration_mps2: Real = Field(1.5, gt=0, le=1e3)
    hold_s: Real = Field(3.0, ge=0, le=3600)
    vehicle_m: tuple[Size, Size] = (4.5, 1.8)  # the length and width that are expected: a car's
    target_height_m: Height = TARGET_HEIGHT_M

    @field_validator("area_m")
    @classmethod
    def _has_a_surface(cls, corners: Any) -> Any:
        if corners and not np.ptp(corners, axis=0).all():
            raise ValueError("is empty. Give two opposite corners, as [[x, y], [x, y]]")
        return corners
