"""Random streets between buildings, seen from two poles by the arrays of the `street` profile."""

from itertools import combinations
from typing import Any

import numpy as np

from gr_afdm import Profile, Scene, load_profile

SECONDS = 2.0
LANES_M = -5.0, -1.7, 1.7, 5.0  # traffic leaves in the first two
NEAREST_M, FARTHEST_M = 6.0, 60.0  # of a body's ends, down the street from the poles
GAP_M = 4.0  # between bumpers in one lane, at least


def _vehicle(rng: np.random.Generator, is_lorry: bool) -> dict[str, Any]:
    """Return one that speeds up or brakes. A quarter of the cars start to change lanes."""
    length, width, height, rcs_db, fastest = (
        (rng.uniform(8, 16), 2.5, rng.uniform(2.8, 3.8), rng.uniform(14, 20), 13)
        if is_lorry
        else (rng.uniform(3.8, 5.2), rng.uniform(1.7, 2), 1.5, rng.uniform(7, 13), 16)
    )
    lane, times = rng.integers(4), np.array([0, 0.5, 1]) * (SECONDS + 0.1)
    way = rng.uniform(4, fastest) * times + rng.uniform(-1, 1) * times**2 / 2
    way = way if lane < 2 else way[-1] - way
    way += rng.uniform(NEAREST_M + length / 2, FARTHEST_M - length / 2 - way.max())
    drift_m = 1.5 * (not is_lorry and rng.random() < 0.25) * (-1) ** lane
    return {
        "waypoints": np.column_stack([times, way, LANES_M[lane] + drift_m * times / 2]).tolist(),
        "length_m": length,
        "width_m": width,
        "height_m": height,
        "rcs_m2": 10 ** (rcs_db / 10),
    }


def _pedestrian(rng: np.random.Generator, across_m: float) -> dict[str, Any]:
    times, speed = np.array([-1, SECONDS + 1]), rng.uniform(0.9, 1.7) * rng.choice([-1, 1])
    way = rng.uniform(NEAREST_M + 4, 35) + speed * times
    return {"waypoints": np.column_stack([times, way, [across_m] * 2]).tolist()}


def _keep_apart(scene: Scene) -> bool:
    return all(
        across > 2.8 or along > (a.length_m + b.length_m) / 2 + GAP_M
        for a, b in combinations(scene.vehicle, 2)
        for along, across in (np.abs(a.state(t)[0] - b.state(t)[0]) for t in np.arange(0, 2.1, 0.1))
    )


def random_street(seed: int) -> tuple[Profile, Scene]:
    """Return the poles, and a street with one to three cars, a lorry and one or two pedestrians."""
    rng = np.random.default_rng(seed)
    left, right = walls_m = rng.uniform(9, 12, 2) * [1, -1]
    tx, rx = (
        {
            "position_m": [0, side * rng.uniform(6.5, 8)],
            "height_m": rng.uniform(4.5, 7),
            "facing_deg": -side * rng.uniform(8, 22),
        }
        for side in (1, -1)
    )
    pavements_m = rng.permutation([rng.uniform(7, left - 1), rng.uniform(right + 1, -7)])
    street = {
        "seed": seed,
        "snr_db": rng.uniform(5, 15),
        "direct_path_db": 0,
        "room": {"floor_loss_db": rng.uniform(10, 16)},
        "wall": [
            {"from_m": [-10, y], "to_m": [90, y], "loss_db": rng.uniform(4, 10)} for y in walls_m
        ],
        "furniture": [
            {"position_m": rng.uniform([5, right + 1], [80, left - 1]).tolist(), "rcs_m2": rcs_m2}
            for rcs_m2 in 10 ** rng.uniform(0, 1.5, 8)
        ],
        "person": [_pedestrian(rng, y) for y in pavements_m[: 1 + seed % 2]],
    }
    while True:
        vehicles = [_vehicle(rng, is_lorry=not n) for n in range(2 + seed % 3)]
        if _keep_apart(scene := Scene().changed(**street, vehicle=vehicles)):
            return load_profile("street").changed(tx=tx, rx=rx), scene
