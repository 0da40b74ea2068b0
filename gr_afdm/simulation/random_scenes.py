"""Random scenes that suit a profile, for data sets."""

from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.settings.scene import Scene
from gr_afdm.system.files import PathLike

INDOORS_HZ = 10e9  # under this carrier, sites that stand level are in a room
NEAREST_M, ROOM_M, STREET_M = 1.5, 6.0, 60.0  # of a body, from the nearer site
WIDEST_DEG = 60  # off both arrays' broadsides
LEG_S, TRIES = 5.0, 10_000
# Each kind's least and greatest speed; a vehicle's length, width, height and dBsm likewise.
PACES_MPS = {"person": (0.6, 1.6), "car": (4, 16), "lorry": (4, 13)}
SIZES = {
    "car": ([3.8, 1.7, 1.4, 7], [5.2, 2.0, 1.7, 13]),
    "lorry": ([8, 2.4, 2.8, 14], [16, 2.6, 3.8, 20]),
}


def _paths(profile: Profile, rng: np.random.Generator) -> dict[str, Any]:
    """Return one to three echoes, after a direct path if the receiver needs one."""
    wave, free = profile.waveform, profile.free_running
    fastest_hz = 0.4 * min(wave.spacing_hz, 1 / profile.frame_s if profile.frames > 1 else np.inf)
    if profile.processing.max_doppler_hz is not None:
        fastest_hz = min(fastest_hz, profile.processing.max_doppler_hz)

    def path(delay: float, doppler_hz: float, gain_db: float) -> dict[str, float]:
        aoa_deg, aod_deg = rng.uniform(-WIDEST_DEG, WIDEST_DEG, 2)
        keys = {"aoa_deg": aoa_deg, "aod_deg": aod_deg, "delay_s": delay / wave.bandwidth_hz}
        range_m = profile.min_range_m * 10 ** rng.uniform(0.5, 2.5)
        return keys | {"range_m": range_m, "doppler_hz": doppler_hz, "gain_db": gain_db}

    low, high = [0.05 * wave.prefix, -fastest_hz, -10], [0.7 * wave.prefix, fastest_hz, 0]
    echoes = rng.uniform(low, high, (rng.integers(1, 4), 3)) - [0, 0, 20 * free]
    paths = [path(0, 0, 0)] * free + [path(*echo) for echo in echoes]
    return {"path": paths, "snr_db": rng.uniform(-10, 10) + 25 * free}


def _leg(profile: Profile, rng: np.random.Generator, farthest_m: float, length_m: float) -> Array:
    """Return the ends [2, (x, y)] of a straight way that both arrays see all along."""
    poses, height_m = profile.poses(), profile.tracking.target_height_m
    middle = np.mean([pose.centre_m[:2] for pose in poses], axis=0)
    for _ in range(TRIES):
        heading, start = rng.uniform(0, 2 * np.pi), middle + rng.uniform(-1, 1, 2) * farthest_m
        way = start + np.outer(np.linspace(0, length_m, 8), [np.cos(heading), np.sin(heading)])
        toward = np.array([np.column_stack([way, [height_m] * 8]) - p.centre_m for p in poses])
        distances = np.linalg.norm(toward, axis=2)
        ahead = np.einsum("spx,sx->sp", toward, [pose.axes[1] for pose in poses]) / distances
        is_near = distances.min() > NEAREST_M and distances.min(axis=0).max() < farthest_m
        if is_near and ahead.min() > np.cos(np.radians(WIDEST_DEG)):
            return np.asarray(way[[0, -1]])
    raise AfdmError("the profile's arrays face no common ground. Check facing_deg and position_m.")


def _body(profile: Profile, rng: np.random.Generator, kind: str, reach_m: float) -> dict[str, Any]:
    """Return a person who walks to and fro, or a vehicle that drives past again and again."""
    speed = rng.uniform(*PACES_MPS[kind])
    length_m = min(speed * LEG_S, reach_m / 2)
    (start, end), seconds = _leg(profile, rng, reach_m, length_m), length_m / speed
    first_s = -rng.uniform(0.1, 0.4) * seconds
    waypoints = [[first_s, *start], [first_s + seconds, *end]]
    if kind == "person":
        return {"waypoints": [*waypoints, [first_s + 2 * seconds, *start]], "loop": True}
    *size, rcs_db = rng.uniform(*SIZES[kind])
    keys = dict(zip(("length_m", "width_m", "height_m"), size, strict=True))
    return keys | {"waypoints": waypoints, "every_s": 1.01 * seconds, "rcs_m2": 10 ** (rcs_db / 10)}


def _room(profile: Profile, rng: np.random.Generator) -> dict[str, Any]:
    people = [_body(profile, rng, "person", ROOM_M) for _ in range(rng.integers(1, 4))]
    places: list[Any] = [profile.tx.position_m, profile.rx.position_m]
    places += [row[1:] for person in people for row in person["waypoints"]]
    low, high = np.min(places, axis=0) - rng.uniform(1, 2, 2), np.max(places, axis=0) + 1.5
    losses = dict(zip(("wall_loss_db", "floor_loss_db"), rng.uniform(7, 12, 2), strict=True))
    return {
        "snr_db": rng.uniform(20, 30) + 15 * profile.is_monostatic,
        "room": {"corners_m": [low.tolist(), high.tolist()], **losses},
        "furniture": [
            {"position_m": _leg(profile, rng, ROOM_M, 0)[0].tolist(), "rcs_m2": rcs_m2}
            for rcs_m2 in 10 ** rng.uniform(-1, 0.5, rng.integers(4, 12))
        ],
        "person": people,
    }


def _open_ground(profile: Profile, rng: np.random.Generator) -> dict[str, Any]:
    longest_m = profile.waveform.prefix / profile.waveform.bandwidth_hz * LIGHT_MPS
    reach_m = min(STREET_M, (longest_m - (profile.baseline_m or 0)) / 2 - SIZES["lorry"][1][0])
    kinds = rng.choice(list(PACES_MPS), rng.integers(1, 4)).tolist()
    return {
        "snr_db": rng.uniform(5, 15),
        "person": [_body(profile, rng, kind, reach_m / 2) for kind in kinds if kind == "person"],
        "vehicle": [_body(profile, rng, kind, reach_m) for kind in kinds if kind != "person"],
    }


def random_scene(profile: PathLike | Profile, seed: int = 0) -> Scene:
    """Return one to three people in a room, bodies on open ground, or else plain paths.

    Bodies need a profile that places both sites. They may pass through each other.
    """
    profile, rng = load_profile(profile), np.random.default_rng(seed)
    profile.require_pilot()
    if profile.rx.position_m is None:
        return Scene().changed(seed=seed, **_paths(profile, rng))
    is_indoors = profile.waveform.carrier_hz < INDOORS_HZ and not profile.has_heights
    keys = (_room if is_indoors else _open_ground)(profile, rng)
    if profile.is_monostatic:
        keys["leakage"] = {"gain_db": rng.uniform(-15, -5)}
    elif is_indoors or profile.free_running:
        keys["direct_path_db"] = 0
    return Scene().changed(seed=seed, **keys)
