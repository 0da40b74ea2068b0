"""Everything that decides a sweep's numbers. It is saved beside them, to resume or repeat it."""

from collections.abc import Sequence
from itertools import product
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from pydantic import Field

from gr_afdm.calibration.result import Calibration
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Decibels, Faults, Scene, needs_ray_tracing
from gr_afdm.settings.sections import Modulation
from gr_afdm.settings.tables import Count, Real, Table, Version, validate
from gr_afdm.waveform.modulations import compared_as

Source = Literal["paper", "sphere", "emulator"]
MODULATIONS, MOST_TRIALS = get_args(Modulation), 1_000_000
DATA_SLOTS = "link.data_slots"
_SCENE_TABLES = (
    "path",
    "target",
    "diffuse",
    "room",
    "wall",
    "furniture",
    "person",
    "wifi",
    "tone",
    "faults",
)


class Point(NamedTuple):
    snr_db: float
    value: float | None  # of the setting that is varied
    waveform: str | None = None


def modulations(names: str | Sequence[str]) -> tuple[str, ...]:
    """Return the waveforms that are named, checked. "all" stands for all four."""
    listed = [name.strip().lower() for name in ([names] if isinstance(names, str) else names)]
    if unknown := [name for name in listed if name not in (*MODULATIONS, "all")]:
        raise AfdmError(f"there is no waveform {unknown[0]!r}. Choose {', '.join(MODULATIONS)}.")
    return MODULATIONS if "all" in listed else tuple(dict.fromkeys(listed))


def numbers(values: Any, what: str) -> list[float]:
    """Return a number, or any sequence of them, as a list without repeats."""
    try:
        listed = np.array(values, float).ravel()
    except (TypeError, ValueError):
        listed = np.array([np.nan])
    if not np.isfinite(listed).all():
        raise AfdmError(f"{what} takes finite numbers, not {values!r}.")
    return list(dict.fromkeys(listed.tolist()))


def check_draws(trials: int, seed: int) -> None:
    are_whole = all(isinstance(number, (int, np.integer)) for number in (trials, seed))
    if not (are_whole and 1 <= trials <= MOST_TRIALS and seed >= 0):
        raise AfdmError(f"trials must be a whole number, 1 to {MOST_TRIALS}, and seed one from 0.")


class Settings(Table):
    version: Version = 1
    profile: Profile
    scene: Scene
    source: Source
    methods: tuple[str, ...] = Field(min_length=1)
    snr_db: tuple[Decibels, ...] = Field(min_length=1)
    vary: str | None = None  # such as rx.elements or path.1.range_m
    values: tuple[Real, ...] = ()
    waveforms: tuple[Modulation, ...] = ()
    trials: Count = Field(ge=1, le=MOST_TRIALS)
    seed: Count = Field(ge=0)
    calibration: Calibration | None = None
    correct: bool = False
    method_files: tuple[str, ...] = ()  # the SHA-256 of each method that is a user's file

    @property
    def points(self) -> list[Point]:
        axes = self.snr_db, self.values or [None], self.waveforms or [None]
        return [Point(*point) for point in product(*axes)]

    @property
    def axis(self) -> str:
        """The column along which its curves run."""
        return self.vary if self.vary and len(self.snr_db) == 1 else "snr_db"

    def dump(self) -> str:
        return self.model_dump_json(exclude_unset=True, indent=2) + "\n"

    def at(self, point: Point) -> tuple[Profile, Scene]:
        """Return the profile and the scene of one point."""
        profile, scene = self.profile, self.scene.changed(snr_db=point.snr_db)
        if self.vary is not None:
            if self.vary.split(".")[0] in _SCENE_TABLES:
                scene = validate(Scene, self._varied(scene, point), "--vary")
            elif self.vary == DATA_SLOTS:
                profile = _sharing(profile, point.value or 0)
            else:
                profile = validate(Profile, self._varied(profile, point), "--vary")
        if point.waveform:
            if profile.link:
                raise AfdmError("waveforms are compared without [link], or else with --ber.")
            wave = compared_as(profile.waveform, point.waveform)
            profile = profile.changed(waveform=wave.model_dump(exclude_unset=True), radio=None)
        if profile.rx.subarray:
            raise AfdmError("a sweep takes no rail. Leave rx.subarray out of the profile.")
        if self.source != "emulator" and needs_emulator(profile, scene):
            raise AfdmError(
                "rooms, dense multipath, interferers, faults and a free-running receiver need "
                "--source emulator."
            )
        if self.source != "emulator" and self.calibration:
            raise AfdmError(
                "a tensor model has no element errors: --calibration needs --source emulator."
            )
        return profile, scene

    def _varied(self, table: Table, point: Point) -> dict[str, Any]:
        *parents, key = (self.vary or "").split(".")
        data = table.model_dump(mode="json", exclude_unset=True)
        place: Any = data
        try:
            for name in parents:
                place = (
                    place[range(1, len(place) + 1).index(int(name))]
                    if name.isdigit()
                    else place.setdefault(name, {})
                )
            place[key] = point.value
        except (ValueError, KeyError, TypeError, AttributeError):
            raise AfdmError(
                f"--vary names no setting {self.vary}. Try rx.elements or path.1.range_m."
            ) from None
        return data


def _sharing(profile: Profile, slots: float) -> Profile:
    """Return a profile with so many data slots, and as many frames as fit in its own interval."""
    shared = profile.changed(link={"data_slots": slots} if slots else None)
    frames = round(profile.interval_s / shared.frame_s)
    if frames < 2:
        raise AfdmError(
            f"the profile's interval is too short for two frames with {slots:g} data slots. Raise "
            "its processing.frames_per_estimate."
        )
    return shared.changed(processing={"frames_per_estimate": frames})


def needs_emulator(profile: Profile, scene: Scene) -> bool:
    """Return whether a tensor model would leave out part of this set-up."""
    return (
        profile.free_running
        or scene.faults.model_dump() != Faults().model_dump()
        or needs_ray_tracing(scene)
        or bool(scene.wifi or scene.tone or scene.diffuse or scene.trace)
    )
