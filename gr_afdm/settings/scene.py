"""A scene: the paths and radio faults that the channel emulator applies."""

from typing import Annotated

import numpy as np
from pydantic import Field, model_validator

from gr_afdm.dsp.geometry import LIGHT_MPS, direction, seen_from
from gr_afdm.errors import AfdmError
from gr_afdm.settings import limits
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import Angle, Metres, Range
from gr_afdm.settings.tables import SCENES, Count, Real, Table, Version, read_toml, validate
from gr_afdm.system.files import PathLike

Decibels = Annotated[Real, Field(ge=-200, le=200)]
Ppm = Annotated[Real, Field(ge=-200, le=200)]
Samples = Annotated[Count, Field(ge=0, le=10**15)]


class Path(Table):
    """One echo by its parameters. Its geometry is frozen; Doppler only turns its phase."""

    aoa_deg: Angle
    range_m: Range | None = None
    aod_deg: Angle = 0.0
    delay_s: Real = Field(ge=0)
    doppler_hz: Real = 0.0
    gain_db: Decibels = 0.0
    phase_deg: Real | None = None  # at time zero; drawn from the seed if absent


class Mover(Table):
    """A point target at constant velocity, in the plane of the profile's two sites."""

    position_m: tuple[Metres, Metres]
    velocity_mps: tuple[Metres, Metres] = (0.0, 0.0)
    turn_s: Real | None = Field(None, gt=0)  # it turns round each time this has passed
    gain_db: Decibels = 0.0


class Faults(Table):
    """What real radios add. Sample counts are at the sample rate."""

    clock_ppm: Ppm = 0.0  # the receiver's oscillator runs this much fast
    sample_clock_ppm: Ppm | None = None  # if its converter has an oscillator of its own
    start_sample: Count = Field(0, ge=-(10**9), le=10**9)  # below zero: noise comes first
    element_gain_db: Real = Field(0.0, ge=0, le=40)  # the three are uniform within ± this
    element_phase_deg: Real = Field(0.0, ge=0, le=180)
    element_delay_s: Real = Field(0.0, ge=0)
    element_seed: Count | None = Field(None, ge=0)  # draws those three; by default the scene's
    phase_noise_hz: Real = Field(0.0, ge=0, le=1e6)  # linewidth between the two oscillators
    dc_offset_db: Decibels | None = None  # relative to a path of 0 dB
    iq_gain_db: Real = Field(0.0, ge=-20, le=20)
    iq_phase_deg: Real = Field(0.0, ge=-45, le=45)
    bits: Count | None = Field(None, ge=1, le=24)
    headroom_db: Decibels = 14.0  # of the converter's full scale over the mean received power
    rail_error_m: Real = Field(0.0, ge=0, le=1)  # each stop along the rail, each end across it
    lost: tuple[tuple[Samples, Samples], ...] = ()  # first sample and count of each loss


class Scene(Table):
    """Echoes, noise and faults. Without `snr_db` there is no noise."""

    version: Version = 1
    description: str = ""
    snr_db: Decibels | None = None
    seed: Count = Field(0, ge=0)
    direct_path_db: Decibels | None = None  # adds the path between the profile's two sites
    path: tuple[Path, ...] = ()
    target: tuple[Mover, ...] = ()
    faults: Faults = Field(default_factory=Faults)

    @model_validator(mode="after")
    def _within_limits(self) -> "Scene":
        count = len(self.path) + len(self.target)
        if count > limits.PATHS:
            raise ValueError(f"has {count} paths and targets, over the limit of {limits.PATHS}")
        return self

    def changed(self, **keys: object) -> "Scene":
        """Return a checked copy with some keys replaced; `faults` is merged key by key."""
        data = self.model_dump(exclude_unset=True)
        if isinstance(faults := keys.get("faults"), dict):
            keys["faults"] = data.get("faults", {}) | faults
        return validate(Scene, data | keys, "scene")

    def paths_at(self, profile: Profile, time_s: float) -> list[Path]:
        """Return every echo as it is at one moment: the direct path, the paths, the targets."""
        if self.direct_path_db is None and not self.target:
            return list(self.path)
        if profile.tx.position_m is None:
            key = "target" if self.target else "direct_path_db"
            raise AfdmError(
                f"the scene's {key} needs the two sites. Give position_m under [tx] and [rx] in "
                "the profile, or describe the scene by [[path]] tables."
            )
        direct = [] if self.direct_path_db is None else [_direct(profile, self.direct_path_db)]
        return [*direct, *self.path, *(_echo(profile, mover, time_s) for mover in self.target)]

    def names(self) -> list[str]:
        """Return what to call each of `paths_at` in a message."""
        return [
            *([] if self.direct_path_db is None else ["direct path"]),
            *(f"path[{n + 1}]" for n in range(len(self.path))),
            *(f"target[{n + 1}]" for n in range(len(self.target))),
        ]


def _front(angle_deg: float) -> float:
    """A linear array sees a point behind it as that point's mirror image in front."""
    return float(np.degrees(np.arcsin(np.sin(np.radians(angle_deg)))))


def _direct(profile: Profile, gain_db: float) -> Path:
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


def _echo(profile: Profile, mover: Mover, time_s: float) -> Path:
    velocity = np.array(mover.velocity_mps)
    at = mover.position_m + velocity * time_s
    if mover.turn_s and time_s > 0:
        from_turn = time_s % (2 * mover.turn_s) - mover.turn_s
        at = mover.position_m + velocity * (mover.turn_s - abs(from_turn))
        velocity = velocity * (-1 if from_turn >= 0 else 1)
    aoa, back = seen_from(np.array(profile.rx.position_m), profile.rx.facing_deg, at)
    aod, out = seen_from(np.array(profile.tx.position_m), profile.tx.facing_deg, at)
    outward = direction(profile.rx.facing_deg + aoa) + direction(profile.tx.facing_deg + aod)
    wavelength = profile.waveform.wavelength_m
    doppler = -float(outward @ velocity) / wavelength
    return Path(
        aoa_deg=_front(aoa),
        range_m=max(back, 1e-3),
        aod_deg=_front(aod),
        delay_s=(out + back) / LIGHT_MPS,
        doppler_hz=doppler,
        gain_db=mover.gain_db,
        phase_deg=-360 * (((out + back) / wavelength + doppler * time_s) % 1),
    )


def load_scene(name: PathLike | Scene) -> Scene:
    """Return the scene in a TOML file, or the shipped one of that name."""
    if isinstance(name, Scene):
        return name
    return validate(Scene, *read_toml(name, SCENES, "scene"))


def usual_scene(profile: Profile) -> str:
    """Return the name of a shipped scene that suits a profile."""
    if profile.rx.subarray:
        return "rail"
    if profile.free_running:
        return "bench" if profile.rx.position_m is None else "lab"
    return "paper"
