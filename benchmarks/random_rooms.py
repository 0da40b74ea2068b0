"""Random furnished rooms with people in them, round the sites of the `room` profile."""

from typing import Any

import numpy as np

from gr_afdm import Calibration, Profile, Scene, load_profile
from gr_afdm.calibration.reference import calibrate_snapshot
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import direction
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.pipeline.jobs import known_path
from gr_afdm.settings.route import Route
from gr_afdm.settings.scene import in_open_space

PROFILE = load_profile("room")
SITES = np.array([PROFILE.rx.position_m, PROFILE.tx.position_m])
FACINGS = direction(np.array([PROFILE.rx.facing_deg, PROFILE.tx.facing_deg]))

BEHIND_M = 0.7  # from each site to each wall, at least
FROM_LINE_M = 1.5  # from a person to the line through the sites
APART_M = 1.0  # between people
FROM_WALL_M = 0.4  # an arm's reach from the torso
SPEEDS_MPS = 0.6, 1.5
LEG_S = 1.0  # between waypoints
SPARE_M = 0.15  # for a smooth route's swing off the straight legs, which is under 0.1 m
TURN_RAD = 1.2  # at one waypoint, at most, so that the pace holds through it
TRIES = 12  # turns at one waypoint, before going back


def _corners(rng: np.random.Generator) -> Array:
    """The sites stand near one wall, so that the floor in front of them has room to walk."""
    low, high = SITES.min(axis=0) - BEHIND_M, SITES.max(axis=0) + BEHIND_M
    sides = rng.uniform(np.maximum(high - low, 7), 11)
    first = low - rng.uniform(0, np.minimum(sides - (high - low), [np.inf, 1.3]))
    return np.array([first, first + sides])


def _free(points: Array, corners: Array, spare_m: float) -> bool:
    """Return whether a person may be at all of these points."""
    along = (SITES[1] - SITES[0]) / np.linalg.norm(SITES[1] - SITES[0])
    return bool(
        (points > corners[0] + FROM_WALL_M + spare_m).all()
        and (points < corners[1] - FROM_WALL_M - spare_m).all()
        and ((points - SITES[0]) @ [-along[1], along[0]] > FROM_LINE_M + spare_m).all()
        and (((points[:, None] - SITES) * FACINGS).sum(axis=-1) > spare_m).all()
    )


def _walk(rng: np.random.Generator, corners: Array, legs: int, others: list[Array]) -> Array | None:
    """Return places [leg + 1, 2] of a random walk that backs out of dead ends, or None."""
    pace = rng.uniform(SPEEDS_MPS[0] + 0.13, SPEEDS_MPS[1] - 0.15)  # a turn changes it a little
    shares = np.linspace(0, 1, 11)[:, None]
    places, headings, tried = [rng.uniform(*corners)], [rng.uniform(0, 2 * np.pi)], [0]
    for _ in range(400 * legs):
        leg = len(places) - 1
        if leg == legs:
            return np.array(places)
        if tried[-1] == TRIES:
            keep = len(places) - rng.integers(1, 5)
            if keep < 1:
                return None
            del places[keep:], headings[keep:], tried[keep:]
            tried[-1] = 0
            continue
        tried[-1] += 1
        heading = headings[-1] + rng.uniform(-TURN_RAD, TURN_RAD)
        points = places[-1] + shares * pace * LEG_S * direction(np.degrees(heading))
        gaps = [points - o[leg] - shares * (o[leg + 1] - o[leg]) for o in others]
        if _free(points, corners, SPARE_M) and all(
            np.linalg.norm(gap, axis=1).min() > APART_M + 2 * SPARE_M for gap in gaps
        ):
            places.append(points[-1])
            headings.append(heading)
            tried.append(0)
    return None


def _people(rng: np.random.Generator, corners: Array, count: int, seconds: float) -> list[Any]:
    """Routes begin before time zero and end after `seconds`, so everyone walks throughout."""
    times = LEG_S * np.arange(-2, np.ceil(seconds / LEG_S) + 3)
    checked = np.arange(0, times[-3] + 0.01, 0.02)
    walks: list[Array] = []
    people = []
    for _ in range(200 * count):
        if (places := _walk(rng, corners, len(times) - 1, walks)) is None:
            continue
        waypoints = np.column_stack([times, places]).tolist()
        speeds = np.linalg.norm(Route(waypoints, False).state(checked)[1], axis=1)
        if SPEEDS_MPS[0] <= speeds.min() and speeds.max() <= SPEEDS_MPS[1]:
            walks.append(places)
            people.append({"waypoints": waypoints})
            if len(people) == count:
                break
    if len(people) < count:
        raise ValueError(f"found no room for {count} people to walk {seconds:g} s")
    return people


def _furniture(rng: np.random.Generator, corners: Array) -> dict[str, Any]:
    while True:
        at = rng.uniform(corners[0] + 0.2, corners[1] - 0.2)
        if np.linalg.norm(at - SITES, axis=1).min() > 1:
            return {
                "position_m": at.tolist(),
                "rcs_m2": 10 ** rng.uniform(-1, 0.5),
                "height_m": rng.uniform(0.4, 1.8),
            }


def random_room(seed: int, people: int, seconds: float) -> Scene:
    """Return a room in which so many people walk for `seconds`. The seed alone sets all else."""
    rng = np.random.default_rng([seed, 0])

    def loss_db() -> float:
        return float(-20 * np.log10(rng.uniform(0.25, 0.45)))

    corners = _corners(rng)
    (x1, y1), (x2, y2) = corners.tolist()
    around = [(x1, y1), (x2, y1), (x2, y2), (x1, y2)]
    wifi = {
        "duty": rng.uniform(0.1, 0.5),
        "level_db": rng.uniform(0, 20),
        "aoa_deg": rng.uniform(-80, 80),
    }
    return Scene().changed(
        description=f"Random room {seed}",
        seed=seed,
        snr_db=30,
        direct_path_db=0,
        room={
            "array_height_m": rng.uniform(1.0, 1.5),
            "floor_loss_db": loss_db(),
            "ceiling_m": rng.uniform(2.5, 3.2),
            "ceiling_loss_db": loss_db(),
        },
        wall=[{"from_m": around[n - 1], "to_m": around[n], "loss_db": loss_db()} for n in range(4)],
        furniture=[_furniture(rng, corners) for _ in range(rng.integers(6, 17))],
        person=_people(np.random.default_rng([seed, 1]), corners, people, seconds),
        wifi=[wifi] if seed % 3 == 2 else [],
        faults={
            "clock_ppm": rng.uniform(-5, 5),
            "start_sample": int(rng.integers(PROFILE.frame_samples)),
            "element_gain_db": 1.5,
            "element_phase_deg": 180,
            "element_delay_s": 2e-9,
            "element_seed": seed,
            "filter_spread_percent": 3,
            "coupling_db": -20,
            "iq_gain_db": rng.uniform(-0.1, 0.1),
            "iq_phase_deg": rng.uniform(-1, 1),
            "dc_offset_db": rng.uniform(-45, -35),
            "bits": 12,
        },
    )


def calibration_of(
    room: Scene, aoa_deg: float = 0, aod_deg: float = 0, profile: Profile = PROFILE
) -> Calibration:
    """Return what `calibrate` makes of a room's radios in open space, turned to these angles."""
    known = known_path(aoa_deg, aod_deg, profile.baseline_m)
    scene = in_open_space(
        room, seed=room.seed + 2**31, path=[known.model_dump() | {"delay_s": 2e-8}]
    )
    heard = emulate(profile, scene, frames_to_send(profile, scene, 1))
    return calibrate_snapshot(profile, Pipeline(profile).snapshot(heard), known)
