"""A scene: the paths, room, interferers and radio faults that the channel emulator applies."""

from typing import Any

import numpy as np
import tomli_w
from pydantic import Field, model_validator

from gr_afdm.dsp.arrays import decibels
from gr_afdm.dsp.geometry import Pose
from gr_afdm.errors import AfdmError
from gr_afdm.settings import limits
from gr_afdm.settings.faults import Faults
from gr_afdm.settings.interferers import Bursts, Tone
from gr_afdm.settings.link_budget import NEAREST_M, Obstacles, free_space, straight_echo
from gr_afdm.settings.paths import (
    Decibels,
    Diffuse,
    Leakage,
    Mover,
    Path,
    Scatterer,
    Trace,
    direct_path,
)
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.road import Lane, Vehicle
from gr_afdm.settings.room import TORSO_HEIGHT_M, TORSO_SHARE, Furniture, Person, Room, Wall
from gr_afdm.settings.tables import (
    PROFILES,
    SCENES,
    Count,
    Table,
    Version,
    locate,
    read_toml,
    validate,
)
from gr_afdm.system.files import PathLike, expanded, shipped
from gr_afdm.system.outputs import write_text


class Scene(Table):
    """Echoes, noise and faults. Without `snr_db` there is no noise."""

    version: Version = 1
    description: str = ""
    snr_db: Decibels | None = None
    seed: Count = Field(0, ge=0)
    direct_path_db: Decibels | None = None  # adds the path between the profile's two sites
    leakage: Leakage | None = None
    path: tuple[Path, ...] = ()
    trace: tuple[Trace, ...] = ()
    target: tuple[Mover, ...] = ()
    diffuse: Diffuse | None = None
    room: Room = Field(default_factory=Room)
    wall: tuple[Wall, ...] = ()
    furniture: tuple[Furniture, ...] = ()
    person: tuple[Person, ...] = ()
    lane: tuple[Lane, ...] = ()
    vehicle: tuple[Vehicle, ...] = ()
    wifi: tuple[Bursts, ...] = ()
    tone: tuple[Tone, ...] = ()
    faults: Faults = Field(default_factory=Faults)

    @model_validator(mode="after")
    def _within_limits(self) -> "Scene":
        for what, count, most in (
            ("paths and targets", len(self.path) + len(self.target), limits.PATHS),
            ("traced paths", sum(len(trace.path) for trace in self.trace), limits.TRACED_PATHS),
            ("walls", len(self.walls), limits.WALLS),
            ("pieces of furniture", len(self.furniture), limits.FURNITURE),
            ("people", len(self.person), limits.PEOPLE),
            ("lanes", len(self.lane), limits.LANES),
            ("vehicles", len(self.vehicle), limits.VEHICLES),
            ("sources of Wi-Fi", len(self.wifi), limits.INTERFERERS),
            ("tones", len(self.tone), limits.INTERFERERS),
        ):
            if count > most:
                raise ValueError(f"has {count} {what}, over the limit of {most}")
        if self.diffuse and not 0 < len(self.names()) <= limits.DIFFUSE_ECHOES:
            raise ValueError(
                f"has [diffuse] and {len(self.names())} paths, targets and people for it to "
                f"follow. Give 1 to {limits.DIFFUSE_ECHOES}"
            )
        for key in ("furniture", "target", "vehicle"):
            for number, item in enumerate(getattr(self, key), 1):
                if self.room.ceiling_m is not None and (item.height_m or 0) > self.room.ceiling_m:
                    raise ValueError(f"{key}[{number}].height_m is above room.ceiling_m")
        return self

    def changed(self, **keys: object) -> "Scene":
        """Return a checked copy with some keys replaced; `faults` is merged key by key."""
        data = self.model_dump(exclude_unset=True)
        if isinstance(faults := keys.get("faults"), dict):
            keys["faults"] = data.get("faults", {}) | faults
        return validate(Scene, data | keys, "scene")

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the scene as TOML."""
        tables = self.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        write_text(expanded(path), tomli_w.dumps(tables), overwrite)

    def paths_at(self, profile: Profile, time_s: float) -> list[Path]:
        """Return the direct path, the leakage, the paths, the targets and each person's torso.

        Furniture, limbs, vehicles, traces and whatever comes by way of a wall are left out.
        """
        if profile.tx.position_m is None and (key := self._placed()):
            raise AfdmError(
                f"the scene's {key} needs the two sites. Give position_m under [tx] and [rx] in "
                "the profile, or describe the scene by [[path]] tables."
            )
        paths = [*([self.leakage.path(profile.baseline_m)] if self.leakage else []), *self.path]
        if not self._placed():
            return paths
        (tx, rx), wave = self.poses(profile), profile.waveform
        walls = Obstacles(self.walls, wave.carrier_hz)

        def level_db(amplitude: float) -> float:
            return min(max(decibels(amplitude**2), -200), 200)

        if self.direct_path_db is not None:
            if (profile.baseline_m or 0) < NEAREST_M:
                raise AfdmError(
                    f"the scene has direct_path_db, but the sites are under {NEAREST_M} m apart. "
                    "Give [leakage] in its place."
                )
            passed = float(walls.passed(tx.centre_m, rx.centre_m))
            paths.insert(
                0, direct_path(tx, rx, level_db(10 ** (self.direct_path_db / 20) * passed))
            )
        levels = [(mover.rcs_m2, mover.gain_db) for mover in self.target]
        levels += [(TORSO_SHARE * person.rcs_m2, 0.0) for person in self.person]
        for point, (rcs_m2, gain_db) in zip(self.points_at(profile, time_s), levels, strict=True):
            free = 10 ** (gain_db / 20)
            if rcs_m2:
                free = straight_echo(tx, rx, point.at_m, rcs_m2) / self.zero_db(tx, rx)
            passed = float(walls.passed(np.array([tx.centre_m, rx.centre_m]), point.at_m).prod())
            paths.append(point.echo(tx, rx, wave.wavelength_m, level_db(free * passed)))
        return paths

    def zero_db(self, tx: Pose, rx: Pose) -> float:
        """Return the amplitude of 0 dB. Beside leakage, it is that face to face at 1 m."""
        return 1.0 if self.leakage else free_space(tx, rx)

    def points_at(self, profile: Profile, time_s: float) -> list[Scatterer]:
        """Return the targets, and then each person's torso."""
        states = [(*mover.state(time_s), self.height_of(mover, profile)) for mover in self.target]
        states += [(*person.route.state(time_s), TORSO_HEIGHT_M) for person in self.person]
        return [
            Scatterer(np.array([*at, height_m]), np.array([*velocity, 0]), time_s)
            for at, velocity, height_m in states
        ]

    def height_of(self, mover: Mover, profile: Profile) -> float:
        if mover.height_m is not None:
            return mover.height_m
        return profile.tracking.target_height_m if profile.has_heights else self.room.array_height_m

    def poses(self, profile: Profile) -> tuple[Pose, Pose]:
        """Return the transmitter and the receiver as they stand in this scene."""
        poses, room = profile.poses(self.room.array_height_m), self.room
        heights_m = {pose.centre_m[2] for pose in poses}
        if "array_height_m" in room.model_fields_set and heights_m != {room.array_height_m}:
            raise AfdmError(
                "the scene's room.array_height_m differs from the profile's height_m. Leave it out."
            )
        if room.ceiling_m is not None and room.ceiling_m <= max(heights_m):
            raise AfdmError(
                f"the scene's room.ceiling_m is {room.ceiling_m:g}, but the profile has a "
                f"height_m of {max(heights_m):g}. Raise the ceiling, or lower the array."
            )
        return poses

    @property
    def walls(self) -> list[Wall]:
        """The room's four, and then the others."""
        return [*self.room.walls, *self.wall]

    def names(self) -> list[str]:
        """Return what to call each of `paths_at` in a message."""
        return [
            *([] if self.direct_path_db is None else ["direct path"]),
            *(["leakage"] if self.leakage else []),
            *(f"path[{n + 1}]" for n in range(len(self.path))),
            *(f"target[{n + 1}]" for n in range(len(self.target))),
            *(f"person[{n + 1}]" for n in range(len(self.person))),
        ]

    def _placed(self) -> str | None:
        """Return a key that has meaning only on the floor plan, if the scene has one."""
        for key in ("target", "person", "furniture", "wall", "vehicle", "lane"):
            if getattr(self, key):
                return key
        if self.direct_path_db is not None:
            return "direct_path_db"
        return "room" if needs_ray_tracing(self) else None


def needs_ray_tracing(scene: Scene) -> bool:
    """Return whether the scene has a surface that reflects, or anything with a cross-section."""
    room = scene.room
    return (
        any(given is not None for given in (room.corners_m, room.floor_loss_db, room.ceiling_m))
        or bool(scene.wall or scene.furniture or scene.person)
        or any(mover.rcs_m2 for mover in scene.target)
    )


def in_open_space(scene: Scene, **keys: object) -> Scene:
    """Return the scene's radios and noise with no echo and no interferer, then `keys` changed."""
    lists = [key for key, field in Scene.model_fields.items() if field.default == ()]
    empty: dict[str, object] = {
        "direct_path_db": None,
        "leakage": None,
        "diffuse": None,
        "room": {},
    }
    empty |= dict.fromkeys(lists, ())
    return scene.changed(**empty | keys)


def load_scene(name: PathLike | Scene) -> Scene:
    """Return the scene in a TOML file, or the shipped one of that name."""
    if isinstance(name, Scene):
        return name
    return validate(Scene, *read_toml(name, SCENES, "scene"))


def stored_scene(scene: Any, made_with: Any, profile: Profile, source: str) -> Scene | None:
    """Return the scene that a file holds, unless it was made with other sites than `profile`'s."""
    if scene is None or made_with is None:
        return None
    own = validate(Profile, made_with, f"the profile inside {source}")
    sites = [[site.model_dump() for site in (each.tx, each.rx)] for each in (own, profile)]
    return validate(Scene, scene, f"the scene inside {source}") if sites[0] == sites[1] else None


def namesake_scene(profile_name: PathLike) -> PathLike | None:
    """Return the shipped scene that has the name of a shipped profile, if there is one."""
    file = locate(profile_name, PROFILES, "profile")
    scene = shipped(SCENES) / file.name
    return (
        scene if file.resolve().parent == shipped(PROFILES).resolve() and scene.exists() else None
    )


def usual_scene(profile: Profile) -> str:
    """Return the name of a shipped scene that suits a profile."""
    if profile.rx.subarray:
        return "rail"
    if profile.is_monostatic:
        return "b210-mono" if profile.rx.elements > 1 else "pluto-mono"
    if profile.free_running or profile.radio:
        return "bench" if profile.rx.position_m is None else "lab"
    return "paper"
