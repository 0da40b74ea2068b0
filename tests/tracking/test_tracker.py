"""The tracker on targets that are made from plain geometry."""

from dataclasses import replace
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import PAPER, C
from hypothesis import given
from hypothesis import strategies as st
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import ExtendedKalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import ExtendedKalmanUpdater
from walkers import ROOM, STEP, echo, follow, measurement, names, walking

from gr_afdm import AfdmError, Report, Tracker
from gr_afdm.estimation.bistatic import predicted
from gr_afdm.estimation.position import with_position
from gr_afdm.tracking.kalman import Gaussian, Innovation, predict, update


def test_the_deviations_cover_an_echo_that_is_steadily_blended_with_a_walls():
    """Such an echo comes from beside the body, and is later than its angles say."""

    def blended(rng, t):
        target = echo(rng, (3.45, 3 + t), (0, 1))
        return [with_position(ROOM, replace(target, delay_s=target.delay_s + 1.5 / C))]

    history = follow(
        lambda rng, t: blended(rng, t) if t > 1 else walking((3, 3), (0, 1))(rng, t), 3, 0
    )
    (before,), (after,) = history[20 * STEP], history[max(history)]
    assert before.x_std_m < 0.15
    assert abs(after.x_m - 3) < 3 * after.x_std_m


def test_an_echo_near_the_gates_edge_pulls_no_harder_than_a_nearer_one():
    """A Gaussian filter would move in proportion to the offset."""
    exact = SimpleNamespace(standard_normal=np.zeros)

    def pull_m(aside_m):
        history = follow(
            lambda _, t: [echo(exact, (3 + aside_m * (t > 29.5 * STEP), 3 + t), (0, 1))],
            30.5 * STEP,
            0,
        )
        (track,) = history[max(history)]
        assert track.unseen_s == 0
        return track.x_m - 3

    assert pull_m(0.2) == pytest.approx(2 * pull_m(0.1), rel=0.1)
    assert 0 < pull_m(0.6) < pull_m(0.4)


@given(st.integers(0, 2**32))
def test_the_filter_agrees_with_stone_soups(seed):
    rng, order, density = np.random.default_rng(seed), [0, 2, 1, 3], 0.7  # its order: x, vx, y, vy
    noise, when = np.diag([0.03, 0.4]) ** 2, datetime(2000, 1, 1)
    sensor = CartesianToBearingRange(ndim_state=4, mapping=(0, 2), noise_covar=noise)
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(density)] * 2)
    ours = Gaussian(rng.uniform([3, 3, -1, -1], [6, 6, 1, 1]), np.diag(rng.uniform(0.1, 2, 4)))
    theirs = GaussianState(ours.mean[order], ours.covariance[np.ix_(order, order)], when)
    for milliseconds in rng.integers(10, 300, 8).tolist():
        when += timedelta(milliseconds=milliseconds)
        ours = predict(ours, milliseconds / 1e3, density)
        (x, y), distance = ours.mean[:2], np.hypot(*ours.mean[:2])
        error = np.sqrt(noise) @ rng.standard_normal(2)
        jacobian = np.array([[-y / distance, x / distance, 0, 0], [x, y, 0, 0]]) / distance
        ours = update(ours, Innovation(error, jacobian, noise))
        heard = Detection(np.array([np.arctan2(y, x), distance]) + error, when, sensor)
        ahead = ExtendedKalmanPredictor(motion).predict(theirs, timestamp=when)
        theirs = ExtendedKalmanUpdater().update(SingleHypothesis(ahead, heard))
    np.testing.assert_allclose(ours.mean[order], theirs.mean.astype(float).ravel(), atol=1e-5)
    np.testing.assert_allclose(ours.covariance[np.ix_(order, order)], theirs.covar, atol=1e-5)


@given(st.floats(-0.5, 6.5), st.floats(1, 9), st.floats(-2, 2), st.floats(-2, 2))
def test_the_measurement_model_and_its_jacobian_follow_the_geometry(x, y, vx, vy):
    state, steps = np.array([x, y, vx, vy]), 1e-6 * np.eye(4)
    values, jacobian = (part[[0, 1, 2, 4]] for part in predicted(ROOM, state))
    np.testing.assert_allclose(values, measurement((x, y), (vx, vy)), atol=1e-9)
    slopes = [measurement(*(state + step).reshape(2, 2)) - values for step in steps]
    np.testing.assert_allclose(jacobian, np.transpose(slopes) / 1e-6, atol=1e-3)


@pytest.mark.parametrize("antennas", [4, 1])
def test_a_walker_gets_one_track_whose_deviations_cover_its_errors(antennas):
    profile, errors, stated = ROOM.changed(tx={"elements": antennas}), [], []
    for seed in range(6):
        history = follow(walking((1, 3), (0.8, 0.6), profile=profile), 3, seed, profile)
        assert names(history) == {1}
        for t, (track,) in list(history.items())[25:]:
            state = [track.x_m, track.y_m, track.vx_mps, track.vy_mps]
            errors.append(np.subtract(state, [1 + 0.8 * t, 3 + 0.6 * t, 0.8, 0.6]))
            stated.append([track.x_std_m, track.y_std_m, track.vx_std_mps, track.vy_std_mps])
    assert (np.std(errors, axis=0) < [0.1, 0.1, 0.3, 0.3]).all()  # one echo gives 0.15 m or more
    assert np.mean(np.abs(errors) < 2 * np.array(stated)) > 0.95
    assert np.mean(stated, axis=0)[:2].max() < 0.3


@pytest.mark.parametrize("seed", range(4))
def test_two_walkers_keep_their_names_through_a_crossing(seed):
    def world(rng, t):
        both = walking((1, 3), (1, 0.5))(rng, t) + walking((5, 3), (-1, 0.5))(rng, t)
        return both[:1] if abs(t - 2) < 0.25 else both  # they are one echo as they meet

    history = list(follow(world, 4, seed).values())
    before, after = ([t.id for t in sorted(history[n], key=lambda t: t.x_m)] for n in (20, -1))
    assert len(before) == 2
    assert after == before[::-1]


@pytest.mark.parametrize("seed", range(4))
def test_a_track_lives_through_a_pause_and_lost_intervals(seed):
    def world(rng, t):
        """It slows down to a stop at 1.5 s, gives no echo until 3.5 s, and walks on."""
        if t < 1.5:
            return [echo(rng, (3, 4 - (1.5 - t) ** 2 / 2), (0, 1.5 - t))]
        return [echo(rng, (3, 4 + (t - 3.5) ** 2 / 2), (0, t - 3.5))] if t > 3.6 else []

    history = follow(world, 5, seed, skipped=[(0.6, 0.9)])
    assert names(history) == {1}
    (waiting,) = history[min(history, key=lambda t: abs(t - 3.4))]
    assert (waiting.x_m, waiting.y_m) == pytest.approx((3, 4), abs=0.4)
    assert waiting.unseen_s == pytest.approx(1.9, abs=0.1)
    assert names(follow(world, 5, seed, ROOM.changed(tracking={"hold_s": 1}))) == {1, 2}


def test_a_track_ends_when_its_target_leaves_and_its_name_is_not_used_again():
    def world(rng, t):
        return [] if 1 < t < 3 else walking((3, 3), (0, 1))(rng, t % 3)

    history = follow(world, 4, 0)
    assert not any(tracks for t, tracks in history.items() if 2.2 < t < 3)
    assert names(history) == {1, 2}


@pytest.mark.parametrize("period_s", [0.2, 0.5, 1.5])
def test_between_sparse_reports_a_track_says_its_true_age_and_soon_ends(period_s):
    rng, tracker, ages = np.random.default_rng(0), Tracker(ROOM), []
    for time_s in np.arange(10) * STEP:
        tracker(Report(time_s=time_s, targets=tuple(walking((3, 3), (0, 1))(rng, time_s))))
    for count in range(1, 12):
        ages += [
            t.unseen_s for t in tracker(Report(time_s=time_s + count * period_s, targets=())).tracks
        ]
    assert ages == pytest.approx(period_s * np.arange(1, len(ages) + 1))
    assert len(ages) >= 2  # a fade does not end it
    assert ages[-1] <= max(1, 2 * period_s) + 1e-9


def test_an_area_keeps_tracks_inside_it():
    profile = ROOM.changed(tracking={"area_m": [[5, 6], [1, 4]]})
    history = follow(walking((3, 2.5), (0, 1)), 5, 0, profile)
    ys = [2.5 + t for t, tracks in history.items() if tracks]
    assert (min(ys), max(ys)) == pytest.approx((4.1, 6.1), abs=0.35)


def test_a_higher_acceleration_follows_a_sharp_turn():
    def world(rng, t):
        turn = np.exp(4j * t)  # 8 m/s² on a circle of 0.5 m
        place, velocity = 3 + 4j + 0.5 * turn, 2j * turn
        return [echo(rng, (place.real, place.imag), (velocity.real, velocity.imag))]

    def error(acceleration):
        history = follow(world, 3, 0, ROOM.changed(tracking={"acceleration_mps2": acceleration}))
        apart = [
            abs(complex(track.x_m - 3, track.y_m - 4) - 0.5 * np.exp(4j * t))
            for t, tracks in history.items()
            for track in tracks
        ]
        return np.mean(apart)

    assert error(8) < 0.2 < error(0.5)


def test_scattered_false_alarms_give_no_track():
    def world(rng, _):
        return [echo(rng, rng.uniform([-1, 2], [7, 8]), rng.uniform(-2, 2, 2))]

    assert sum(map(len, follow(world, 20, 0).values())) / (20 / STEP) < 0.01


def test_tracks_need_the_sites_and_a_real_area():
    with pytest.raises(AfdmError, match="position_m"):
        Tracker(PAPER)
    with pytest.raises(AfdmError, match="area_m"):
        ROOM.changed(tracking={"area_m": [[1, 1], [1, 5]]})
