"""Everything that decides a sweep's numbers. It is saved beside them, to resume or repeat it."""

from typing import Any, Literal, NamedTuple

from pydantic import Field

from gr_afdm.calibration.result import Calibration
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Decibels, Faults, Scene, needs_ray_tracing
from gr_afdm.settings.tables import Count, Real, Table, Version, validate

Source = Literal["paper", "sphere", "emulator"]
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


class Settings(Table):
    version: Version = 1
    profile: Profile
    scene: Scene
    source: Source
    methods: tuple[str, ...] = Field(min_length=1)
    snr_db: tuple[Decibels, ...] = Field(min_length=1)
    vary: str | None = None  # such as rx.elements or path.1.range_m
    values: tuple[Real, ...] = ()
    trials: Count = Field(ge=1, le=1_000_000)
    seed: Count = Field(ge=0)
    calibration: Calibration | None = None
    correct: bool = False
    method_files: tuple[str, ...] = ()  # the SHA-256 of each method that is a user's file

    @property
    def points(self) -> list[Point]:
        return [Point(snr, value) for snr in self.snr_db for value in self.values or [None]]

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
        or bool(scene.wifi or scene.tone or scene.diffuse)
    )
