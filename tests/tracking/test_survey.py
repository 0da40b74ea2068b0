"""Sites that do not stand quite as the profile says, and sites on poles."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import C, sense
from hypothesis import given
from hypothesis import strategies as st
from walkers import ROOM, STEP, measurement

from gr_afdm import AfdmError, Report, Scene, Target, Tracker, cramer_rao_bound, load_profile
from gr_afdm.channel.emulator import emulate
from gr_afdm.estimation.bistatic import Sites

SHARED = ROOM.changed(processing={"sync": "shared_clock"})
POLES = load_profile("street").changed(
    tx={"elements": 4, "position_m": [0, 7], "height_m": 6, "facing_deg": 0},
    rx={"elements": 32, "position_m": [0, -7], "height_m": 5, "facing_deg": 0},
    processing={"frames_per_estimate": 1, "remove_static": False},
)
TX, RX = np.array([0, 7, 6]), np.array([0, -7, 5])  # both arrays lie along y


def sharp_walk(seed, profile, late_s=0.0):
    """Yield where a point is, and its report. The room's real sites are those of `measurement`."""
    rng, tracker = np.random.default_rng(seed), Tracker(profile)
    start, std = rng.uniform([1, 3], [4, 4]), np.array([0.1, 0.1, 0.05, 0.02])
    for time_s in np.arange(40) * STEP:
        place = start + np.multiply([0.5, 1], time_s)
        aoa, aod, length, rate = measurement(place, (0.5, 1)) + std * rng.standard_normal(4)
        target = Target(
            aoa_deg=aoa,
            range_m=None,
            aod_deg=aod,
            delay_s=length / C + late_s,
            doppler_hz=-rate * 5.8e9 / C,
        )
        target = replace(
            target, aoa_std_deg=0.1, aod_std_deg=0.1, delay_std_s=0.05 / C, doppler_std_hz=0.4
        )
        yield place, tracker(Report(time_s=time_s, targets=(target,)))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("tx_deg", "rx_deg", "late_s"),
    [(0, 0, 0), (2, 0, 0), (0, -5, 0), (3, 3, 0), (0, 0, 7e-9), (-2, 0, 7e-9), (0, 10, 0)],
)
def test_a_track_survives_an_inexact_survey_and_covers_its_error(tx_deg, rx_deg, late_s, seed):
    profile = SHARED.changed(tx={"facing_deg": 135 + tx_deg}, rx={"facing_deg": 45 + rx_deg})
    for place, report in list(sharp_walk(seed, profile, late_s))[10:]:
        (track,) = report.tracks
        assert (track.id, report.flags) == (1, None)
        errors = np.abs([track.x_m, track.y_m] - place)
        assert (errors < 3 * np.array([track.x_std_m, track.y_std_m])).all()
        if not (tx_deg or rx_deg or late_s):
            assert errors.max() < 0.1


@pytest.mark.parametrize("late_s", [-50e-9, 30e-9, 200e-9])
def test_a_survey_that_is_far_off_is_flagged_and_explained(late_s, caplog):
    *_, (_, report) = sharp_walk(0, SHARED, late_s)
    assert report.flags == ("survey",)
    assert Tracker(SHARED)(report).flags is None  # another tracker judges afresh
    assert caplog.text.count("facing_deg") == 1


@given(st.floats(3, 60), st.floats(-9, 9))
def test_the_slopes_of_a_measurement_from_poles_are_its_derivatives(x, y):
    def exact(x, y, z, rx_turn, tx_turn, shared):
        legs = np.array([x, y, z]) - [RX, TX]
        distances, turns = np.linalg.norm(legs, axis=1), np.array([rx_turn, tx_turn])
        sines = (legs[:, 1] * np.cos(turns) - legs[:, 0] * np.sin(turns)) / distances
        return np.array([*sines, distances.sum() + shared, 1 / distances[0]])

    at, sites, place = np.array([x, y, 1, 0, 0, 0]), Sites.of(POLES), np.array([[x, y]])
    (values,), (slopes,) = sites.predicted(place)
    wanted = [(exact(*at + step) - exact(*at - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(values, exact(*at), atol=1e-9)
    np.testing.assert_allclose(slopes, np.transpose(wanted), atol=1e-6)
    moved = [sites.gradients(place + step)[0][0] - slopes[2, :2] for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(sites.gradients(place)[1][0], np.divide(moved, 1e-6), atol=1e-5)


@pytest.mark.parametrize("height_m", [None, 0.3, 1.8])
@pytest.mark.parametrize("place", [(12, 1), (4, -3), (50, 5)])
def test_a_point_under_poles_has_its_cones_angles_and_is_placed_on_the_ground(place, height_m):
    scene = Scene(snr_db=10, target=[{"position_m": place, "height_m": height_m}])
    ((target,),) = (report.targets for report in sense(POLES, emulate(POLES, scene, 1)))
    legs = np.array([*place, height_m or 1]) - [RX, TX]
    distances = np.linalg.norm(legs, axis=1)
    angles = np.degrees(np.arcsin(legs[:, 1] / distances))
    assert (target.aoa_deg, target.aod_deg) == pytest.approx(angles, abs=1)
    assert target.path_length_m == pytest.approx(distances.sum(), abs=0.3)
    errors = np.abs(np.subtract([target.x_m, target.y_m], place))
    assert (errors < 3 * np.array([target.x_std_m, target.y_std_m])).all()
    assert errors.max() < (1.2 if height_m else 0.2)


def test_the_bound_is_that_of_the_slant_path():
    leg, out = np.array([12, 1, 1]) - [RX, TX]
    range_m = np.linalg.norm(leg)
    path = {
        "aoa_deg": np.degrees(np.arcsin(leg[1] / range_m)),
        "aod_deg": np.degrees(np.arcsin(out[1] / np.linalg.norm(out))),
        "range_m": range_m,
        "delay_s": (range_m + np.linalg.norm(out)) / C,
    }
    (placed,) = cramer_rao_bound(POLES, Scene(snr_db=0, target=[{"position_m": [12, 1]}]))
    assert placed == pytest.approx(cramer_rao_bound(POLES, Scene(snr_db=0, path=[path]))[0])


@pytest.mark.parametrize(
    ("profile", "tables", "words"),
    [
        (ROOM, {"tx": {"height_m": 3}}, "height_m is given for one"),
        (ROOM, {"tracking": {"target_height_m": 2}}, "target_height_m needs height_m"),
        (
            load_profile("paper"),
            {"tx": {"height_m": 3}, "rx": {"height_m": 3}},
            "needs the two sites",
        ),
    ],
)
def test_a_height_that_would_be_ignored_is_refused(profile, tables, words):
    with pytest.raises(AfdmError, match=words):
        profile.changed(**tables)


def test_furniture_neither_hides_a_walker_on_a_shared_clock_nor_gets_a_track():
    rng = np.random.default_rng(0)
    scene = Scene(
        snr_db=30,
        direct_path_db=0,
        room={"corners_m": [[-1.5, -1.5], [7.5, 7.5]], "floor_loss_db": 10},
        furniture=[
            {"position_m": rng.uniform([-1, 1.5], 7).tolist(), "rcs_m2": 2} for _ in range(16)
        ],
        person=[{"waypoints": [[-1, 2, 3], [2, 2, 6]]}],
    )
    *_, report = sense(SHARED, emulate(SHARED, scene, 6 * SHARED.frames))
    (track,) = report.tracks
    assert (track.x_m, track.y_m) == pytest.approx((2, 4.15), abs=0.4)
    assert any(target.doppler_hz == 0 for target in report.targets)
