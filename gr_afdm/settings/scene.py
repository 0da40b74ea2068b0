"""A scene: the paths, room, interferers and radio faults that the channel emulator applies."""

import numpy as np
from pydantic import Field, model_validator

from gr_afdm.errors import AfdmError
from gr_afdm.settings import limits
from gr_afdm.settings.faults import Faults
from gr_afdm.settings.interferers import Bursts, Tone
from gr_afdm.settings.link_budget import echo_db
from gr_afdm.settings.paths import Decibels, Diffuse, Mover, Path, direct_path, point_echo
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
from gr_afdm.system.files import PathLike, shipped


class Scene(Table):
    """Echoes, noise and faults. Without `snr_db` there is no noise."""

    version: Version = 1
    description: str = ""
    snr_db: Decibels | None = None
    seed: Count = Field(0, ge=0)
    direct_path_db: Decibels | None = None  # adds the path between the profile's two sites
    path: tuple[Path, ...] = ()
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
            ("walls", len(self.room.walls) + len(self.wall), limits.WALLS),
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
        for number, piece in enumerate(self.furniture, 1):
            if self.room.ceiling_m is not None and piece.height_m > self.room.ceiling_m:
                raise ValueError(f"furniture[{number}].height_m is above room.ceiling_m")
        return self

    def changed(self, **keys: object) -> "Scene":
        """Return a checked copy with some keys replaced; `faults` is merged key by key."""
        data = self.model_dump(exclude_unset=True)
        if isinstance(faults := keys.get("faults"), dict):
            keys["faults"] = data.get("faults", {}) | faults
        return validate(Scene, data | keys, "scene")

    def paths_at(self, profile: Profile, time_s: float) -> list[Path]:
        """Return the direct path, the paths, the targets and each person's torso at one moment.

        Furniture, limbs, vehicles and whatever comes by way of a wall are left out.
        """
        if profile.tx.position_m is None and (key := self._placed()):
            raise AfdmError(
                f"the scene's {key} needs the two sites. Give position_m under [tx] and [rx] in "
                "the profile, or describe the scene by [[path]] tables."
            )
        paths = [] if self.direct_path_db is None else [direct_path(profile, self.direct_path_db)]
        paths += self.path
        for mover in self.target:
            at, velocity = mover.state(time_s)
            gain_db = echo_db(profile, at, mover.rcs_m2) if mover.rcs_m2 else mover.gain_db
            paths.append(point_echo(profile, at, velocity, time_s, gain_db))
        above_m = TORSO_HEIGHT_M - self.room.array_height_m
        for person in self.person:
            at, velocity = person.route.state(time_s)
            gain_db = echo_db(profile, at, TORSO_SHARE * person.rcs_m2, above_m)
            paths.append(point_echo(profile, at, velocity, time_s, gain_db, above_m))
        return paths

    def glints_at(self, profile: Profile, time_s: float) -> list[tuple[str, Path]]:
        """Return the straight echo of each glint of the vehicles that are there, with its name."""
        sites_m = np.array([profile.tx.position_m, profile.rx.position_m])
        return [
            (
                f"vehicle[{number}]",
                point_echo(profile, at, velocity, time_s, echo_db(profile, at, rcs_m2)),
            )
            for number, vehicle in enumerate(self.vehicle, 1)
            for at, velocity, rcs_m2 in vehicle.glints(time_s, sites_m)
        ]

    def names(self) -> list[str]:
        """Return what to call each of `paths_at` in a message."""
        return [
            *([] if self.direct_path_db is None else ["direct path"]),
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


def wall_segments(scene: Scene) -> list[list[tuple[float, float]]]:
    """Return each wall as [(x1, y1), (x2, y2)]: the room's four, then the others."""
    return [[wall.from_m, wall.to_m] for wall in (*scene.room.walls, *scene.wall)]


def in_open_space(scene: Scene, **keys: object) -> Scene:
    """Return the scene's radios and noise with no echo and no interferer, then `keys` changed."""
    lists = ("path", "target", "wall", "furniture", "person", "lane", "vehicle", "wifi", "tone")
    empty: dict[str, object] = {"direct_path_db": None, "diffuse": None, "room": {}}
    empty |= dict.fromkeys(lists, ())
    return scene.changed(**empty | keys)


def load_scene(name: PathLike | Scene) -> Scene:
    """Return the scene in a TOML file, or the shipped one of that name."""
    if isinstance(name, Scene):
        return name
    return validate(Scene, *read_toml(name, SCENES, "scene"))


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
    if profile.free_running:
        return "bench" if profile.rx.position_m is None else "lab"
    return "paper"
