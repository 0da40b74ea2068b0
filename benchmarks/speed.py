"""Time against TensorLy's parafac, and growth with the size of the job."""

import os
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from common import Trials, table, timed
from release import COMMIT, Current, Released
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

from gr_afdm import Estimator, Profile, Scene, estimate, load_profile, load_scene, make_estimator
from gr_afdm.channel.emulator import emulate
from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.cpd.decomposition import full_svd
from gr_afdm.estimation.cpd.estimator import CpdEstimator
from gr_afdm.estimation.projector import Projector
from gr_afdm.estimation.response import searched_doppler, subspace
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.tensor import as_symbols
from gr_afdm.recording.writer import Writer

PROFILE, SCENE = load_profile("paper"), load_scene("paper").changed(snr_db=-10)
ROUNDS, FRAMES, ROAD_FRAMES = 15, 12, 50
AHEAD = 4  # more frames, so that as many are read ahead when the clock stops as when it starts


def fastest_parafac(tensor: Array) -> tuple[Callable[[], object], Callable[[], object]]:
    """Return parafac from the luckiest of 20 random starts that find the fit, in two ways.

    The first stops by its own rule, at the loosest tolerance that finds it. The second is told
    when it has arrived, which no user can do.
    """
    run = partial(parafac, np.ascontiguousarray(tensor), 3, init="random", tol=1e-4)
    runs = [np.abs(run(random_state=seed, return_errors=True)[1]) for seed in range(20)]
    goal = 1.005 * min(errors.min() for errors in runs)
    good = {seed: errors for seed, errors in enumerate(runs) if errors[-1] < goal}
    own, own_seed = min((len(errors), seed) for seed, errors in good.items())
    told, seed = min((int(np.argmax(errors < goal)) + 1, seed) for seed, errors in good.items())
    print(f"parafac: {own} iterations by its own rule, {told} when told where to stop")
    return partial(run, random_state=own_seed), partial(run, told, random_state=seed, tol=0)


def per_report(stem: Path, method: str, count: int = FRAMES) -> float:
    made = estimate(stem, method=method)
    next(made)  # one-off preparation
    return timed(list, islice(made, count)) / count


def close_pass() -> tuple[Estimator, Array]:
    profile = load_profile("road")
    scene = Scene().changed(snr_db=0, target=[{"position_m": [3, 4], "velocity_mps": [0, 30]}])
    (interval,) = Pipeline(profile).intervals(emulate(profile, scene, 1))
    return make_estimator(profile), interval.observed.tensor()


def on_all_cores(peer: Callable[[], object]) -> float:
    """Return the lesser time of one BLAS thread and one for each core."""
    if (cores := len(os.sched_getaffinity(0))) == 1:
        return timed(peer)
    with threadpool_limits(cores, "blas"):
        on_all = timed(peer)
    time.sleep(0.3)  # OpenBLAS's threads spin for a while
    peer()  # whatever runs first after a rest takes some 2 ms longer
    return min(on_all, timed(peer))


def against_parafac() -> list[list[str]]:
    trials = Trials(PROFILE, SCENE)
    peer, oracle = fastest_parafac(trials.draw(0, -10))
    ml, cpd = make_estimator(PROFILE), make_estimator(PROFILE, "cpd", 3)
    space = subspace(PROFILE.waveform, searched_doppler(PROFILE))
    (near, passing), released = close_pass(), Released(PROFILE)
    with tempfile.TemporaryDirectory() as folder:
        stem = Path(folder) / "heard"
        Writer(stem, PROFILE, PROFILE.rx.elements).write_whole(
            emulate(PROFILE, SCENE, FRAMES + AHEAD)
        )
        road, traffic = Path(folder) / "road", load_profile("road")
        Writer(road, traffic, traffic.rx.elements).write_whole(
            emulate(traffic, load_scene("road"), ROAD_FRAMES + AHEAD)
        )
        jobs: dict[str, Callable[[Array], float]] = {
            "parafac alone": lambda _: on_all_cores(peer),
            "parafac, told where to stop": lambda _: on_all_cores(oracle),
            "ml, tensor to targets": lambda tensor: timed(ml.estimate, tensor),
            f"the same at {COMMIT}": lambda tensor: released.estimate(tensor)[1],
            "ml, its projection alone": lambda tensor: timed(
                Projector(Observation(PROFILE.waveform, as_symbols(tensor))).measure, space
            ),
            "ml, recording to report": lambda _: per_report(stem, "ml"),
            "ml, recording to tracks of three vehicles": lambda _: per_report(
                road, "ml", ROAD_FRAMES
            ),
            "ml, tensor to a target at 5 m and 30 m/s": lambda _: timed(near.estimate, passing),
            "cpd, tensor to targets": lambda tensor: timed(cpd.estimate, tensor),
        }
        times = np.array(  # in turn, so that all see the same machine
            [[job(trials.draw(n, -10)) for job in jobs.values()] for n in range(ROUNDS)]
        )
    rows = [
        [name, f"{np.median(own) * 1e3:.1f}", f"{np.median(times[:, 0] / own):.2f}×"]
        for name, own in zip(jobs, times.T, strict=True)
    ]
    slow = timed(CpdEstimator(PROFILE, 3, full_svd).estimate, trials.draw(0, -10))
    rows.append(
        ["cpd with a full SVD", f"{slow * 1e3:.0f}", f"{np.median(times[:, 0]) / slow:.3f}×"]
    )
    return rows


def growth(name: str, *cases: tuple[Profile, Scene]) -> list[str]:
    """Return how the estimator's time and peak memory, with its tensor, grow between two jobs."""
    jobs = [(make_estimator(p), Trials(p, s).draw(0, -10)) for p, s in cases]
    times = np.array([[timed(e.estimate, tensor) for e, tensor in jobs] for _ in range(ROUNDS)])
    peaks = []
    for estimator, tensor in jobs:
        tracemalloc.start()
        found = estimator.estimate(tensor)
        peaks.append(tracemalloc.get_traced_memory()[1] + tensor.nbytes)
        tracemalloc.stop()
    ratio = np.median(times[:, 1] / times[:, 0])
    return [name, f"{ratio:.1f}×", f"{peaks[1] / peaks[0]:.1f}×", str(len(found))]


def emulation() -> None:
    """Time the emulator against the release's, on 25 reports of each scene."""
    both, rows = (Current(PROFILE), Released(PROFILE)), []
    for name in ("room", "road"):
        ours, theirs = np.array([[one.emulate(name, 25) for one in both] for _ in range(5)]).T
        rows.append([name, f"{np.median(ours) / 25 * 1e3:.0f}", f"{np.median(theirs / ours):.1f}×"])
    table(["Emulating", "ms a report", f"Times as fast as {COMMIT}"], rows)


def main() -> None:
    cores = os.sched_getaffinity(0)
    on_all = against_parafac()
    emulation()
    os.sched_setaffinity(0, {min(cores)})
    rows = [[*row, *on_one[1:]] for row, on_one in zip(on_all, against_parafac(), strict=True)]
    table(["Job", "All cores, ms", "Against parafac", "One core, ms", "Against parafac"], rows)
    small = PROFILE.changed(rx={"elements": 64})
    longer = {"subcarriers": 2560, "slot": 2592, "c1": 9 / 5120}
    slow = SCENE.changed(
        path=[p.model_dump() | {"doppler_hz": p.doppler_hz / 10} for p in SCENE.path]
    )
    rng = np.random.default_rng(1)
    crowd = [
        {"aoa_deg": aoa, "aod_deg": rng.uniform(-50, 50), "delay_s": rng.uniform(1e-7, 1e-6)}
        for aoa in np.linspace(-60, 60, 30)
    ]
    cases = {
        "4,001 elements against 401": (
            PROFILE,
            PROFILE.changed(rx={"elements": 4001}),
            SCENE,
            SCENE,
        ),
        "2,560 subcarriers against 256": (small, small.changed(waveform=longer), SCENE, slow),
        "40 frames against 4": (
            *(small.changed(processing={"frames_per_estimate": n}) for n in (4, 40)),
            SCENE,
            SCENE,
        ),
        "30 targets against 3": (PROFILE, PROFILE, SCENE, SCENE.changed(path=crowd)),
    }
    rows = [growth(name, (a, c), (b, d)) for name, (a, b, c, d) in cases.items()]
    scenes = (SCENE, SCENE.changed(path=crowd))
    times = np.array([[timed(list, emulate(PROFILE, s, 2)) for s in scenes] for _ in range(5)])
    rows.append(
        ["Emulating 30 paths against 3", f"{np.median(times[:, 1] / times[:, 0]):.1f}×", "", ""]
    )
    table(["Ten times the job", "Time", "Memory", "Targets found"], rows)
    os.sched_setaffinity(0, cores)
