"""How much of each fault the free-running receiver bears, and a long run with several at once."""

import logging
import resource
from typing import Any

import numpy as np
from common import in_parallel, reports, table, vector

from gr_afdm import AfdmError, Profile, Report, Scene, load_profile, load_scene
from gr_afdm.simulation.rehearsal import cable_calibration
from gr_afdm.simulation.truth import expected

PROFILE = load_profile("lab")
GATE = np.array([2, np.inf, 2, 10e-9, 5])  # degrees, 1/m, degrees, seconds, hertz
SEEDS, REPORTS = 3, 2
FAULTS: dict[str, list[float]] = {
    "clock_ppm": [10, 40, 50, 70],
    "sample_clock_ppm": [-50, 50, 100],
    "start_sample": [-5000, 3199, 100_000],
    "element_phase_deg": [2, 5, 10, 20],
    "element_gain_db": [1, 2, 4],
    "element_delay_s": [5e-9, 20e-9, 50e-9],
    "phase_noise_hz": [0.1, 1, 10, 100, 1000],
    "dc_offset_db": [-20, 0, 20],
    "iq_gain_db": [0.2, 1, 3],
    "iq_phase_deg": [1, 5, 15],
    "bits": [8, 4, 3, 2],
    "headroom_db": [6, 3, 0, -3],
    "snr_db": [5, 0, -5, -10],
}


def walker() -> Scene:
    """Return the bench scene with its walker 30 dB under the direct path."""
    scene = load_scene("bench")
    paths = [path.model_dump() for path in scene.path]
    return scene.changed(path=[*paths[:2], paths[2] | {"gain_db": -30}])


def score(profile: Profile, scene: Scene, report: Report) -> tuple[bool, int]:
    """Return whether the walker is inside the gate, and how many other targets there are."""
    (truth,) = expected(profile, scene, report.time_s)
    found = any((np.abs(vector(t) - vector(truth)) <= GATE).all() for t in report.targets)
    return found, len(report.targets) - found


def bear(key: str, value: float) -> str:
    found = false = 0
    for seed in range(SEEDS):
        faults = {key: value} | ({"bits": 12} if key == "headroom_db" else {})
        changes: dict[str, Any] = faults if key == "snr_db" else {"faults": faults}
        scene = walker().changed(seed=seed, **changes)
        try:
            for report in list(reports(PROFILE, scene, REPORTS))[:REPORTS]:
                hit, others = score(PROFILE, scene, report)
                found, false = found + hit, false + others
        except AfdmError:
            continue
    return f"{value:g}: {found}/{SEEDS * REPORTS}" + (f", {false} false" if false else "")


def main() -> None:
    logging.getLogger("gr_afdm").setLevel(logging.ERROR)
    jobs = [(key, value) for key, values in FAULTS.items() for value in values]
    results = iter(in_parallel(bear, jobs))
    rows = [
        [f"`{key}`", "; ".join(next(results) for _ in values)] for key, values in FAULTS.items()
    ]
    table(["Fault", "Value: reports with the walker inside the gate"], rows)


def soak(count: int = 2000) -> None:
    """Run the emulated lab for `count` reports with every kind of fault, and watch the memory."""
    logging.getLogger("gr_afdm").setLevel(logging.ERROR)
    rng, span = np.random.default_rng(5), (count + 60) * PROFILE.interval_samples
    lost = [[int(at), int(rng.integers(1, 20_000))] for at in rng.integers(span, size=count // 50)]
    faults = {
        "clock_ppm": -12,
        "sample_clock_ppm": 0,
        "element_gain_db": 2,
        "element_phase_deg": 180,
        "element_delay_s": 5e-9,
        "phase_noise_hz": 0.5,
        "dc_offset_db": -20,
        "iq_gain_db": 0.1,
        "iq_phase_deg": 0.5,
        "bits": 12,
    }
    scene = walker().changed(faults=faults)
    calibration = cable_calibration(PROFILE, scene)
    scene = scene.changed(faults={"lost": lost})
    rows, missed, false = [], 0, 0
    for done, report in enumerate(reports(PROFILE, scene, count + 60, calibration), 1):
        hit, others = score(PROFILE, scene, report)
        missed, false = missed + (not hit), false + bool(others)
        if done % (count // 4) == 0 or done == 50:
            assert report.sync
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            rows.append([done, report.sync.lost_intervals, missed, false, f"{peak:.0f}"])
        if done == count:
            break
    table(["Reports", "Intervals dropped", "Walker missed", "With a false target", "Peak MB"], rows)
