"""One walker before one radio, in random emulated rooms with leakage from a random direction."""

import logging
from typing import Any

import numpy as np
from common import in_parallel, reports, table

from gr_afdm import Report, Scene, load_profile
from gr_afdm.simulation.truth import as_target, expected, true_tracks

SEEDS = range(500, 512)
SECONDS, SETTLE_S = 2.4, 0.5


def random_desk(seed: int) -> Scene:
    """Return a room in which someone walks toward the radio or away, 2 to 7 m from it."""
    rng = np.random.default_rng(seed)
    corners = np.array([rng.uniform([-5, -1.5], [-3.5, -0.5]), rng.uniform([3.5, 7.5], [5, 10])])
    near = rng.uniform([-1, 2], [1, 3])
    heading = np.arctan2(near[0], near[1]) / 2 + rng.uniform(-0.4, 0.4)
    way = rng.uniform(0.7, 1.3) * np.array([np.sin(heading), np.cos(heading)])
    times = np.array([-1, SECONDS + 1])  # the walker sets off and stops outside the run
    places = near + np.outer((times if seed % 2 else SECONDS - times), way)

    def angle() -> float:
        return rng.uniform(-80, 80)

    return Scene().changed(
        seed=seed,
        snr_db=40,
        leakage={"gain_db": rng.uniform(-20, -5), "aoa_deg": angle(), "aod_deg": angle()},
        room={
            "corners_m": corners.tolist(),
            "wall_loss_db": rng.uniform(7, 12),
            "floor_loss_db": rng.uniform(7, 12),
            "ceiling_m": rng.uniform(2.5, 3.2),
            "ceiling_loss_db": rng.uniform(7, 12),
        },
        furniture=[
            {"position_m": rng.uniform([-3, 1.5], [3, 7]).tolist(), "rcs_m2": rcs_m2}
            for rcs_m2 in 10 ** rng.uniform(-1, 0.5, 8)
        ],
        person=[{"waypoints": np.column_stack([times, places]).tolist()}],
        faults={"latency_s": rng.uniform(2e-6, 8e-6), "filter_spread_percent": 3, "bits": 12},
    )


def watch(name: str, seed: int) -> list[tuple[Report, Any, Any]]:
    """Return each report, uncalibrated, with the walker's true echo and body."""
    logging.disable(logging.WARNING)
    profile, scene = load_profile(name), random_desk(seed)
    return [
        (
            report,
            as_target(profile, expected(profile, scene, report.time_s)[-1]),
            true_tracks(profile, scene, report.time_s)[0],
        )
        for report in reports(profile, scene, int(SECONDS / profile.interval_s))
        if report.time_s >= SETTLE_S
    ]


def scores(rows: list[tuple[Report, Any, Any]]) -> dict[str, str]:
    first = [(report.targets[0], true) for report, true, _ in rows if report.targets]
    metres = np.abs([(found.distance_m or 0) - true.distance_m for found, true in first])
    speeds = np.abs([found.radial_speed_mps - true.radial_speed_mps for found, true in first])
    stated = np.array([found.distance_std_m or 0 for found, _ in first])
    tracked = false = "-"
    if rows[0][0].tracks is not None:
        apart = [[np.hypot(t.x_m - b.x_m, t.y_m - b.y_m) for t in r.tracks] for r, _, b in rows]
        near = np.array([min(each) for each in apart if min(each, default=9) < 1])
        tracked = f"{len(near) / len(rows):.0%}, {np.sqrt(np.mean(near**2)):.2f} m"
        false = f"{(sum(map(len, apart)) - len(near)) / len(rows):.3f}"
    return {
        "Reports with a target": f"{len(first) / len(rows):.0%}",
        "Strongest target's distance: RMSE, within 1 m": (
            f"{np.sqrt(np.mean(metres**2)):.2f} m, {np.mean(metres < 1):.0%}"
        ),
        "The same within 2σ": f"{np.mean(metres < 2 * stated):.0%}",
        "Its radial speed: RMSE, within 0.2 m/s": (
            f"{np.sqrt(np.mean(speeds**2)):.2f} m/s, {np.mean(speeds < 0.2):.0%}"
        ),
        "Tracked within 1 m, and the RMSE": tracked,
        "False tracks per report": false,
        "Reports flagged": f"{np.mean([bool(report.flags) for report, _, _ in rows]):.0%}",
    }


def main(seeds: range = SEEDS) -> None:
    names = "b210-mono", "pluto-mono"
    runs = [in_parallel(watch, [(name, seed) for seed in seeds]) for name in names]
    columns = [scores([row for run in each for row in run]) for each in runs]
    table(
        ["", *(f"`{name}`" for name in names)], [[k, *(c[k] for c in columns)] for k in columns[0]]
    )
