"""Error against the bound, detection rate and false alarms, on the paper's set-up."""

from collections.abc import Callable
from functools import cache

import numpy as np
from common import Trials, in_parallel, table, vector
from release import COMMIT, Released, checkout

from gr_afdm import Profile, Target, cramer_rao_bound, load_profile, load_scene, make_estimator
from gr_afdm.dsp.arrays import Array, complex_noise
from gr_afdm.receiver.tensor import as_tensor, symbols_shape
from gr_afdm.simulation.truth import pair

PROFILE, SCENE = load_profile("paper"), load_scene("paper")
TRIALS = 200
RATES = 0.5, 0.05, 0.005, 0.001  # of false alarms
DUE = 60  # false alarms at each rate, were it met exactly
SMALL = PROFILE.changed(rx={"elements": 4, "spacing_wavelengths": 0.5}, tx={"elements": 4})
EMPTY = {
    "401 × 8": (PROFILE, RATES[:2]),
    "4 × 4": (SMALL, RATES),
    "4 × 4, 16 frames": (SMALL.changed(processing={"frames_per_estimate": 16}), RATES[:3]),
}


@cache
def trials() -> Trials:
    return Trials(PROFILE, SCENE)


def _estimate(method: str) -> Callable[[Array], list[Target]]:
    if method != COMMIT:
        return make_estimator(PROFILE, method).estimate
    released = Released(PROFILE)
    return lambda tensor: released.estimate(tensor)[0]


def point(method: str, snr_db: float, count: int) -> tuple[Array, Array, float, float]:
    """Return errors over the bound and over the stated deviation, share found, false per report."""
    estimate, paths = _estimate(method), list(SCENE.path)
    bounds = np.array(cramer_rao_bound(PROFILE, SCENE.changed(snr_db=snr_db)))
    over_bound, over_stated, false = [], [], 0
    for seed in range(count):
        targets = estimate(trials().draw(seed, snr_db))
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


def false_alarms(profile: Profile, rate: float) -> str:
    """Return the false alarms in noise alone, over the rate that is set."""
    estimator = make_estimator(profile.changed(processing={"false_alarm_rate": rate}))
    rng, shape = np.random.default_rng(0), symbols_shape(profile)
    noises = (as_tensor(complex_noise(rng, *shape)) for _ in range(round(DUE / rate)))
    return f"{sum(len(estimator.estimate(noise)) for noise in noises) / DUE:.2f}"


def main() -> None:
    trials(), checkout()
    snrs, rows = range(-30, 21, 10), []
    jobs = [("ml", snr, TRIALS) for snr in snrs]
    jobs += [(method, snr, TRIALS) for method in (COMMIT, "cpd") for snr in (-20, 0, 20)]
    for job, (ratios, stated, found, false) in zip(jobs, in_parallel(point, jobs), strict=True):
        rmse = [f"{value:.2f}" for value in np.sqrt(np.nanmean(ratios**2, axis=0))]
        within = np.mean(np.abs(stated[np.isfinite(stated)]) < 2)
        rows.append([*job[:2], *rmse, f"{within:.1%}", f"{found:.1%}", f"{false:.3f}"])
    headings = ["AoA", "1/range", "AoD", "Delay", "Doppler", "Within 2σ", "Found", "False"]
    table(["Method", "SNR dB", *headings], rows)

    jobs = [(method, snr, TRIALS) for method in ("ml", COMMIT) for snr in range(-45, -40)]
    jobs += [("cpd", snr, TRIALS) for snr in (-27, -25, -23)]
    results = zip(jobs, in_parallel(point, jobs), strict=True)
    rows = [[*job[:2], f"{found:.1%}", f"{false:.3f}"] for job, (_, _, found, false) in results]
    table(["Method", "SNR dB", "Found", "False per report"], rows)

    jobs = [(profile, rate) for profile, rates in EMPTY.values() for rate in rates]
    found = iter(in_parallel(false_alarms, jobs))
    rows = [
        [name, *(next(found) if rate in rates else "" for rate in RATES)]
        for name, (_, rates) in EMPTY.items()
    ]
    table(["False alarms over the rate", *map(str, RATES)], rows)
