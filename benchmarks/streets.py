"""Following cars, lorries and pedestrians through random emulated streets."""

import time
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from common import in_parallel, table
from random_streets import SECONDS, random_street
from scipy.optimize import linear_sum_assignment

from gr_afdm import Profile, Report, Scene, Tracker
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.simulation.truth import Body, true_tracks

SEEDS = range(3100, 3130)  # no threshold was set on these
REPORTS, SETTLE = round(10 * SECONDS), 5
MARGIN_M = 1.5  # a track is on a body if it is within this of its outline
PERSON_M, LORRY_M = 0.5, 7.0
KINDS = "Pedestrians", "Cars", "Lorries"


class Run(NamedTuple):
    profile: Profile
    scene: Scene
    reports: list[Report]  # without tracks
    seconds: float = 0.0  # of each, from its interval


def watch(seed: int) -> Run:
    profile, scene = random_street(seed)
    pipeline, reports, seconds = Pipeline(profile), [], 0.0
    back_end, stream = (
        pipeline.back_end(),
        emulate(profile, scene, frames_to_send(profile, scene, REPORTS)),
    )
    for header, observed, _ in pipeline.intervals(stream):
        started = time.perf_counter()
        reports.append(back_end.report(header, observed))
        seconds += time.perf_counter() - started
    return Run(profile, scene, reports, seconds / REPORTS)


def misturned(run: Run) -> Profile:
    """Return the run's profile with one site's facing 2° to 5° off."""
    rng = np.random.default_rng(run.scene.seed)
    site, error_deg = rng.choice(["tx", "rx"]), rng.uniform(2, 5) * rng.choice([-1, 1])
    return run.profile.changed(
        **{site: {"facing_deg": getattr(run.profile, site).facing_deg + error_deg}}
    )


def paired(report: Report, bodies: list[Body]) -> dict[int, int]:
    """Return each body's track. Traffic runs along x."""
    off = np.reshape([(t.x_m, t.y_m) for t in report.tracks], (-1, 2)) - [[b[:2]] for b in bodies]
    sizes = np.array([[(b.length_m or PERSON_M, b.width_m or PERSON_M)] for b in bodies])
    on = (np.abs(off) < sizes / 2 + MARGIN_M).all(axis=2)
    pairs = linear_sum_assignment(np.where(on, np.linalg.norm(off, axis=2), 1e6))
    return {body: track for body, track in zip(*pairs, strict=True) if on[body, track]}


def scores(runs: list[Run], profiles: list[Profile]) -> dict[str, str]:
    """Return the figures after the first half second, when the tracker is given these profiles."""
    due, rows, false, renamed, flagged = defaultdict(int), defaultdict(list), 0, 0, 0
    for run, profile in zip(runs, profiles, strict=True):
        names: dict[int, int] = {}
        for report in [*map(Tracker(profile), run.reports)][SETTLE:]:
            bodies = true_tracks(run.profile, run.scene, report.time_s)
            pairs = paired(report, bodies)
            false, flagged = false + len(report.tracks) - len(pairs), flagged + bool(report.flags)
            for number, body in enumerate(bodies):
                due[kind := KINDS[bool(body.length_m) + ((body.length_m or 0) > LORRY_M)]] += 1
                if number in pairs:
                    t = report.tracks[pairs[number]]
                    renamed += names.get(number, t.id) != t.id
                    names[number] = t.id
                    sizes = (
                        t.length_m - (body.length_m or PERSON_M),
                        t.width_m - (body.width_m or PERSON_M),
                    )
                    rows[kind].append(
                        [t.x_m - body.x_m, t.y_m - body.y_m, t.x_std_m, t.y_std_m, *sizes]
                    )
    each, count = [np.array(rows[kind]) for kind in KINDS], len(runs) * (REPORTS - SETTLE)
    every = np.vstack(each)

    def by_kind(values: list[float], form: str) -> str:
        return ", ".join(format(value, form) for value in values)

    return {
        f"Tracked: {', '.join(KINDS).lower()}": by_kind(
            [len(rows[k]) / due[k] for k in KINDS], ".1%"
        ),
        "Error of the centre, 95th percentile, m": by_kind(
            [np.percentile(np.hypot(*own.T[:2]), 95) for own in each], ".2f"
        ),
        "Median error of the length: cars, lorries, m": by_kind(
            [np.median(abs(own[:, 4])) for own in each[1:]], ".2f"
        ),
        "The same of the width": by_kind([np.median(abs(own[:, 5])) for own in each[1:]], ".2f"),
        "False and extra tracks per report": f"{false / count:.3f}",
        "Errors within 2σ": f"{np.mean(np.abs(every[:, :2]) < 2 * every[:, 2:4]):.1%}",
        "Changes of `id`": str(renamed),
        "Reports flagged": f"{flagged / count:.1%}",
    }


def show(runs: list[Run]) -> None:
    columns = [scores(runs, [run.profile for run in runs]), scores(runs, [*map(misturned, runs)])]
    table(
        ["", "Exact survey", "One site turned by 2° to 5°"],
        [[key, *(c[key] for c in columns)] for key in columns[0]],
    )
    print(f"\n{len(runs)} streets, {np.mean([run.seconds for run in runs]):.1f} s a report")


def main(seeds: range = SEEDS) -> None:
    show(in_parallel(watch, [(seed,) for seed in seeds]))
