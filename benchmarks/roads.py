"""Following vehicles along random emulated roads, with the paper's arrays."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from common import in_parallel, table
from release import COMMIT, Current, Released, checkout

from gr_afdm import Profile, Report, Scene, load_profile
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.errors import collected_warnings
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.simulation.truth import VEHICLE_GATE_M, pair_tracks, true_tracks

SEEDS = range(730, 760)  # no threshold was set on these
REPORTS, SETTLE, SECONDS = 40, 10, 2.0
LANES_M = 5.0, 8.5, 12.0  # traffic comes toward the radios in the first


class Run(NamedTuple):
    profile: Profile
    scene: Scene
    reports: list[Report]
    seconds: list[float]  # of each report, after the first


def _vehicle(rng: np.random.Generator) -> dict[str, object]:
    """Return one that speeds up or brakes, between 10 and 120 m. A third change lanes."""
    lane, times = rng.integers(3), np.array([0, 0.5, 1]) * SECONDS
    way = rng.uniform(8, 35) * times + rng.uniform(-3, 2) * times**2 / 2
    way = rng.uniform(10, 120 - way[-1]) + (way if lane else way[-1] - way)
    across = LANES_M[lane] + np.array([0, 0.5, 1]) * (rng.random() < 1 / 3) * [0, 2.5, -2.5][lane]
    return {
        "waypoints": np.column_stack([times, across, way]).tolist(),
        "length_m": rng.uniform(3.6, 5.5),
        "width_m": rng.uniform(1.6, 2.0),
        "rcs_m2": 10 ** rng.uniform(0.5, 1.4),
    }


def random_road(seed: int, count: int) -> tuple[Profile, Scene]:
    """Return the sites, with no tracked area, and vehicles that never come within 2 m in a lane."""
    rng = np.random.default_rng(seed)
    profile = load_profile("road").changed(
        tx={"position_m": [rng.uniform(16, 24), 0], "facing_deg": rng.uniform(100, 110)},
        rx={"facing_deg": rng.uniform(70, 85)},
        tracking={"area_m": None},
    )
    while True:
        vehicles = [_vehicle(rng) for _ in range(count)]
        scene = Scene().changed(seed=seed, snr_db=rng.uniform(3, 15), vehicle=vehicles)
        apart = [
            np.abs(a.state(t)[0] - b.state(t)[0])
            for a, b in combinations(scene.vehicle, 2)
            for t in np.linspace(0, SECONDS, 41)
        ]
        if all(x > 2.8 or y > 7.5 for x, y in apart):
            return profile, scene


def drive(seed: int) -> list[Run]:
    """Return a road's reports by this code, and by the release."""
    profile, scene = random_road(seed, 1 + seed % 3)
    backs, stream = (
        [Current(profile), Released(profile)],
        emulate(profile, scene, frames_to_send(profile, scene, REPORTS)),
    )
    with collected_warnings():
        made = [
            [back.report(header, observed) for back in backs]
            for header, observed, _ in Pipeline(profile).intervals(stream)
        ]
    return [
        Run(profile, scene, [report for report, _ in own], [seconds for _, seconds in own[1:]])
        for own in zip(*made, strict=True)
    ]


def ranges_hold(run: Run) -> list[bool]:
    """Return, for each wavefront range, whether it is within 3σ of the nearest vehicle's body."""
    held = []
    for report in run.reports:
        places = np.array([body[:2] for body in true_tracks(run.profile, run.scene, report.time_s)])
        distances = np.linalg.norm(places - run.profile.rx.position_m, axis=1)
        held += [
            np.abs(distances - t.range_m).min() < VEHICLE_GATE_M + 3 * t.range_std_m
            for t in report.targets
            if t.range_m
        ]
    return held


def scores(runs: list[Run]) -> dict[str, str]:
    errors, false, renamed, settled, vehicles = [], 0, 0, 0, 0
    for profile, scene, reports, _ in runs:
        names: dict[int, int] = {}
        vehicles += len(scene.vehicle)
        for count, report in enumerate(reports):
            tracks, bodies = report.tracks or (), true_tracks(profile, scene, report.time_s)
            pairs = pair_tracks(tracks, [body._replace(length_m=1) for body in bodies])
            false, settled = (
                false + len(tracks) - len(pairs),
                settled + len(pairs) * (count >= SETTLE),
            )
            for number, own in pairs.items():
                track = tracks[own]
                renamed += names.get(number, track.id) != track.id
                names[number] = track.id
                apart = np.subtract(
                    (track.x_m, track.y_m, track.vx_mps, track.vy_mps), bodies[number][:4]
                )
                errors.append([*apart, track.x_std_m, track.y_std_m])
    position, velocity, deviations = np.split(np.array(errors), 3, axis=1)
    held = [holds for run in runs for holds in ranges_hold(run)]
    times_ms = 1e3 * np.concatenate([run.seconds for run in runs])
    return {
        "Roads": str(len(runs)),
        f"Tracked within {VEHICLE_GATE_M} m": f"{len(errors) / REPORTS / vehicles:.1%}",
        "The same, after 0.5 s": f"{settled / (REPORTS - SETTLE) / vehicles:.1%}",
        "Position RMSE, m": f"{np.sqrt(np.mean(position**2) * 2):.2f}",
        "Mean error along the road, m": f"{np.mean(position[:, 1]):+.2f}",
        "RMSE across the road, m": f"{np.sqrt(np.mean(position[:, 0] ** 2)):.2f}",
        "Velocity RMSE, m/s": f"{np.sqrt(np.mean(velocity**2) * 2):.2f}",
        "False tracks per report": f"{false / REPORTS / len(runs):.3f}",
        "Tracks within 2σ": f"{np.mean(np.abs(position) < 2 * deviations):.1%}",
        "Wavefront ranges within 3σ": f"{sum(held)} of {len(held)}",
        "Changes of `id`": str(renamed),
        "Reports flagged": f"{np.mean([bool(r.flags) for run in runs for r in run.reports]):.2%}",
        "ms a report: mean, worst": f"{times_ms.mean():.0f}, {times_ms.max():.0f}",
    }


def main(seeds: range = SEEDS) -> None:
    checkout()
    runs, released = map(list, zip(*in_parallel(drive, [(seed,) for seed in seeds]), strict=True))
    groups = {"All": runs} | {
        name: [run for run in runs if len(run.scene.vehicle) == count]
        for count, name in enumerate(("One vehicle", "Two", "Three"), 1)
    }
    groups[f"All, at {COMMIT}"] = released
    columns = [scores(group) for group in groups.values()]
    table(["", *groups], [[key, *(column[key] for column in columns)] for key in columns[0]])
