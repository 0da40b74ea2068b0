"""Thresholds, deviations and flags where the model is not exact."""

import numpy as np
import pytest
from helpers import LAB, PAPER, SMALL, heard, nearest, path, sense, tensor

from gr_afdm import Scene, make_estimator
from gr_afdm.dsp.arrays import complex_noise

# Eight antennas in a laboratory, whose echoes have a third of the direct path's power.
EIGHT = LAB.changed(
    tx={"elements": 1},
    rx={"elements": 8},
    processing={"frames_per_estimate": 1, "sync": "shared_clock"},
)
LABORATORY = {"gain_db": -5, "delay_spread_s": 20e-9, "angle_spread_deg": 40}


def test_one_source_in_dense_multipath_is_one_target_with_honest_deviations():
    reports, sources = [], np.random.default_rng(0).uniform([-40, 3], [40, 6], (60, 2))
    for seed, (aoa_deg, range_m) in enumerate(sources):
        source = path(aoa_deg, 0, 200, range_m=range_m)
        scene = Scene(snr_db=30, seed=seed, path=[source], diffuse=LABORATORY)
        reports += sense(EIGHT, [heard(EIGHT, scene)])
    first = [report.targets[0] for report in reports]
    errors, stated = np.array([(t.aoa_deg, t.aoa_std_deg) for t in first]).T
    errors = np.abs(errors - sources[:, 0])
    wild = [
        bool(target.range_m) and abs(target.range_m - range_m) > 3 * target.range_std_m
        for target, range_m in zip(first, sources[:, 1], strict=True)
    ]
    assert np.median([len(report.targets) for report in reports]) <= 2
    assert np.mean(errors < 2 * stated) > 0.75
    assert np.median(stated) < 3 * np.median(errors) < 6
    assert np.mean(wild) <= 0.05
    assert np.mean([bool(report.flags) for report in reports]) <= 0.05


def test_rays_that_pass_for_one_curved_wave_seldom_get_a_range():
    """A long array resolves most of a tail's plane waves. Only their source is near.

    Two rays in one beam do look curved. Over 24 scenes 1% get a range, and 5% would by their
    deviations alone.
    """
    estimator, have_ranges = make_estimator(PAPER), []
    for seed in range(6):
        scene = Scene(snr_db=0, seed=seed, path=[path(20, 5, 200, range_m=8)], diffuse={})
        source, *rays = estimator.estimate(tensor(PAPER, scene))
        assert abs(source.range_m - 8) < 3 * source.range_std_m < 2
        assert len(rays) > 5
        have_ranges += [ray.range_m is not None for ray in rays]
    assert np.mean(have_ranges) < 0.025


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_target_at_another_delay_and_doppler_is_not_hidden_by_a_tail(seed):
    profile = SMALL.changed(processing={"frames_per_estimate": 8})
    strong = Scene(snr_db=10, seed=seed, path=[path(10, 5, 200)], diffuse=LABORATORY)
    weak = Scene(seed=seed, path=[path(-25, 30, 900, 3000, gain_db=-38)])
    targets = make_estimator(profile).estimate(tensor(profile, strong) + tensor(profile, weak))
    (found,) = (target for target in targets if target.delay_s > 700e-9)
    assert (found.aoa_deg, found.doppler_hz) == pytest.approx((-25, 3000), rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_arrays_own_errors_are_no_targets(seed):
    profile = PAPER.changed(rx={"elements": 86, "spacing_wavelengths": 0.5})
    faults = {"element_gain_db": 2, "element_phase_deg": 25}  # thrice `element_error_deg`
    paths = [path(0, 0, 300), path(7, 0, 300, gain_db=-2)]
    data = tensor(profile, Scene(snr_db=30, seed=seed, path=paths, faults=faults))
    targets = (estimator := make_estimator(profile)).estimate(data)
    assert len(targets) == 2
    for aoa_deg in (0, 7):
        found = nearest(targets, aoa_deg)
        assert abs(found.aoa_deg - aoa_deg) < 3.5 * found.aoa_std_deg < 0.2
    assert not estimator.flags


def test_an_array_that_is_not_calibrated_is_flagged(caplog):
    profile = PAPER.changed(rx={"elements": 64})
    scene = Scene(snr_db=20, path=[path(10, 5, 300)], faults={"element_phase_deg": 180})
    (report,) = sense(profile, [heard(profile, scene)])
    assert "unexplained" in report.flags
    assert "Calibrate" in caplog.text


@pytest.mark.parametrize("slots", [1, 2, 3])
def test_a_stream_that_begins_inside_a_frame_is_flagged(slots):
    samples = heard(SMALL, Scene(snr_db=10, path=[path(20, -22, 200)]), 2)
    (report,) = sense(SMALL, [samples[slots * SMALL.waveform.slot_samples :]])
    assert report.flags == ("slot_order",)


@pytest.mark.parametrize("aod_deg", [0, 30, -30, 14.48])
def test_angles_that_a_slip_would_not_change_are_not_flagged(aod_deg):
    (report,) = sense(SMALL, [heard(SMALL, Scene(snr_db=40, path=[path(20, aod_deg, 200)]))])
    assert not report.flags


@pytest.mark.parametrize("rate", [0.05, 0.5])
@pytest.mark.parametrize(("elements", "antennas", "frames"), [(16, 4, 1), (4, 2, 8)])
def test_noise_gives_between_a_third_of_the_false_alarm_rate_and_all_of_it(
    elements, antennas, frames, rate
):
    profile = SMALL.changed(
        rx={"elements": elements},
        tx={"elements": antennas},
        processing={"false_alarm_rate": rate, "frames_per_estimate": frames},
    )
    estimator, rng = make_estimator(profile), np.random.default_rng(0)
    shape = (frames,) * (frames > 1) + (elements, 256, antennas)
    count = sum(len(estimator.estimate(complex_noise(rng, *shape))) for _ in range(int(60 / rate)))
    assert 20 <= count <= 60


@pytest.mark.parametrize(("elements", "frames"), [(4, 256), (1, 1024)])
@pytest.mark.parametrize("snr_db", [20, 30, 40])
def test_a_point_over_many_frames_has_no_spread_and_its_own_doppler(elements, frames, snr_db):
    small = {"subcarriers": 64, "c1": "9/128", "slot": 80}
    profile = SMALL.changed(
        waveform=small,
        tx={"elements": elements},
        rx={"elements": elements},
        processing={"frames_per_estimate": frames},
    )
    each_db = snr_db - 10 * np.log10(elements**2 * frames * 64)
    scene = Scene(snr_db=each_db, path=[path(10, 0, 300, 913)])
    (target,) = sense(profile, [heard(profile, scene)])[0].targets
    assert target.doppler_spread_hz is None
    assert target.doppler_hz == pytest.approx(913, abs=0.2 / profile.interval_s)


@pytest.mark.parametrize("seed", range(4))
def test_a_weaker_echo_gets_its_main_lobe_where_no_values_are_quiet(seed):
    """With so long a prefix the noise is measured on what is left, which holds that echo."""
    short = {"subcarriers": 64, "c1": "9/128", "prefix": 16, "slot": 128}
    profile = SMALL.changed(
        waveform=short, rx={"elements": 4}, processing={"frames_per_estimate": 2}
    )
    paths = [path(-14, -33, 1180, 4000), path(29, 39, 460, -3700, gain_db=-10)]
    (report,) = sense(profile, [heard(profile, Scene(snr_db=15, seed=seed, path=paths))])
    assert sorted(t.delay_s * 1e9 for t in report.targets) == pytest.approx([460, 1180], abs=5)


def test_noise_that_is_louder_from_one_side_gives_no_more_false_alarms():
    """Undoing a coupling of -14 dB between neighbours colours it so."""
    processing = {"false_alarm_rate": 0.05, "frames_per_estimate": 8}
    estimator = make_estimator(SMALL.changed(rx={"elements": 4}, processing=processing))
    rng, undoing = (
        np.random.default_rng(0),
        np.linalg.inv(np.eye(4) + 0.2 * (np.eye(4, k=1) + np.eye(4, k=-1))),
    )
    noises = (
        np.einsum("rs,fsmt->frmt", undoing, complex_noise(rng, 8, 4, 256, 4)) for _ in range(300)
    )
    assert sum(len(estimator.estimate(noise)) for noise in noises) <= 15
