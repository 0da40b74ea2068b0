"""Echoes by their parameters, and the parameters of the direct path and of a point target."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, model_validator

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import LIGHT_MPS, Pose
from gr_afdm.settings import limits
from gr_afdm.settings.sections import Angle, Height, Metres, Range
from gr_afdm.settings.tables import Real, Table

Decibels = Annotated[Real, Field(ge=-200, le=200)]
CrossSection = Annotated[Real, Field(gt=0, le=1e6)]


class Path(Table):
    """One echo by its parameters. Its geometry is frozen; Doppler only turns its phase."""

    aoa_deg: Angle
    range_m: Range | None = None
    aod_deg: Angle = 0.0
    delay_s: Real = Field(ge=0, le=1e9)
    doppler_hz: Real = 0.0
    gain_db: Decibels = 0.0
    phase_deg: Real | None = None  # at time zero; drawn from the seed if absent


class Trace(Table):
    """The paths at one moment, as a ray tracer gives them. Their phases are those at `time_s`."""

    time_s: Real
    path: tuple[Path, ...] = Field(max_length=limits.PATHS)


class Leakage(Table):
    """What reaches the receiver without leaving the bench. It may seem to come from anywhere."""

    gain_db: Decibels = -20.0
    aoa_deg: Angle = 60.0
    aod_deg: Angle = -60.0
    length_m: Real | None = Field(None, ge=0, le=1e6)  # by default, that between the sites

    def path(self, baseline_m: float | None) -> Path:
        length_m = (baseline_m or 0) if self.length_m is None else self.length_m
        return Path(**self.model_dump(exclude={"length_m"}), delay_s=length_m / LIGHT_MPS)


class Diffuse(Table):
    """A tail of dense multipath after each echo: exponential in delay, and Gaussian in angle."""

    gain_db: Decibels = -5.0  # against its echo
    delay_spread_s: Real = Field(20e-9, ge=0, le=1e-3)
    angle_spread_deg: Real = Field(30.0, ge=0, le=180)


class Mover(Table):
    """A point target at constant velocity and height."""

    position_m: tuple[Metres, Metres]
    height_m: Height | None = None  # by default, where the profile expects targets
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


def direct_path(tx: Pose, rx: Pose, gain_db: float) -> Path:
    """Return the path between two sites."""
    length = float(rx.seen(tx.centre_m)[1])
    return Path(
        aoa_deg=rx.angle_deg(tx.centre_m),
        range_m=length,
        aod_deg=tx.angle_deg(rx.centre_m),
        delay_s=length / LIGHT_MPS,
        gain_db=gain_db,
    )


class Scatterer(NamedTuple):
    """A point at one moment. Its position and velocity are in three dimensions."""

    at_m: Array
    velocity_mps: Array
    time_s: float

    def echo(self, tx: Pose, rx: Pose, wavelength_m: float, gain_db: float) -> Path:
        """Return its straight echo."""
        out, back = (float(site.seen(self.at_m)[1]) for site in (tx, rx))
        rate_mps = sum(float(site.rates(self.at_m, self.velocity_mps)[1]) for site in (tx, rx))
        return Path(
            aoa_deg=rx.angle_deg(self.at_m),
            range_m=back,
            aod_deg=tx.angle_deg(self.at_m),
            delay_s=(out + back) / LIGHT_MPS,
            doppler_hz=-rate_mps / wavelength_m,
            gain_db=gain_db,
            phase_deg=-360 * ((out + back - rate_mps * self.time_s) / wavelength_m % 1),
        )
