"""People and other echoes with a spread of Dopplers."""

import numpy as np
import pytest
from helpers import DIRECT, LAB, C, heard, path, sense
from helpers import ROOM as ROOM_OF_POINTS

from gr_afdm import Scene, load_profile, load_scene
from gr_afdm.estimation.ml import estimator, fit

ROOM = load_profile("room")


def in_the_room(start, velocity, **keys):
    route = [[t, *np.add(start, np.multiply(velocity, t))] for t in (-1.0, 0.0, 1.0)]
    return load_scene("room").changed(person=[{"waypoints": route}], wifi=[], **keys)


@pytest.mark.parametrize(
    ("start", "velocity", "direct_path_db", "seed"),
    [
        pytest.param((2, 4), (0.3, 1.2), 0, 0, id="brisk"),
        pytest.param((4, 4), (0.7, -0.3), 0, 0, id="nearly in the notch"),
        *(
            pytest.param(
                (2.5, 3.5), (0, 1), -20, n, id=f"partition {n}", marks=[pytest.mark.slow] * bool(n)
            )
            for n in range(3)
        ),
    ],
)
def test_a_person_is_one_target_whose_deviations_cover_its_errors(
    caplog, start, velocity, direct_path_db, seed
):
    scene = in_the_room(start, velocity, direct_path_db=direct_path_db, seed=seed)
    reports, errors = sense(ROOM, [heard(ROOM, scene, 8)]), []
    assert len(reports) == 8
    for report in reports:
        place = complex(*start) + complex(*velocity) * (report.time_s + ROOM.interval_s / 2)
        placed = {abs(complex(t.x_m, t.y_m) - place): t for t in report.targets if t.x_m}
        assert sum(apart < 0.5 for apart in placed) <= 1
        if min(placed) > 1:  # in the notch, a wall's echo may outshine it
            continue
        target = placed[min(placed)]
        rate = sum(
            (complex(*velocity) * np.conj(leg) / abs(leg)).real for leg in (place, place - 6)
        )
        errors.append(
            [
                (target.aoa_deg - np.angle(place, True) + 45) / target.aoa_std_deg,
                (target.aod_deg - np.angle(place - 6, True) + 135) / target.aod_std_deg,
                (target.delay_s - (abs(place) + abs(place - 6) - 6) / C) / target.delay_std_s,
                (target.doppler_hz + rate * 5.8e9 / C) / target.doppler_std_hz,
            ]
        )
    assert len(errors) >= 6
    assert np.mean(np.abs(errors) < 2) > 0.8
    assert np.abs(errors).max() < 5
    (track,) = reports[-1].tracks
    assert abs(complex(track.x_m, track.y_m) - place) < 0.5
    assert not caplog.text


def test_an_empty_room_gives_no_track_and_no_warning(caplog):
    scene = load_scene("room").changed(person=[], faults={"dc_offset_db": -30, "phase_noise_hz": 1})
    reports = sense(ROOM, [heard(ROOM, scene, 4)])
    assert [report.tracks for report in reports] == [()] * 4
    assert sum(len(report.targets) for report in reports) <= 1
    assert not caplog.text


def test_the_spread_is_that_of_the_parts():
    """A torso of half the energy, and limbs 300 Hz to either side of it and half as far."""
    parts = [(0, 0.5), (-300, 0.125), (300, 0.125), (-150, 0.125), (150, 0.125)]
    body = [path(22, -18, 50, 900 + hz, gain_db=10 * np.log10(0.01 * share)) for hz, share in parts]
    profile = load_profile("lab")
    (report,) = sense(profile, [heard(profile, Scene(snr_db=25, path=[DIRECT, *body]))])
    (target,) = report.targets
    assert (target.aoa_deg, target.doppler_hz) == pytest.approx((22, 900), abs=1)
    expected = np.sqrt(sum(share * hz**2 for hz, share in parts))
    assert target.doppler_spread_hz == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("torso_hz", [900, 900 - 2 * 6250, -900 + 2 * 6250])
@pytest.mark.parametrize("gain_db", [-20, -36])
def test_a_body_faster_than_the_frames_keeps_its_doppler_beside_a_slow_one(torso_hz, gain_db):
    """The frames repeat at 6,250 Hz, so only the Doppler within a symbol tells these apart."""
    parts = [(0, 0), (-300, -6), (300, -6), (-150, -6), (150, -6)]
    body = [path(22, -18, 450, torso_hz + hz, gain_db=gain_db + db) for hz, db in parts]
    slow = [path(-40, 30, 150, -800 + hz, gain_db=-25 + db) for hz, db in parts]
    (report,) = sense(LAB, [heard(LAB, Scene(snr_db=25, path=[DIRECT, *body, *slow]))])
    found = sorted((target.aoa_deg, target.doppler_hz) for target in report.targets)
    assert all(target.doppler_spread_hz for target in report.targets)
    assert (np.abs(np.subtract(found, [(-40, -800), (22, torso_hz)])) < [1, 100]).all()


@pytest.mark.parametrize("scene", [ROOM_OF_POINTS, Scene(snr_db=25, path=[DIRECT])])
def test_the_shortcut_for_slow_bodies_leaves_points_as_they_are(monkeypatch, scene):
    samples = [heard(LAB, scene)]
    (quick,) = sense(LAB, samples)
    monkeypatch.setattr(estimator, "doppler_grid", lambda _: np.ones(1))  # no still subspace
    (plain,) = sense(LAB, samples)
    assert len(quick.targets) == len(plain.targets) == (scene is ROOM_OF_POINTS)
    for one, other in zip(quick.targets, plain.targets, strict=True):
        assert one.aoa_deg == pytest.approx(other.aoa_deg, abs=other.aoa_std_deg / 100)
        assert one.aoa_std_deg == pytest.approx(other.aoa_std_deg, rel=1e-3)


def test_three_points_in_one_delay_cell_stay_three_points():
    movers = [((2, 4), (0.4, 1.3)), ((4, 3), (0, -1.2)), ((4, 6), (0.3, 0.5))]
    targets = [{"position_m": at, "velocity_mps": v, "gain_db": -25} for at, v in movers]
    profile = load_profile("lab")
    (report,) = sense(profile, [heard(profile, Scene(snr_db=15, direct_path_db=0, target=targets))])
    found = sorted((round(t.x_m), t.y_m, t.x_m) for t in report.targets)
    places = [np.add(at, np.multiply(v, profile.interval_s / 2))[::-1] for at, v in movers]
    np.testing.assert_allclose([place[1:] for place in found], places, atol=0.05)
    assert [target.doppler_spread_hz for target in report.targets] == [None] * 3


@pytest.mark.slow
def test_the_work_does_not_grow_with_the_parts_of_a_crowd(monkeypatch):
    fits = []

    def counted(self, *arguments, plain=fit.Fit.__init__):
        plain(self, *arguments)
        fits.append(len(self))

    monkeypatch.setattr(fit.Fit, "__init__", counted)
    rng = np.random.default_rng(0)
    crowd = [
        path(*place, torso + rng.normal(0, 200), gain_db=-32)
        for *place, torso in rng.uniform([-60, -60, 30, -500], [60, 60, 300, 500], (20, 4))
        for _ in range(10)
    ]
    (report,) = sense(LAB, [heard(LAB, Scene(snr_db=25, path=[DIRECT, *crowd]))])
    assert 1 <= len(report.targets) <= 20
    assert len(fits) < 150  # a fit of the 200 points takes thousands
    assert max(fits) <= 20


@pytest.mark.parametrize("seed", range(4))
def test_an_echo_that_is_only_a_derivative_gives_no_pair_that_cancels(seed):
    """Two paths in antiphase, far inside one cell, are all but a null. Neither can be measured."""
    pair = [path(20 + 0.3 * n, -18, 300, 2000, phase_deg=180 * n) for n in range(2)]
    profile = LAB.changed(processing={"sync": "shared_clock", "frames_per_estimate": 4})
    (report,) = sense(profile, [heard(profile, Scene(snr_db=25, seed=seed, path=pair))])
    alone = sense(profile, [heard(profile, Scene(snr_db=25, seed=seed, path=pair[:1]))])[0].targets
    left_db = 10 * np.log10((np.pi * np.radians(0.3) * np.cos(np.radians(20))) ** 2 * 1.25)
    assert report.targets
    assert max(target.snr_db for target in report.targets) < alone[0].snr_db + left_db + 10
