"""What both methods must do."""

import numpy as np
import pytest
from helpers import (
    PAPER,
    SMALL,
    THREE,
    C,
    assert_finds,
    heard,
    nearest,
    path,
    scatter,
    sense,
    tensor,
)

from gr_afdm import (
    AfdmError,
    Scene,
    cramer_rao_bound,
    load_scene,
    make_estimator,
)
from gr_afdm.estimation.cpd.decomposition import decompose, full_svd, truncated_svd
from gr_afdm.waveform.frame import pilot_frame

both = pytest.mark.parametrize("method", ["ml", "cpd"])


@both
@pytest.mark.parametrize(("point", "velocity"), [((3, 6), (0, -20)), ((-4, 9), (10, 25))])
def test_every_sign_from_plain_geometry(method, point, velocity):
    tx = np.array([-30.0, -20.0]) if point[0] > 0 else np.array([25.0, -20.0])
    samples = scatter(PAPER, pilot_frame(PAPER), point, velocity, tx)
    (target,) = sense(PAPER, [samples], method=method)[0].targets
    out, back = point - tx, np.array(point, float)
    growth = (out / np.hypot(*out) + back / np.hypot(*back)) @ velocity
    # The paper's Fresnel form leaves out a cubic term, which reads as 0.3 (D/2d)² sinθ cosθ of AoA.
    fresnel = 0.3 * (0.25 / np.hypot(*back)) ** 2 * back.prod() / (back @ back) * (method == "cpd")
    wanted = np.degrees(np.arctan2(*back) - fresnel)
    assert target.aoa_deg == pytest.approx(wanted, abs=0.001)
    assert target.aod_deg == pytest.approx(np.degrees(np.arctan2(*out)), abs=0.02)
    assert target.range_m == pytest.approx(np.hypot(*back), rel=0.002)
    assert target.path_length_m == pytest.approx(np.hypot(*out) + np.hypot(*back), abs=0.05)
    assert target.delay_s * C == pytest.approx(target.path_length_m)
    assert target.doppler_hz == pytest.approx(-growth * 60e9 / C, abs=2)
    assert target.path_rate_mps == pytest.approx(growth, abs=0.1)
    assert target.near_field


@pytest.mark.parametrize(
    ("method", "limits"),
    [("ml", (1e-5, 0.002, 0.2, 1e-3)), ("cpd", (0.01, 0.05, 20, 0.1))],
)
def test_the_papers_scene_is_recovered_without_noise(method, limits):
    scene = load_scene("paper").changed(snr_db=None)
    targets = make_estimator(PAPER, method).estimate(tensor(PAPER, scene))
    assert_finds(targets, scene.path, *limits)
    for truth in scene.path:
        assert nearest(targets, truth.aoa_deg).range_m == pytest.approx(truth.range_m, rel=0.005)


@both
@pytest.mark.parametrize(
    ("elements", "spacing", "antennas"), [(4, 0.5, 4), (5, 0.5, 3), (64, 0.5, 2), (33, 0.25, 8)]
)
def test_even_and_odd_arrays_at_either_spacing(method, elements, spacing, antennas):
    profile = PAPER.changed(
        rx={"elements": elements, "spacing_wavelengths": spacing}, tx={"elements": antennas}
    )
    scene = THREE.changed(snr_db=25)
    assert_finds(make_estimator(profile, method).estimate(tensor(profile, scene)), scene.path)


@both
def test_an_odd_symbol_whose_prefix_is_not_cyclic(method):
    profile = SMALL.changed(waveform={"subcarriers": 63, "c1": 0.0371, "slot": 96})
    scene = THREE.changed(snr_db=30)
    assert_finds(
        make_estimator(profile, method).estimate(tensor(profile, scene)), scene.path, hz=1500
    )


@both
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_results_do_not_depend_on_the_scale(method, scale):
    estimator, data = make_estimator(SMALL, method), tensor(SMALL, THREE)
    plain, scaled = estimator.estimate(data), estimator.estimate(data * np.float32(scale))
    assert_finds(scaled, [vars(t) for t in plain], deg=1e-3, ns=0.01, hz=1, aod_deg=0.01)
    assert scaled[0].snr_db == pytest.approx(plain[0].snr_db, abs=0.01)


@both
@pytest.mark.parametrize("count", [1, 5])
def test_a_given_count_is_the_count_reported(method, count):
    assert len(make_estimator(SMALL, method, count).estimate(tensor(SMALL, THREE))) == count


@both
def test_nothing_is_found_in_noise_or_in_zeros(method):
    estimator, noise = make_estimator(SMALL, method), tensor(SMALL, Scene(snr_db=0))
    assert estimator.estimate(noise) == []
    assert estimator.estimate(0 * noise) == []


@both
def test_doppler_across_frames_is_resolved_past_the_frame_rate(method):
    profile = SMALL.changed(processing={"frames_per_estimate": 16})
    assert max(abs(p.doppler_hz) for p in THREE.path) > 1.5 / profile.frame_s
    (report,) = sense(profile, [heard(profile, THREE)], method=method)
    assert_finds(report.targets, THREE.path, hz=5, aod_deg=0.2)


@both
def test_a_doppler_of_several_subcarriers(method):
    scene = Scene(snr_db=10, path=[path(10, 20, 300, 130_000), path(-30, 0, 700, -5000)])
    assert_finds(make_estimator(SMALL, method).estimate(tensor(SMALL, scene)), scene.path)


@both
def test_a_tensor_of_another_shape_or_with_nan_is_refused(method):
    estimator, data = make_estimator(SMALL, method), tensor(SMALL, THREE)
    with pytest.raises(AfdmError, match=r"shape \(4, 256, 16\)"):
        estimator.estimate(data.T)
    data[3, 7, 1] = np.nan
    with pytest.raises(AfdmError, match="NaN"):
        estimator.estimate(data)


@pytest.mark.parametrize("svd", [truncated_svd, full_svd])
def test_the_decomposition_returns_the_factors_of_an_exact_tensor(svd):
    rng = np.random.default_rng(3)
    generators = np.exp(1j * np.array([0.3, 0.5, -2.0]))
    rx, symbol = (rng.normal(size=(n, 3)) + 1j * rng.normal(size=(n, 3)) for n in (40, 50))
    data = np.einsum("tq,rq,mq->trm", generators ** np.arange(6)[:, None], rx, symbol)
    found = decompose(data, 3, svd)
    for q in range(3):
        k = np.abs(found.generators - generators[q]).argmin()
        assert found.generators[k] == pytest.approx(generators[q], abs=1e-6)
        product = np.outer(found.rx[:, k], found.delay_doppler[:, k])
        np.testing.assert_allclose(product, np.outer(rx[:, q], symbol[:, q]), atol=1e-5)


def test_a_users_own_estimator_is_loaded_from_a_file(tmp_path):
    (tmp_path / "mine.py").write_text(
        "class Mine:\n    def __init__(self, profile, targets): self.count = targets\n"
    )
    assert make_estimator(SMALL, f"{tmp_path}/mine.py:Mine", 2).count == 2
    with pytest.raises(AfdmError, match="Choose ml, cpd"):
        make_estimator(SMALL, "music")


def test_the_estimator_and_the_bound_take_shipped_names():
    scene = load_scene("paper")
    assert_finds(make_estimator("paper").estimate(tensor(PAPER, scene)), scene.path)
    assert cramer_rao_bound("paper", "paper") == cramer_rao_bound(PAPER, scene)


def test_a_spacing_typed_in_metres_is_warned_of(caplog):
    sense(SMALL.changed(tx={"spacing_wavelengths": 0.0025}), [heard(SMALL, THREE)])
    assert "If that is in metres, write 0.5" in caplog.text


def test_cpd_on_four_elements_states_no_deviation_under_the_bound():
    profile = SMALL.changed(rx={"elements": 4})
    scene = Scene(snr_db=10, path=[path(20, -25, 220, 12000)])
    (bound,), estimator = cramer_rao_bound(profile, scene), make_estimator(profile, "cpd", 1)
    for seed in range(20):
        (target,) = estimator.estimate(tensor(profile, scene.changed(seed=seed)))
        assert 0.9 < target.aoa_std_deg / bound.aoa_deg < 3
