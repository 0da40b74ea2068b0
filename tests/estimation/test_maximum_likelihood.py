import numpy as np
import pytest
from helpers import PAPER, SMALL, THREE, assert_finds, heard, nearest, path, sense, tensor
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm import Scene, cramer_rao_bound, load_profile, load_scene, make_estimator
from gr_afdm.dsp.arrays import complex_noise
from gr_afdm.waveform.frame import pilot_frame

NAMES = ("aoa_deg", "aod_deg", "delay_s", "doppler_hz")
DEVIATIONS = ("aoa_std_deg", "aod_std_deg", "delay_std_s", "doppler_std_hz")


def noise_power(profile, snr_db):
    return (np.abs(pilot_frame(profile)) ** 2).sum(axis=0).mean() * 10 ** (-snr_db / 10)


def test_twenty_four_targets_with_eight_antennas():
    rng = np.random.default_rng(4)
    paths = [
        path(
            aoa,
            *rng.uniform([-50, 50, -15e3], [50, 1100, 15e3]),
            range_m=rng.uniform(3, 90),
            gain_db=-n % 15,
        )
        for n, aoa in enumerate(np.linspace(-60, 60, 24))
    ]
    assert_finds(
        make_estimator(PAPER).estimate(tensor(PAPER, Scene(snr_db=-5, path=paths))), paths, deg=0.02
    )


def test_targets_that_share_all_but_one_parameter():
    paths = [
        path(10, 15, 300, 5000),
        path(-20, 15, 300, 5000),
        path(10, -30, 300, 5000),
        path(10, 15, 600, 5000),
    ]
    assert_finds(make_estimator(SMALL).estimate(tensor(SMALL, Scene(snr_db=10, path=paths))), paths)


def test_three_targets_at_minus_forty_decibels():
    scene = load_scene("paper").changed(snr_db=-40)
    found = make_estimator(PAPER).estimate(tensor(PAPER, scene))
    assert_finds(found, scene.path, deg=0.15, ns=15, hz=6000, aod_deg=25)


@pytest.mark.parametrize("error_deg", [0, 5])
@pytest.mark.parametrize("profile", [PAPER, SMALL], ids=["401", "16"])
def test_model_error_is_no_target_but_one_twenty_decibels_down_is(profile, error_deg):
    paths = [
        path(35, -20, 150, 9000, range_m=2),
        path(-12, 33, 480, -14000),
        path(27, -20, 230, 9000, gain_db=-20),
    ]
    rng, data = np.random.default_rng(2), tensor(profile, Scene(snr_db=30, path=paths))
    rx, tx = (np.exp(1j * np.radians(rng.normal(0, error_deg, n))) for n in data.shape[::2])
    assert_finds(
        make_estimator(profile).estimate(data * rx[:, None, None] * tx), paths, deg=1, ns=6, hz=900
    )


def test_a_target_one_aperture_away_has_no_bias():
    paths = [path(40, 0, 100, range_m=0.6)]
    (target,) = make_estimator(PAPER).estimate(tensor(PAPER, Scene(snr_db=10, path=paths)))
    assert (target.aoa_deg, target.range_m) == pytest.approx((40, 0.6), abs=5e-4)


@given(
    st.integers(2, 40),
    st.integers(1, 5),
    st.floats(0.2, 0.5),
    st.floats(-60, 60),
    st.floats(0, 1170),
    st.floats(-30e3, 30e3),
)
def test_one_target_on_any_small_array(elements, antennas, spacing, aoa, delay_ns, doppler):
    profile = PAPER.changed(
        rx={"elements": elements, "spacing_wavelengths": spacing}, tx={"elements": antennas}
    )
    paths = [path(aoa, -aoa / 2, delay_ns, doppler)]
    found = make_estimator(profile).estimate(tensor(profile, Scene(snr_db=40, path=paths)))
    assert_finds(found, paths)
    assert (found[0].aod_deg is None) == (antennas == 1)


def test_a_sparse_array_gives_a_moving_targets_range():
    rx = {"elements": 6, "positions_wavelengths": [0, 0.5, 5, 14, 33, 60]}
    profile = type(PAPER)(**PAPER.model_dump(exclude_unset=True) | {"rx": rx})
    paths = [path(25, 10, 200, 3000, range_m=1.5)]
    found = make_estimator(profile).estimate(tensor(profile, Scene(snr_db=10, path=paths)))
    assert_finds(found, paths, deg=0.02)
    assert found[0].range_m == pytest.approx(1.5, rel=0.01)


def test_wide_spacing_is_warned_of_and_folds_the_angle(caplog):
    profile = SMALL.changed(rx={"spacing_wavelengths": 1.0})
    (report,) = sense(profile, [heard(profile, Scene(snr_db=10, path=[path(50, 0, 100)]))])
    assert "beyond ±30° is ambiguous" in caplog.text
    assert np.sin(np.radians(report.targets[0].aoa_deg)) == pytest.approx(
        np.sin(np.radians(50)) - 1, abs=1e-3
    )


def test_an_echo_outside_the_search_is_warned_of_and_not_reported(caplog):
    narrow = SMALL.changed(processing={"max_doppler_hz": 20e3})
    scene = Scene(snr_db=0, path=[path(10, 20, 300, 100_000), path(-30, 0, 700, -5000)])
    assert_finds(make_estimator(narrow).estimate(tensor(SMALL, scene)), scene.path[1:])
    assert "max_doppler_hz" in caplog.text


@pytest.mark.parametrize("limit_hz", [500, 2000])
def test_a_low_limit_on_the_doppler_costs_no_precision(limit_hz):
    profile = SMALL.changed(processing={"max_doppler_hz": limit_hz})
    scene = Scene(snr_db=10, path=[path(20, -25, 220, 300)])
    (target,) = make_estimator(profile).estimate(tensor(profile, scene))
    (bound,) = cramer_rao_bound(SMALL, scene)
    assert target.doppler_std_hz == pytest.approx(bound.doppler_hz, rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_on_the_papers_scene_the_stated_deviations_are_the_bound(seed):
    scene = load_scene("paper").changed(seed=seed)
    (report,) = sense(PAPER, [heard(PAPER, scene)])
    for truth, bound in zip(scene.path, cramer_rao_bound(PAPER, scene), strict=True):
        stated = [getattr(nearest(report.targets, truth.aoa_deg), name) for name in DEVIATIONS]
        assert stated == pytest.approx([getattr(bound, name) for name in NAMES], rel=0.1)


def test_errors_meet_the_bound_and_the_stated_deviations():
    scene = THREE.changed(snr_db=-5)
    clean, bounds = tensor(SMALL, scene.changed(snr_db=None)), cramer_rao_bound(SMALL, scene)
    estimator, rng = make_estimator(SMALL), np.random.default_rng(1)
    over_bound, over_stated, snrs = [], [], []
    for _ in range(120):
        noise = complex_noise(rng, *clean.shape) * np.sqrt(noise_power(SMALL, -5))
        targets = estimator.estimate(clean + noise)
        for truth, bound in zip(scene.path, bounds, strict=True):
            found = nearest(targets, truth.aoa_deg)
            errors = np.array([getattr(found, name) - getattr(truth, name) for name in NAMES])
            over_bound.append(errors / [getattr(bound, name) for name in NAMES])
            over_stated.append(errors / [getattr(found, name) for name in DEVIATIONS])
            snrs.append(found.snr_db)
    assert np.sqrt(np.mean(np.square(over_bound), axis=0)) == pytest.approx(1, abs=0.12)
    assert 0.92 < np.mean(np.abs(over_stated) < 2) < 0.98
    assert np.mean(snrs) == pytest.approx(
        10 * np.log10(clean.size / noise_power(SMALL, -5)), abs=0.15
    )


@pytest.mark.parametrize("frames", [1, 3])
def test_the_bound_matches_finite_differences_through_the_emulator(frames):
    profile = SMALL.changed(processing={"frames_per_estimate": frames})
    paths = [
        path(20, -25, 220, 12000, range_m=0.3, phase_deg=0),
        path(24, -20, 260, 11000, range_m=2, phase_deg=70),
    ]
    steps = {
        "aoa_deg": 0.02,
        "curvature": 0.02,
        "aod_deg": 0.05,
        "delay_s": 2e-10,
        "doppler_hz": 20,
    }

    def echo(one, name="aoa_deg", step=0.0):
        moved = (
            {"range_m": 1 / (1 / one["range_m"] + step)}
            if name == "curvature"
            else {name: one[name] + step}
        )
        return tensor(profile, Scene(path=[one | moved])).astype(complex).ravel()

    columns = []
    for one in paths:
        columns += [(echo(one, name, h) - echo(one, name, -h)) / 2 for name, h in steps.items()]
        columns += [echo(one), 1j * echo(one)]
    jacobian = np.array(columns).view(float)
    variances = np.diag(np.linalg.inv(jacobian @ jacobian.T)) * noise_power(profile, 0) / 2
    wanted = np.sqrt(variances).reshape(2, 7)[:, :5] * list(steps.values())
    np.testing.assert_allclose(
        cramer_rao_bound(profile, Scene(snr_db=0, path=paths)), wanted, rtol=0.01
    )


def test_the_shortcut_from_samples_gives_what_the_tensor_gives():
    scene = load_scene("paper")
    direct = make_estimator(PAPER).estimate(tensor(PAPER, scene))
    (report,) = sense(PAPER, [heard(PAPER, scene)])
    assert_finds(report.targets, [vars(t) for t in direct], deg=1e-5, ns=0.002, hz=1, aod_deg=0.002)


def test_a_target_between_placed_sites_gets_its_position():
    profile = SMALL.changed(
        tx={"position_m": [40, 0], "facing_deg": 120}, rx={"position_m": [0, 0], "facing_deg": 60}
    )
    scene = Scene(snr_db=0, target=[{"position_m": [15, 45], "velocity_mps": [5, 0]}])
    (target,) = sense(profile, [heard(profile, scene)])[0].targets
    assert abs(target.x_m - 15) < 3 * target.x_std_m < 0.3
    assert abs(target.y_m - 45) < 3 * target.y_std_m < 0.3
    assert target.range_m is None
    assert not target.near_field


@pytest.mark.parametrize(("aoa", "range_m"), [(18.5, 4.5), (-40, 2.0), (3, None), (55, 9.0)])
def test_four_sparse_elements_find_the_best_fit_and_warn_when_noise_allows_another(
    caplog, aoa, range_m
):
    rx = {"elements": 4, "positions_wavelengths": [0, 0.5, 7, 23]}
    keys = PAPER.changed(waveform={"carrier_hz": 5.8e9}).model_dump(exclude_unset=True)
    profile, paths = type(PAPER)(**keys | {"rx": rx}), [path(aoa, 0, 200, range_m=range_m)]
    assert_finds(
        make_estimator(profile).estimate(tensor(profile, Scene(snr_db=50, path=paths))),
        paths,
        deg=0.01,
    )
    assert not caplog.text
    make_estimator(profile).estimate(tensor(profile, Scene(snr_db=-15, path=paths)))
    assert "another angle and range" in caplog.text


def test_an_echo_past_the_guard_folds_by_one_sample_and_is_warned_of(caplog):
    scene = Scene(snr_db=30, path=[path(10, 20, 300, -250e3)])
    (alias,) = make_estimator(SMALL).estimate(tensor(SMALL, scene))
    assert alias.delay_s == pytest.approx(300e-9 + 1 / 10.24e6, abs=5e-9)
    assert "outside the delays" in caplog.text


def test_a_target_nearer_than_the_search_is_still_one_target():
    (target,) = make_estimator(PAPER).estimate(
        tensor(PAPER, Scene(snr_db=20, path=[path(10, 0, 100, range_m=0.3)]))
    )
    assert target.range_m == pytest.approx(0.3, rel=1e-3)


@pytest.mark.parametrize("doppler", [180e3, 200e3])
def test_a_strong_echo_past_every_search_gives_no_ghosts(caplog, doppler):
    assert (
        make_estimator(SMALL).estimate(
            tensor(SMALL, Scene(snr_db=30, path=[path(10, 20, 300, doppler)]))
        )
        == []
    )
    assert "outside the delays" in caplog.text


@pytest.mark.parametrize("seed", range(4))
def test_a_walker_beside_the_direct_path_is_put_in_the_right_lobe_of_a_sparse_array(seed):
    keys = load_profile("lab").model_dump(exclude_unset=True)
    del keys["rx"]["spacing_wavelengths"]
    keys["rx"]["positions_wavelengths"] = [0, 0.5, 7, 23]
    profile = type(PAPER)(**keys).changed(processing={"min_range_m": 3})
    (report,) = sense(profile, [heard(profile, load_scene("lab").changed(seed=seed))])
    (target,) = report.targets
    x, y = np.array([2, 4]) + np.array([0.4, 1.3]) * profile.interval_s / 2
    assert target.aoa_deg == pytest.approx(np.degrees(np.arctan2(y, x)) - 45, abs=0.05)
    assert target.range_m == pytest.approx(np.hypot(x, y), rel=0.02)
