"""Echoes by their parameters, and the parameters of the direct path and of a point target."""

from typing import Annotated

import numpy as np
from pydantic import Field, model_validator

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import LIGHT_MPS, direction, seen_from
from gr_afdm.settings import limits
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import Angle, Metres, Range
from gr_afdm.settings.tables import Real, Table

Decibels = Annotated[Real, Field(ge=-200, le=200)]
CrossSection = Annotated[Real, Field(gt=0, le=1e6)]


class Path(Table):
    """One echo by its parameters. Its geometry is frozen; Doppler only turns its phase."""

    aoa_deg: Angle
    range_m: Range | None = None
    aod_deg: Angle = 0.0
    delay_s: Real = Field(ge=0)
    doppler_hz: Real = 0.0
    gain_db: Decibels = 0.0
    phase_deg: Real | None = None  # at time zero; drawn from the seed if absent


class Diffuse(Table):
    """A tail of dense multipath after each echo: exponential in delay, and Gaussian in angle."""

    gain_db: Decibels = -5.0  # against its echo
    delay_spread_s: Real = Field(20e-9, ge=0, le=1e-3)
    angle_spread_deg: Real = Field(30.0, ge=0, le=180)


class Mover(Table):
    """A point target at constant velocity, in the plane of the profile's two sites."""

    position_m: tuple[Metres, Metres]
    velocity_mps: tuple[Metres, Metres] = (0.0, 0.0)
    turn_s: Real | None = Field(None, gt=0)  # it turns round each time this has passed
    gain_db: Decibels = 0.0
    rcs_m2: CrossSection | None = None  # in place of gain_db: the radar equation sets its level

    @model_validator(mode="after")
    def _one_level(self) -> "Mover":
        if self.rcs_m2 is not None:
            if "gain_db" in self.model_fields_set:
                raise ValueError("has both gain_db and rcs_m2. Keep one")
            if (speed := np.hypot(*self.velocity_mps)) > limits.TARGET_MPS:
                raise ValueError(
                    f"moves at {speed:.4g} m/s, over the limit of {limits.TARGET_MPS} with rcs_m2. "
                    "Give gain_db instead"
                )
        return self

    def state(self, time_s: float) -> tuple[Array, Array]:
        """Return its position and its velocity."""
        velocity = np.array(self.velocity_mps)
        if not (self.turn_s and time_s > 0):
            return self.position_m + velocity * time_s, velocity
        from_turn = time_s % (2 * self.turn_s) - self.turn_s
        at = self.position_m + velocity * (self.turn_s - abs(from_turn))
        return at, velocity * (-1 if from_turn >= 0 else 1)


def _front(angle_deg: float) -> float:
    """A linear array sees a point behind it as that point's mirror image in front."""
    return float(np.degrees(np.arcsin(np.sin(np.radians(angle_deg)))))


def direct_path(profile: Profile, gain_db: float) -> Path:
    """Return the path between the profile's two sites."""
    tx, rx = np.array(profile.tx.position_m), np.array(profile.rx.position_m)
    aoa, length = seen_from(rx, profile.rx.facing_deg, tx)
    aod, _ = seen_from(tx, profile.tx.facing_deg, rx)
    return Path(
        aoa_deg=_front(aoa),
        range_m=max(length, 1e-3),
        aod_deg=_front(aod),
        delay_s=length / LIGHT_MPS,
        gain_db=gain_db,
    )


def point_echo(
    profile: Profile, at: Array, velocity: Array, time_s: float, gain_db: float, above_m: float = 0
) -> Path:
    """Return the straight echo of a point that is `above_m` higher than the arrays."""
    aoa, back = seen_from(np.array(profile.rx.position_m), profile.rx.facing_deg, at)
    aod, out = seen_from(np.array(profile.tx.position_m), profile.tx.facing_deg, at)
    from_rx, from_tx = (
        direction(profile.rx.facing_deg + aoa),
        direction(profile.tx.facing_deg + aod),
    )
    if above_m:
        aoa, back, from_rx = _slanted(aoa, back, from_rx, above_m)
        aod, out, from_tx = _slanted(aod, out, from_tx, above_m)
    wavelength = profile.waveform.wavelength_m
    doppler = -float((from_rx + from_tx) @ velocity) / wavelength
    return Path(
        aoa_deg=_front(aoa),
        range_m=max(back, 1e-3),
        aod_deg=_front(aod),
        delay_s=(out + back) / LIGHT_MPS,
        doppler_hz=doppler,
        gain_db=gain_db,
        phase_deg=-360 * (((out + back) / wavelength + doppler * time_s) % 1),
    )


def _slanted(
    angle_deg: float, ground_m: float, outward: Array, above_m: float
) -> tuple[float, float, Array]:
    """Return the cone angle, the slant range and its gradient, from those on the floor plan."""
    slant = float(np.hypot(ground_m, above_m))
    sine = np.sin(np.radians(angle_deg)) * ground_m / slant
    return float(np.degrees(np.arcsin(sine))), slant, outward * ground_m / slant
