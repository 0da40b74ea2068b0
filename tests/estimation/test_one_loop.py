"""Points, bodies and turning echoes in one report, with any number of frames."""

import numpy as np
import pytest
from helpers import DIRECT, LAB, SMALL, assert_finds, heard, path, sense

from gr_afdm import Scene, load_profile

FOUR = SMALL.changed(rx={"elements": 4})


@pytest.mark.parametrize("frames", [15, 16, 17, 64])
def test_many_strong_points_stay_points(frames):
    rng, profile = (
        np.random.default_rng(frames),
        FOUR.changed(processing={"frames_per_estimate": frames}),
    )
    aoa, aod, doppler = (rng.permutation(np.linspace(-top, top, 9)) for top in (50, 50, 1320))
    paths = [path(*place) for place in zip(aoa, aod, rng.uniform(30, 200, 9), doppler, strict=True)]
    (report,) = sense(profile, [heard(profile, Scene(snr_db=15, path=paths))])
    assert_finds(report.targets, paths, hz=5)
    assert {target.doppler_spread_hz for target in report.targets} == {None}


def test_a_body_and_a_faint_point_are_in_one_report():
    limbs = [(0, 0), (-300, -6), (300, -6), (-150, -6), (150, -6)]
    body = [path(22, -18, 50, 600 + hz, gain_db=-20 + db) for hz, db in limbs]
    drone = path(-30, 25, 420, -1800, gain_db=-55)
    (report,) = sense(LAB, [heard(LAB, Scene(snr_db=25, path=[DIRECT, *body, drone]))])
    person, point = report.targets
    assert person.doppler_spread_hz > 100
    assert point.doppler_spread_hz is None
    assert_finds([point], [drone | {"delay_s": 400e-9}], deg=5, ns=8, hz=20, aod_deg=5)


@pytest.mark.parametrize("frames", [4, 8])
def test_a_near_point_that_crosses_beams_is_one_target_where_it_was_halfway(frames):
    profile = load_profile("road").changed(processing={"frames_per_estimate": frames})
    start, velocity = np.array([2.6, 9.5]), np.array([29, -7.8])
    scene = Scene(
        snr_db=10, target=[{"position_m": start.tolist(), "velocity_mps": velocity.tolist()}]
    )
    (target,) = sense(profile, [heard(profile, scene)])[0].targets
    place = start + velocity * profile.interval_s / 2
    assert (target.x_m, target.y_m) == pytest.approx(place, abs=0.02)


@pytest.mark.parametrize("cycles", np.arange(1, 10) / 10)
@pytest.mark.parametrize("frames", [2, 4])
def test_removing_the_static_clutter_blinds_no_other_speed(frames, cycles):
    profile = SMALL.changed(processing={"frames_per_estimate": frames, "remove_static": True})
    mover = path(20, -10, 400, cycles / profile.frame_s, gain_db=-10)
    (report,) = sense(profile, [heard(profile, Scene(snr_db=20, path=[path(-5, 5, 300), mover]))])
    assert_finds(report.targets, [mover], hz=150)


def test_a_doppler_stays_under_the_profiles_limit():
    profile = LAB.changed(
        waveform={"subcarriers": 64, "c1": "3/128", "slot": 5000, "oversampling": 1},
        processing={"sync": "shared_clock", "frames_per_estimate": 16, "max_doppler_hz": 400},
    )
    reports = sense(profile, [heard(profile, Scene(snr_db=0, path=[path(10, 5, 130, 80)]), 4)])
    assert [report.targets[0].doppler_hz for report in reports] == pytest.approx([80] * 4, abs=2)
