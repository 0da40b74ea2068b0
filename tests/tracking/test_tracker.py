"""The tracker on targets that are made from plain geometry."""

from dataclasses import replace
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import PAPER, C
from hypothesis import given
from hypothesis import strategies as st
from stonesoup.models.measurement.linear import LinearGaussian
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
from gr_afdm.estimation.bistatic import Sites
from gr_afdm.estimation.position import with_positions
from gr_afdm.tracking.kalman import predicted, updated


def test_the_deviations_cover_an_echo_that_is_steadily_blended_with_a_walls():
    """Such an echo comes from beside the body, and is later than its angles say."""

    def blended(rng, t):
        target = echo(rng, (3.45, 3 + t), (0, 1))
        return with_positions(ROOM, [replace(target, delay_s=target.delay_s + 1.5 / C)])

    history = follow(
        lambda rng, t: blended(rng, t) if t > 1 else walking((3, 3), (0, 1))(rng, t), 3, 0
    )
    (before,), (after,) = history[20 * STEP], history[max(history)]
    assert before.x_std_m < 0.2  # half of that is the survey's
    assert abs(after.x_m - 3) < 3 * after.x_std_m


def test_an_angle_that_folds_from_one_end_of_the_array_to_the_other_is_unfolded():
    """The walker is 86° from the receiver's broadside, where a sine's error of 0.01 may pass 1."""

    def world(rng, t):
        target = echo(rng, (-2.6 - 0.6 * t, 3 + 0.69 * t), (-0.6, 0.69))
        sine = (np.sin(np.radians(86)) + 0.01 * rng.standard_normal() + 1) % 2 - 1
        return [replace(target, aoa_deg=np.degrees(np.arcsin(sine)), aoa_std_deg=6.0)]

    history = follow(world, 2, 0)
    assert names(history) == {1}
    assert all(tracks[0].unseen_s == 0 for t, tracks in history.items() if t > 0.5)


def test_no_track_starts_behind_the_transmitter():
    """A linear array cannot tell that place from its mirror image, where no path fits."""
    assert not names(follow(walking((9, 2), (0.8, -0.5)), 2, 0))


def test_a_length_that_all_echoes_share_is_learnt_from_free_running_radios():
    """As rays by way of the ceiling pull the direct path, from which they count."""

    def world(rng, t):
        place = np.array([1 + t, 3 + t / 2])
        aoa, aod, length, _ = measurement(place, (1, 0.5))
        late = {"delay_s": (length - 6 + 0.6) / C, "delay_std_s": 0.05 / C}
        sharp = {"aoa_deg": aoa, "aod_deg": aod, "aoa_std_deg": 0.2, "aod_std_deg": 0.2}
        return [replace(echo(rng, place, (1, 0.5)), **late, **sharp)]

    time_s, (track,) = max(follow(world, 4, 0).items())
    assert (track.x_m, track.y_m) == pytest.approx((1 + time_s, 3 + time_s / 2), abs=0.15)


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
    noise, when = np.diag([0.3, 0.4, 0.2]) ** 2, datetime(2000, 1, 1)
    sensor = LinearGaussian(ndim_state=4, mapping=(0, 2, 1), noise_covar=noise)  # the rate is vx
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(density)] * 2)
    means, covariances = rng.uniform(-1, 1, (1, 4)), np.diag(rng.uniform(0.1, 2, 4))[None]
    theirs = GaussianState(means[0, order], covariances[0][np.ix_(order, order)], when)
    for milliseconds in rng.integers(10, 300, 8).tolist():
        when += timedelta(milliseconds=milliseconds)
        means, covariances = predicted(
            means,
            covariances,
            milliseconds / 1e3,
            np.full((1, 2), density),
            np.eye(2),
            np.ones(1),
            1,
        )
        value = means[0, :3] + np.sqrt(noise) @ rng.uniform(-1, 1, 3)  # which is no outlier
        table = np.column_stack([value, noise, [1, 0, 0], np.zeros((3, 2))])
        point = np.eye(1, 8, 6)[None]  # one spot, at the centre
        means, covariances, _ = updated(means, covariances, point, np.zeros(1, int), table, 1)
        ahead = ExtendedKalmanPredictor(motion).predict(theirs, timestamp=when)
        theirs = ExtendedKalmanUpdater().update(
            SingleHypothesis(ahead, Detection(value, when, sensor))
        )
    np.testing.assert_allclose(means[0, order], theirs.mean.astype(float).ravel(), atol=1e-5)
    np.testing.assert_allclose(covariances[0][np.ix_(order, order)], theirs.covar, atol=1e-5)


@given(st.floats(-0.5, 6.5), st.floats(1, 9), st.floats(-2, 2), st.floats(-2, 2))
def test_the_measurement_model_follows_the_geometry(x, y, vx, vy):
    sites, place, wanted = Sites.of(ROOM), np.array([[x, y]]), measurement((x, y), (vx, vy))
    values = [*sites.predicted(place)[0][0, :3], sites.gradients(place)[0][0] @ [vx, vy]]
    np.testing.assert_allclose(values, [*np.sin(np.radians(wanted[:2])), *wanted[2:]], atol=1e-9)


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
    assert np.mean(stated, axis=0)[:2].max() < (
        0.3 if antennas > 1 else 0.4
    )  # nothing checks a facing


def test_two_walkers_mostly_keep_their_names_through_a_crossing():
    """They have one path rate as they meet, so about one crossing in fifteen swaps them."""

    def world(rng, t):
        both = walking((1, 3), (1, 0.5))(rng, t) + walking((5, 3), (-1, 0.5))(rng, t)
        return both[:1] if abs(t - 2) < 0.25 else both  # they are one echo as they meet

    kept = 0
    for seed in range(16):
        history = list(follow(world, 3.2, seed).values())
        before, after = ([t.id for t in sorted(history[n], key=lambda t: t.x_m)] for n in (20, -1))
        assert len(before) == len(after) == 2
        kept += after == before[::-1]
    assert kept >= 13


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


@pytest.mark.parametrize("again", [7, 4])
def test_a_report_that_comes_twice_changes_nothing(again):
    rng, world = np.random.default_rng(0), walking((3, 3), (0, 1))
    reports = [Report(time_s=t, targets=tuple(world(rng, t))) for t in np.arange(12) * STEP]
    once = [*map(Tracker(ROOM), reports)]
    twice = [*map(Tracker(ROOM), [*reports[:8], reports[again], *reports[8:]])]
    assert once[again].tracks
    assert twice == [*once[:8], once[again], *once[8:]]
    (tracker := Tracker(ROOM))(reports[0])
    assert tracker(replace(reports[0], flags=("clipped",))).flags == ("clipped",)


@pytest.mark.parametrize("key", ["snr_db", "doppler_std_hz"])
@pytest.mark.parametrize("unknown", [None, np.nan])
def test_a_users_estimator_need_not_state_all(key, unknown):
    def world(rng, t):
        return [replace(echo(rng, (3, 3 + t), (0, 1)), **{key: unknown})]

    assert names(follow(world, 1, 0)) == {1}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("blade", ["still", "erratic", "to and fro"])
def test_what_goes_nowhere_gets_no_track(blade, seed):
    def world(rng, t):
        speed = {"still": 0, "erratic": rng.normal(0, 1.5), "to and fro": (-1) ** round(t / STEP)}
        spread_hz = None if blade == "still" else 30.0
        return [replace(echo(rng, (2, 4), (0, speed[blade])), doppler_spread_hz=spread_hz)]

    history = follow(world, 3, seed)  # by chance, a few erratic Dopplers may look like a walk
    assert not any(tracks for t, tracks in history.items() if t > 0.3 or blade != "erratic")


def test_a_fan_with_a_steady_doppler_loses_the_track_that_it_may_get():
    history = follow(lambda rng, _: [echo(rng, (2, 4), (0, 1))], 4, 0)
    assert not any(tracks for t, tracks in history.items() if t > 1)
