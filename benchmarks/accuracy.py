"""Error against the bound, detection rate and false alarms, on the paper's set-up."""

from functools import cache

import numpy as np
from common import Trials, in_parallel, table, vector

from gr_afdm import cramer_rao_bound, load_profile, load_scene, make_estimator
from gr_afdm.dsp.arrays import Array
from gr_afdm.simulation.truth import pair

PROFILE, SCENE = load_profile("paper"), load_scene("paper")
TRIALS = 200
EMPTY_TRIALS = 3000


@cache
def trials() -> Trials:
    return Trials(PROFILE, SCENE)


def point(method: str, snr_db: float, count: int) -> tuple[Array, Array, float, float]:
    """Return errors over the bound and over the stated deviation, share found, false per report."""
    estimator, paths = make_estimator(PROFILE, method), list(SCENE.path)
    bounds = np.array(cramer_rao_bound(PROFILE, SCENE.changed(snr_db=snr_db)))
    over_bound, over_stated, false = [], [], 0
    for seed in range(count):
        targets = estimator.estimate(trials().draw(seed, snr_db))
        pairs = pair(PROFILE, targets, paths)
        false += len(targets) - len(pairs)
        for path, found in pairs.items():
            t = targets[found]
            error = vector(t) - vector(paths[path])
            if vector(paths[path])[1] < 6 * bounds[path, 1]:  # a range near its bound may be null
                error[1] = np.nan
            bend = t.range_std_m / t.range_m**2 if t.range_m and t.range_std_m else np.nan
            stated = [t.aoa_std_deg, bend, t.aod_std_deg, t.delay_std_s, t.doppler_std_hz]
            over_bound.append(error / bounds[path])
            over_stated.append(error / np.array(stated, float))
    found_share = len(over_bound) / (count * len(paths))
    return np.array(over_bound), np.array(over_stated), found_share, false / count


def false_alarms(first: int, count: int) -> int:
    estimator = make_estimator(PROFILE)
    return sum(len(estimator.estimate(trials().draw(first + n, 0, gain=0))) for n in range(count))


def main() -> None:
    trials()
    snrs, rows = range(-30, 21, 10), []
    jobs = [("ml", snr, TRIALS) for snr in snrs] + [("cpd", snr, TRIALS) for snr in (-20, 0, 20)]
    for job, (ratios, stated, found, false) in zip(jobs, in_parallel(point, jobs), strict=True):
        rmse = [f"{value:.2f}" for value in np.sqrt(np.nanmean(ratios**2, axis=0))]
        within = np.mean(np.abs(stated[np.isfinite(stated)]) < 2)
        rows.append([*job[:2], *rmse, f"{within:.1%}", f"{found:.1%}", f"{false:.3f}"])
    headings = ["AoA", "1/range", "AoD", "Delay", "Doppler", "Within 2σ", "Found", "False"]
    table(["Method", "SNR dB", *headings], rows)

    jobs = [("ml", snr, TRIALS) for snr in range(-44, -39)]
    jobs += [("cpd", snr, TRIALS) for snr in (-27, -25, -23)]
    results = zip(jobs, in_parallel(point, jobs), strict=True)
    rows = [[*job[:2], f"{found:.1%}", f"{false:.3f}"] for job, (_, _, found, false) in results]
    table(["Method", "SNR dB", "Found", "False per report"], rows)

    half = EMPTY_TRIALS // 2
    count = sum(in_parallel(false_alarms, [(0, half), (half, half)]))
    print(f"\nFalse alarms: {count} in {EMPTY_TRIALS} empty reports")
