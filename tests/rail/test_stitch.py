from types import SimpleNamespace

import numpy as np
import pytest
from helpers import assert_finds, nearest, path, write_recording

from gr_afdm import AfdmError, Scene, Target, load_profile, stitch
from gr_afdm.calibration.snapshot import delay_basis
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.rail.joints import outlier_ratio
from gr_afdm.rail.stitching import _refuse_disturbed
from gr_afdm.simulation.rehearsal import emulate_rail

RAIL = load_profile("rail").changed(
    rx={"elements": 28}, processing={"frames_per_estimate": 8, "max_clock_ppm": 10}
)
PATHS = [path(-12, 6, 17, range_m=5), path(24, -28, 37, range_m=3, gain_db=-10)]
STILL = Scene(snr_db=20, path=PATHS, faults={"clock_ppm": 9})
RELATIVE = [p | {"delay_s": p["delay_s"] - 17e-9} for p in PATHS]


@pytest.fixture(scope="module")
def stops(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rail")
    return [write_recording(folder / f"s{k + 1}", RAIL, STILL, 11, k) for k in range(9)]


@pytest.mark.parametrize("method", ["ml", "cpd"])
def test_stops_with_their_own_phase_and_start_give_the_near_field_range(stops, method):
    report = stitch(stops, method=method)
    assert_finds(report.targets, RELATIVE, deg=0.2, ns=1, hz=1e-9, aod_deg=0.3)
    assert nearest(report.targets, 24).range_m == pytest.approx(3, rel=0.02)
    assert len(report.joint_misfit_db) == 8
    assert max(report.joint_misfit_db) < -30


@pytest.mark.parametrize(
    "subarray", [{"channels": 1, "step": 1}, {"channels": 4, "step": 4}], ids=str
)
def test_a_channel_that_stays_put_can_align_the_stops(subarray):
    profile = RAIL.changed(rx={"elements": 20, "subarray": subarray | {"reference": True}})
    report = emulate_rail(Pipeline(profile), STILL).report
    assert_finds(report.targets, RELATIVE, deg=0.1, ns=1)
    assert nearest(report.targets, 24).range_m == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize(
    ("order", "words"),
    [
        ([0, 1, 2, 3, 5, 6, 7, 8], r"missing between stop 4 \(.*s4.* and stop 5 \(.*s6"),
        ([0, 1, 2, 2, 3, 4, 5, 6, 7, 8], r"stop 4 \(.*s3.* repeats stop 3"),
        ([0, 1, 2, 2, 4, 5, 6, 7, 8], r"stop 4 \(.*s3.* repeats stop 3"),
        ([0, 1, 2, 4, 3, 5, 6, 7, 8], r"out of order: stop 5 \(.*s4.* belongs after stop 3"),
        ([8, 7, 6, 5, 4, 3, 2, 1, 0], "out of order"),
    ],
)
def test_a_missing_repeated_or_misordered_stop_is_named(stops, order, words):
    with pytest.raises(AfdmError, match=words):
        stitch([stops[k] for k in order])


def test_a_stop_recorded_twice_in_one_place_is_named(stops, tmp_path):
    again = write_recording(
        tmp_path / "again", RAIL, STILL.changed(path=[PATHS[0], PATHS[1]], snr_db=19), 11, 3
    )
    with pytest.raises(AfdmError, match=r"stop 5 \(.*again.* repeats stop 4"):
        stitch([*stops[:4], again, *stops[5:]])


@pytest.mark.parametrize("stop", [0, 4, 8])
def test_a_disturbed_stop_is_named(stops, tmp_path, stop):
    passer_by = STILL.changed(path=[*PATHS, path(50, 40, 70, gain_db=-15)])
    odd = write_recording(tmp_path / "odd", RAIL, passer_by, 11, stop)
    with pytest.raises(AfdmError, match=rf"^stop {stop + 1} \([^)]*odd[^)]*\) is disturbed"):
        stitch([*stops[:stop], odd, *stops[stop + 1 :]])


@pytest.mark.slow
@pytest.mark.parametrize("rail_error_m", [0, 2e-4])
def test_stated_deviations_cover_the_error_of_stitching(rail_error_m):
    profile, scaled = RAIL.changed(processing={"frames_per_estimate": 4}), []
    for seed in range(16):
        found = nearest(
            emulate_rail(
                Pipeline(profile),
                STILL.changed(seed=seed, snr_db=8, faults={"rail_error_m": rail_error_m}),
            ).report.targets,
            -12,
        )
        scaled += [
            (found.aoa_deg + 12) / found.aoa_std_deg,
            (found.range_m - 5) / found.range_std_m,
        ]
    assert 0.6 < np.sqrt(np.mean(np.square(scaled))) < 1.4


@pytest.mark.slow
@pytest.mark.parametrize(("frames", "play_m"), [(2, 1e-3), (8, 5e-4)])
def test_a_loose_rail_is_not_refused_and_gives_no_ghosts(caplog, frames, play_m):
    profile = RAIL.changed(rx={"elements": 64}, processing={"frames_per_estimate": frames})
    for seed in range(10 if frames == 2 else 4):
        scene = STILL.changed(seed=seed, faults={"rail_error_m": play_m})
        targets = emulate_rail(Pipeline(profile), scene).report.targets
        assert [t.aoa_deg for t in targets] == pytest.approx([-12, 24], abs=1)
        assert [t.range_m for t in targets] == pytest.approx([5, 3], rel=0.2)
    assert "ghosts" in caplog.text or play_m < 1e-3


def test_phases_that_wander_along_the_rail_are_no_disturbance_but_a_changed_scene_is():
    profile, rng = RAIL.changed(rx={"elements": 64}), np.random.default_rng(0)
    rail = SimpleNamespace(stops=range(21), name=lambda stop: f"stop {stop}")
    scene = np.ones((4, 64, 1)) * delay_basis(profile.waveform)[:, 0].conj()
    for stop in rng.integers(1, 20, 40):
        wandering = scene * np.exp(0.04j * rng.normal(size=64).cumsum())[:, None]
        _refuse_disturbed(profile, rail, wandering, scene)
        wandering[:, 3 * stop : 3 * stop + 4] *= (
            1 + 0.15 * np.array([1, 1j, -1, -1j])[:, None, None]
        )
        with pytest.raises(AfdmError, match=f"stop {stop} is disturbed"):
            _refuse_disturbed(profile, rail, wandering, scene)


@pytest.mark.parametrize("joints", [8, 20, 99])
def test_play_alone_passes_the_outlier_ratio_once_in_a_thousand_sweeps(joints):
    misfits = np.sort(np.random.default_rng(0).normal(size=(50_000, joints)) ** 2)
    refused = np.mean(misfits[:, -1] > outlier_ratio(joints) * misfits[:, joints // 2])
    assert 2e-4 < refused < 1.5e-3


@pytest.mark.parametrize("seed", range(4))
def test_an_echo_at_a_stronger_paths_delay_and_departure_is_no_ghost(seed):
    rng = np.random.default_rng(seed)
    aoa_deg = -12 + rng.choice([-1, 1]) * rng.uniform(7, 30)
    echo = path(aoa_deg, 6, 17, range_m=5, gain_db=-15, phase_deg=rng.uniform(-180, 180))
    scene = STILL.changed(seed=seed, path=[PATHS[0], echo])
    targets = emulate_rail(Pipeline(RAIL), scene).report.targets
    assert [t.aoa_deg for t in targets] == pytest.approx([-12, aoa_deg], abs=0.1)


def test_an_estimator_of_the_angle_alone_is_given_the_stitched_array(stops):
    class Beam:
        def __init__(self, profile, targets):
            pass

        def estimate(self, tensor, clutter=None):
            power = (abs(np.fft.fft(tensor[..., 0], 4096, axis=0)) ** 2).sum(axis=1)
            aoa_deg = np.degrees(np.arcsin(np.fft.fftfreq(4096, 0.5)[power.argmax()]))
            nothing = {"range_m": None, "aod_deg": None, "delay_s": np.nan, "doppler_hz": np.nan}
            return [Target(aoa_deg=aoa_deg, **nothing)]

    (target,) = stitch(stops, method=Beam).targets
    assert target.aoa_deg == pytest.approx(-12, abs=1)
    assert np.isnan(target.delay_s)
