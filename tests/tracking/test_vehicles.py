"""Vehicles: their scenes, their glints and their tracks."""

import numpy as np
import pytest
from helpers import C, scatter, sense

from gr_afdm import AfdmError, Report, Scene, Target, Tracker, load_profile
from gr_afdm.channel.emulator import emulate
from gr_afdm.dsp.arrays import complex_noise
from gr_afdm.estimation.position import with_positions
from gr_afdm.waveform.frame import pilot_frame

# Both arrays lie along x and face y: the receiver at the origin, the transmitter at (18, 0).
ROAD = load_profile("road").changed(
    tx={"elements": 4, "facing_deg": 90},
    rx={"elements": 160, "spacing_wavelengths": 0.5, "facing_deg": 90},
    tracking={"area_m": None},
)
CORNERS = np.array([(x, y) for x in (-0.8, 0.8) for y in (-2, 0, 2)])


def glint(rng, place, velocity, **more):
    legs = [complex(*place), complex(*place) - 18]
    rate = sum((complex(*velocity) * np.conj(leg) / abs(leg)).real for leg in legs)
    noise = rng.standard_normal(4)
    keys = {
        "aoa_deg": np.angle(legs[0], True) - 90 + 0.2 * noise[0],
        "aod_deg": np.angle(legs[1], True) - 90 + 2 * noise[1],
        "delay_s": (sum(map(abs, legs)) + noise[2]) / C,
        "doppler_hz": -rate * 60e9 / C + 500 * noise[3],
        "range_m": None,
        "glint": True,
        "snr_db": 100 - 20 * np.log10(abs(legs[0] * legs[1])),
    }
    deviations = {"aoa_std_deg": 0.2, "aod_std_deg": 2, "delay_std_s": 1 / C, "doppler_std_hz": 500}
    return with_positions(ROAD, [Target(**keys | deviations | more)])[0]


def drive(cars, seed, corners=CORNERS):
    """Yield the time, the centres and the tracks. Each body lies along its velocity."""
    rng, tracker = np.random.default_rng(seed), Tracker(ROAD)
    starts, speeds = np.swapaxes(cars, 0, 1)
    for time_s in np.arange(40) * 0.05:
        places = starts + speeds * time_s
        targets = [
            glint(rng, place + corner @ [[vy, -vx], [vx, vy]] / np.hypot(vx, vy), (vx, vy))
            for place, (vx, vy) in zip(places, speeds, strict=True)
            for corner in rng.permutation(corners)[: rng.integers(2, 6)]
        ]
        yield time_s, places, tracker(Report(time_s=time_s, targets=tuple(targets))).tracks


def each_has_one_track(cars, seed):
    names, holds = set(), True
    for _, places, tracks in list(drive(cars, seed))[20:]:
        if len(tracks) != len(cars):
            return False
        for number, place in enumerate(places):
            own = min(tracks, key=lambda t: np.hypot(t.x_m - place[0], t.y_m - place[1]))
            holds &= (own.x_m, own.y_m) == pytest.approx(place, abs=1.3)
            holds &= (own.vx_mps, own.vy_mps) == pytest.approx(cars[number][1], abs=3)
            names.add((number, own.id))
    return holds and len(names) == len(cars)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "cars",
    [
        [((6, 15), (0, 25)), ((9.5, 75), (0, -30))],  # they pass
        [((6, 20), (0, 20)), ((6, 33), (0, 20))],  # in a row
        [((0, 25), (12, 12))],  # aslant
        [((-5, 35), (20, 0))],  # across, where its path hardly changes
    ],
)
def test_each_vehicle_has_one_track(cars, seed):
    assert each_has_one_track(cars, seed)


@pytest.mark.parametrize("apart_m", [11, 13, 16])
def test_a_car_that_follows_at_one_speed_is_not_taken_for_a_lorrys_far_end(apart_m):
    cars = [((6, 20), (0, 20)), ((6, 20 + apart_m), (0, 20))]
    assert all(each_has_one_track(cars, seed) for seed in range(4, 9))


def test_two_cars_abreast_at_one_speed_nearly_always_have_a_track_each():
    """Their inner corners look like a third car. About one start in fifteen takes over a second."""
    cars = [((6, 25), (0, 25)), ((9.5, 25), (0, 25))]
    assert sum(each_has_one_track(cars, seed) for seed in range(10)) >= 8


@pytest.mark.parametrize("length_m", [4.2, 9, 15])
def test_a_track_finds_its_vehicles_length_and_stands_at_its_centre(length_m):
    """The near end outshines the far one by 12 dB, and is heard three times as often."""
    rng, tracker = np.random.default_rng(round(length_m)), Tracker(ROAD)
    half_width_m = 0.85 if length_m < 5 else 1.2
    for time_s in np.arange(25) * 0.05:
        centre, targets = np.array([7, 30 + 12 * time_s]), []
        for end, chance, snr_db in ((-1, 0.9, 45), (1, 0.3, 30)):
            for side in (-1, 0, 1)[: rng.binomial(3, chance)]:
                place = centre + np.array([side * half_width_m, end * length_m / 2])
                targets.append(glint(rng, place, (0, 12), snr_db=snr_db))
        tracks = tracker(Report(time_s=time_s, targets=tuple(targets))).tracks
    (track,) = tracks
    assert track.length_m == pytest.approx(length_m, rel=0.2)
    assert track.width_m == pytest.approx(2 * half_width_m, rel=0.15)
    assert (track.x_m, track.y_m) == pytest.approx(centre, abs=0.8)
    assert track.heading_deg == pytest.approx(90, abs=8)


def test_the_expected_size_counts_until_more_than_the_near_end_is_heard():
    def length_m(expected_m):
        rng, profile = (
            np.random.default_rng(0),
            ROAD.changed(tracking={"vehicle_m": [expected_m, 1.8]}),
        )
        tracker = Tracker(profile)
        for time_s in np.arange(6) * 0.05:
            targets = [glint(rng, (x, 30 + 12 * time_s), (0, 12)) for x in (6.3, 7.7)]
            tracks = tracker(Report(time_s=time_s, targets=tuple(targets))).tracks
        return tracks[0].length_m

    assert length_m(4) == pytest.approx(4, abs=1)
    assert length_m(12) > 6


def test_a_range_that_the_geometry_belies_gets_a_deviation_that_covers_it():
    rng, distance = np.random.default_rng(0), np.hypot(6, 42)
    spoiled = glint(rng, (6, 42), (0, 20), range_m=7, range_std_m=0.1, glint=False)
    assert abs(spoiled.range_m - distance) < 1.1 * spoiled.range_std_m
    assert (spoiled.x_m, spoiled.y_m) == pytest.approx((6, 42), abs=1.5)
    assert glint(rng, (6, 42), (0, 20), range_m=distance, range_std_m=0.4).range_std_m == 0.4


def report_of(points, seed, gains=None):
    """The points move at 25 m/s along y. `scatter` counts its elements from right to left."""
    rng, sent = np.random.default_rng(seed), pilot_frame(ROAD)[::-1]
    echoes = [scatter(ROAD, sent, point, (0, 25), (18, 0))[:, ::-1] for point in points]
    echoes = (
        echoes if gains is None else [echo * gain for echo, gain in zip(echoes, gains, strict=True)]
    )
    samples = sum(echo * np.exp(2j * np.pi * rng.random()) for echo in echoes)
    (report,) = sense(ROAD, [(samples + 8 * complex_noise(rng, *samples.shape)).astype("c8")])
    return report


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("centre", [(7, 12), (7, 42)])
def test_glints_lie_on_their_body_and_state_no_false_range(centre, seed):
    report = report_of(centre + CORNERS, seed)
    assert report.targets
    assert not report.flags
    for target in report.targets:
        assert (target.x_m, target.y_m) == pytest.approx(centre, abs=3.5)
        if target.range_m:
            assert abs(target.range_m - np.hypot(*centre)) < 2.2 + 3 * target.range_std_m


@pytest.mark.parametrize(("range_m", "aod_deg"), [(60, 0), (4, 0), (4, 35)])
def test_two_movers_at_one_place_each_get_a_range_that_their_deviation_covers(range_m, aod_deg):
    first = {"aoa_deg": 8, "aod_deg": 0, "range_m": 60, "delay_s": 4e-7, "doppler_hz": -1e4}
    second = first | {"aoa_deg": 5.5, "aod_deg": aod_deg, "range_m": range_m}
    (report,) = sense(ROAD, emulate(ROAD, Scene().changed(snr_db=5, path=[first, second]), 1))
    targets = sorted(report.targets, key=lambda target: -target.aoa_deg)
    for target, truth in zip(targets, (first, second), strict=True):
        assert target.aoa_deg == pytest.approx(truth["aoa_deg"], abs=0.02)
        assert abs(target.range_m - truth["range_m"]) < 3 * target.range_std_m


@pytest.mark.parametrize("seed", range(3))
def test_a_near_vehicle_does_not_hide_a_far_one(seed):
    points = np.vstack([centre + CORNERS for centre in [(7, 18), (4, 75)]])
    targets = report_of(points, seed, [4] * 6 + [0.4] * 6).targets
    assert any(abs(target.y_m - 75) < 8 for target in targets)


@pytest.mark.parametrize("cycles", [0.2, 0.8, 1.15, 1.5])
def test_removing_the_static_clutter_from_four_frames_blinds_no_vehicle(cycles):
    """Its glints turn by so many cycles from frame to frame."""
    profile = ROAD.changed(processing={"frames_per_estimate": 4, "remove_static": True})
    speed = cycles / profile.frame_s * profile.waveform.wavelength_m / 2
    scene = Scene(snr_db=5, vehicle=[{"waypoints": [[0, 7, 25], [1, 7, 25 + speed]]}])
    (report,) = sense(profile, emulate(profile, scene, 4))
    assert len(report.targets) >= 2
    for target in report.targets:
        assert (target.x_m, target.y_m) == pytest.approx((7, 25), abs=4)
        assert target.path_rate_mps == pytest.approx(1.87 * speed, rel=0.1)


def test_one_point_keeps_its_wavefront_range():
    (target,) = report_of([(3, 4)], 0).targets
    assert not target.glint
    # The bound on the curvature is λ √180 / (π D² cos²θ √(2 SNR)), with D = 0.4 m.
    bound_m = (
        5**2 * 0.005 * 180**0.5 / (np.pi * 0.16 * 0.64 * (2 * 10 ** (target.snr_db / 10)) ** 0.5)
    )
    assert target.range_std_m == pytest.approx(bound_m, rel=0.15)
    assert target.range_m == pytest.approx(5, abs=3 * bound_m)


def test_emulated_vehicles_are_followed_across_bursts_without_a_flag():
    cars = [{"waypoints": [[0, 6, 20], [1, 6, 45]]}, {"waypoints": [[0, 9.5, 50], [1, 9.5, 22]]}]
    scene = Scene(snr_db=5, vehicle=cars)
    reports = sense(ROAD, emulate(ROAD, scene, 16))
    assert {report.flags for report in reports} == {None}
    away, toward = sorted(reports[-1].tracks, key=lambda track: track.x_m)
    assert {away.id, toward.id} == {1, 2}
    assert (away.x_m, away.y_m, away.vy_mps) == pytest.approx((6, 20 + 0.75 * 25, 25), abs=2.3)
    assert (toward.x_m, toward.y_m, toward.vy_mps) == pytest.approx((9.5, 29, -28), abs=2.3)


def test_a_vehicle_is_there_between_its_waypoints_and_comes_again():
    (car,) = Scene(vehicle=[{"waypoints": [[1, 0, 0], [3, 40, 0]], "every_s": 5}]).vehicle
    assert car.state(0.5) is car.state(3.5) is None
    for time_s in (1.5, 6.5):
        assert np.ravel(car.state(time_s)) == pytest.approx([10, 0, 20, 0])
    glints = car.glints(1.5, np.array([[-50.0, 0], [-60, 0]]))
    places, sections = glints[:, :2], glints[:, 6]
    assert np.ptp(places, axis=0) == pytest.approx([4.5, 1.8])
    assert places[np.argmax(sections)] == pytest.approx([10 - 2.25, 0])  # its back faces the sites


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"waypoints": [[0, 1, 1]]}, "has 1 waypoints"),
        ({"waypoints": [[0, 1, 1], [1, 1, 1]]}, "never moves"),
        ({"waypoints": [[0, 1, 1], [1, 1, 200]]}, "199 m/s"),
        ({"waypoints": [[0, 1, 1], [2, 1, 20]], "every_s": 1}, "every_s"),
    ],
)
def test_an_impossible_vehicle_is_refused(keys, words):
    with pytest.raises(AfdmError, match=words):
        Scene().changed(vehicle=[keys])


@pytest.mark.parametrize("length_m", [12, 14.6, 16])
def test_a_lorrys_far_end_gets_no_track_of_its_own(length_m):
    profile = load_profile("road")
    lorry = {"waypoints": [[0, 9, 25], [4, 9, 105]], "length_m": length_m, "width_m": 2.5}
    scene = Scene(snr_db=10, vehicle=[lorry | {"rcs_m2": 50}])
    reports = sense(profile, emulate(profile, scene, 9))
    assert [len(report.tracks) for report in reports[3:]] == [1] * 6


@pytest.mark.parametrize("seed", range(3))
def test_a_new_vehicle_takes_no_doubtful_echo_from_a_nearer_neighbour(seed):
    rng, velocity = np.random.default_rng(seed), (0, -5.5)
    sharp = {"doppler_std_hz": 100, "delay_std_s": 0.3 / C}
    lorry = glint(rng, (6, 30), velocity, snr_db=50, **sharp)
    car = glint(rng, (8.6, 26), velocity, snr_db=39, **sharp)
    alone, beside = Tracker(ROAD), Tracker(ROAD)
    alone(Report(time_s=0, targets=(lorry,)))
    beside(Report(time_s=0, targets=(lorry, car)))
    assert beside._candidates[0].body.mean == pytest.approx(alone._candidates[0].body.mean)
