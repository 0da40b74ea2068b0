"""Following people through random emulated rooms."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from common import in_parallel, table
from random_rooms import PROFILE, calibration_of, random_room
from release import COMMIT, Current, Released, checkout
from stonesoup.measures import Euclidean
from stonesoup.metricgenerator.ospametric import GOSPAMetric
from stonesoup.types.state import State

from gr_afdm import Report, Scene
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import collected_warnings
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.simulation.truth import TRACK_GATE_M, Body, expected, pair_tracks, true_tracks

SEEDS = range(1170, 1230)  # no threshold was set on these
SECONDS, SETTLE_S = 5.0, 0.5
POSES = {"facing each other": (0, 0), "where they stand": (-45, 45)}  # AoA, AoD
TARGET_KEYS = {
    "aoa_deg": "aoa_std_deg",
    "aod_deg": "aod_std_deg",
    "delay_s": "delay_std_s",
    "doppler_hz": "doppler_std_hz",
}


class Run(NamedTuple):
    scene: Scene
    reports: list[Report]
    warnings: list[str]
    seconds: list[float]  # of each report, from its interval


def walk(seed: int) -> list[Run]:
    """Return a room's reports by each calibration, and then the release's by the first.

    Any count of people comes with Wi-Fi too.
    """
    scene, count = random_room(seed, 1 + (seed + seed // 3) % 3, SECONDS + 1), reports_due()
    calibrations = [calibration_of(scene, *at) for at in POSES.values()]
    unlimited = PROFILE.changed(processing={"max_doppler_hz": None})  # as the release shipped it
    pipelines = [Pipeline(PROFILE.with_sums(), one) for one in calibrations]
    fronts = [one.front_end() for one in (*pipelines, Pipeline(unlimited, calibrations[0]))]
    backs = [*(Current(one.profile) for one in pipelines), Released(unlimited)]
    runs = [Run(scene, [], [], []) for _ in backs]
    for piece in emulate(PROFILE, scene, frames_to_send(PROFILE, scene, count)):
        for front, back, run in zip(fronts, backs, runs, strict=True):
            with collected_warnings() as warnings:
                for header, observed, _ in front.push(piece):
                    report, seconds = back.report(header, observed)
                    run.reports.append(report)
                    run.seconds.append(seconds)
            run.warnings.extend(warnings)
    return [run._replace(reports=run.reports[:count]) for run in runs]


def reports_due() -> int:
    return round(SECONDS / PROFILE.interval_s)


def gospa(report: Report, bodies: list[Body]) -> float:
    """Return Stone Soup's GOSPA (Rahmathullah et al., 2017) of the positions: p = 2, α = 2."""
    when = datetime.min + timedelta(seconds=report.time_s)
    tracks, truth = (
        [State([item.x_m, item.y_m], when) for item in side] for side in (report.tracks, bodies)
    )
    metric = GOSPAMetric(p=2, c=TRACK_GATE_M, measure=Euclidean())
    return float(metric.compute_gospa_metric(tracks, truth)[0].value["distance"])


def target_errors(run: Run) -> Array:
    """Return the errors of the target nearest to each person, in its stated deviations."""
    rows = []
    for report in run.reports:
        placed = [target for target in report.targets if target.x_m is not None]
        bodies = true_tracks(PROFILE, run.scene, report.time_s)
        torsos = expected(PROFILE, run.scene, report.time_s)
        for body, own in pair_tracks(placed, bodies).items():
            target, torso = placed[own], torsos[body]
            rows.append(
                [
                    (getattr(target, key) - getattr(torso, key)) / getattr(target, deviation)
                    for key, deviation in TARGET_KEYS.items()
                ]
            )
    return np.array(rows)


def scores(runs: list[Run]) -> dict[str, str]:
    """Return the figures of some rooms together. A missing report counts as a miss."""
    errors, times, distances, false, renamed, people = [], [], [], 0, 0, 0
    for run in runs:
        names: dict[int, int] = {}
        people += len(run.scene.person)
        for report in run.reports:
            tracks, bodies = report.tracks or (), true_tracks(PROFILE, run.scene, report.time_s)
            pairs = pair_tracks(tracks, bodies)
            false += len(tracks) - len(pairs)
            distances.append(gospa(report, bodies))
            for number, own in pairs.items():
                track, body = tracks[own], bodies[number]
                renamed += names.get(number, track.id) != track.id
                names[number] = track.id
                apart = np.subtract((track.x_m, track.y_m, track.vx_mps, track.vy_mps), body[:4])
                errors.append([*apart, track.x_std_m, track.y_std_m])
                times.append(report.time_s)
    position, velocity, deviations = np.split(np.array(errors), 3, axis=1)
    due, skipped = reports_due(), round(SETTLE_S / PROFILE.interval_s)
    settled = np.count_nonzero(np.array(times) >= skipped * PROFILE.interval_s) / (due - skipped)
    covered = (np.abs(np.concatenate([target_errors(run) for run in runs])) < 2).mean(axis=0)
    return {
        "Rooms": str(len(runs)),
        "Tracked within 1 m": f"{len(errors) / due / people:.1%}",
        f"The same, after {SETTLE_S} s": f"{settled / people:.1%}",
        "Position RMSE, m": f"{np.sqrt(np.mean(position**2) * 2):.2f}",
        "Velocity RMSE, m/s": f"{np.sqrt(np.mean(velocity**2) * 2):.2f}",
        "False tracks per report": f"{false / len(distances):.3f}",
        "Tracks within 2σ": f"{np.mean(np.abs(position) < 2 * deviations):.1%}",
        "Targets within 2σ: AoA, AoD, delay, Doppler": ", ".join(f"{c:.0%}" for c in covered),
        "GOSPA, m": f"{np.mean(distances):.2f}",
        "Changes of `id`": str(renamed),
        "Reports flagged": f"{np.mean([bool(r.flags) for run in runs for r in run.reports]):.2%}",
        "Rooms with a flag or a warning": str(
            sum(bool(run.warnings) or any(r.flags for r in run.reports) for run in runs)
        ),
        "ms, interval to tracks": f"{1e3 * np.mean([np.mean(r.seconds[1:]) for r in runs]):.1f}",
    }


def show(runs: list[Run], beside: dict[str, list[Run]]) -> None:
    groups = {
        "All": runs,
        **{
            name: [run for run in runs if len(run.scene.person) == count]
            for count, name in enumerate(("One person", "Two", "Three"), 1)
        },
        "With Wi-Fi": [run for run in runs if run.scene.wifi],
        **beside,
    }
    columns = [scores(group) for group in groups.values()]
    table(["", *groups], [[key, *(column[key] for column in columns)] for key in columns[0]])


def main(seeds: range = SEEDS) -> None:
    checkout()
    *by_pose, released = map(list, zip(*in_parallel(walk, [(s,) for s in seeds]), strict=True))
    for name, runs, beside in zip(
        POSES, by_pose, ({f"All, at {COMMIT}": released}, {}), strict=True
    ):
        print(f"\nCalibrated {name}:")
        show(runs, beside)
