import json

import numpy as np
import pytest
from helpers import DIRECT, LAB, ROOM, SMALL, assert_walker, heard, path, sense

from gr_afdm import AfdmError, Scene, load_calibration, load_profile
from gr_afdm.calibration.reference import calibrate_snapshot
from gr_afdm.channel.channel import Channel
from gr_afdm.channel.emulator import Emulator
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.pipeline.jobs import known_path
from gr_afdm.waveform.frame import pilot_frame

ERRORS = {"element_gain_db": 2, "element_phase_deg": 180, "element_delay_s": 15e-9, "clock_ppm": 4}
ECHOES = [path(40, -32, 55, gain_db=-10), path(-48, 40, 130, gain_db=-14)]


def calibrated(profile, samples, aoa=-10, aod=8, range_m=6):
    return calibrate_snapshot(
        profile, Pipeline(profile).snapshot([samples]), known_path(aoa, aod, range_m)
    )


def warped(samples, gains, delays_ns):
    """Return [sample, channel] through elements with these responses."""
    ramps = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(len(samples), 1 / 20e6), delays_ns * 1e-9))
    return np.fft.ifft(np.fft.fft(samples, axis=0) * ramps * gains, axis=0).astype(np.complex64)


@pytest.mark.parametrize(("elements", "range_m"), [(4, 6), (4, None), (16, 1.0)])
def test_responses_are_recovered_under_weaker_echoes(elements, range_m):
    profile, rng = LAB.changed(rx={"elements": elements}), np.random.default_rng(elements)
    truth = [rng.uniform([-2, -180, -20], [2, 180, 20], (count, 3)).T for count in (4, elements)]
    gains = [10 ** (db / 20) * np.exp(1j * np.radians(degrees)) for db, degrees, _ in truth]
    sent = warped(np.tile(pilot_frame(profile), 51).T, gains[0], truth[0][2])
    emulator = Emulator(
        Channel(profile, Scene(snr_db=20, path=[DIRECT | {"range_m": range_m}, *ECHOES]))
    )
    samples = warped(
        np.concatenate(list(emulator.push(sent.T)) + list(emulator.finish())), gains[1], truth[1][2]
    )
    result = calibrated(profile, samples, range_m=range_m)
    for found, wanted, (_, _, delays) in zip((result.tx, result.rx), gains, truth, strict=True):
        ratio = (
            np.array([10 ** (e.gain_db / 20) * np.exp(1j * np.radians(e.phase_deg)) for e in found])
            / wanted
        )
        np.testing.assert_allclose(ratio / ratio.mean(), 1, atol=0.01)
        np.testing.assert_allclose(
            [e.delay_s * 1e9 for e in found], delays - delays.mean(), atol=0.5
        )
    assert result.residual_db < -35


@pytest.fixture(scope="module")
def cable():
    return calibrated(
        LAB, heard(LAB, Scene(snr_db=20, path=[path(0, 0, 5)], faults=ERRORS)), 0, 0, None
    )


def test_a_cable_calibration_saved_and_loaded_makes_the_angles_right(cable, tmp_path, caplog):
    cable.save(tmp_path / "c.json")
    stored = json.loads((tmp_path / "c.json").read_text())
    assert (stored["version"], stored["settings"]["carrier_hz"], stored["date"][:2]) == (
        2,
        5.8e9,
        "20",
    )
    samples = heard(LAB, ROOM.changed(faults=ERRORS))
    assert_walker(sense(LAB, [samples], load_calibration(tmp_path / "c.json"))[0])
    assert not caplog.text
    sense(LAB, [samples])
    assert "Calibrate the arrays" in caplog.text
    with pytest.raises(AfdmError, match="exists"):
        cable.save(tmp_path / "c.json")


def test_a_shared_clock_array_calibrates_too():
    faults = ERRORS | {"clock_ppm": 0}
    result = calibrated(SMALL, heard(SMALL, Scene(snr_db=20, path=[DIRECT], faults=faults), 4))
    scene = Scene(snr_db=20, path=[path(33, -21, 400, 5000)], faults=faults)
    (target,) = sense(SMALL, [heard(SMALL, scene)], result)[0].targets
    assert (target.aoa_deg, target.aod_deg) == pytest.approx((33, -21), abs=0.2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"waveform": {"carrier_hz": 2.4e9}}, "carrier_hz 5.8e.09, not 2.4e.09"),
        ({"rx": {"elements": 2}}, "4 rx elements"),
        ({"tx": {"spacing_wavelengths": 0.6}}, "tx_positions"),
    ],
)
def test_another_carrier_or_array_is_an_error(cable, change, words):
    with pytest.raises(AfdmError, match=words):
        cable.weights(LAB.changed(**change))


@pytest.mark.parametrize(
    ("scene", "words"),
    [
        (Scene(snr_db=20, path=[DIRECT, path(35, -30, 200, gain_db=-2)]), "an echo is only"),
        (Scene(snr_db=20, path=[DIRECT], faults={"bits": 12, "headroom_db": -2}), "clipping"),
        (Scene(snr_db=-15, path=[DIRECT]), "too weak"),
    ],
)
def test_a_poor_reference_is_refused_with_the_reason(scene, words):
    with pytest.raises(AfdmError, match=words):
        calibrated(SMALL, heard(SMALL, scene))


def test_a_dead_channel_or_drifting_phases_are_refused():
    samples = heard(LAB, Scene(snr_db=25, path=[DIRECT]), 3)
    with pytest.raises(AfdmError, match=r"receive channel 1 is dead"):
        calibrated(LAB, samples * np.array([1, 0.01, 1, 1], np.float32))
    samples[:, 3] *= np.exp(1j * np.linspace(0, 1.5, len(samples))).astype(np.complex64)
    with pytest.raises(AfdmError, match="phases move"):
        calibrated(LAB, samples)


def test_a_stale_calibration_is_noticed_and_corrected_from_the_direct_path(caplog):
    profile = LAB.changed(direct_path={"aoa_deg": -10, "aod_deg": 8, "range_m": 6})
    samples = heard(profile, ROOM)
    assert sense(profile, [samples])[0].calibration_error_deg < 1
    assert not caplog.text
    restarted = samples * np.exp(1j * np.radians([30, -30, -30, 30])).astype(np.complex64)
    assert sense(profile, [restarted])[0].calibration_error_deg == pytest.approx(30, abs=1)
    assert "--correct" in caplog.text
    assert_walker(sense(profile, [restarted], correct=True)[0])
    assert "30° off the direct path, and are corrected" in caplog.text
    with pytest.raises(AfdmError, match=r"\[direct_path\]"):
        sense(LAB, [samples], correct=True)


@pytest.mark.parametrize("wall_db", [-6, -12])
def test_two_elements_are_calibrated_under_a_wall_that_could_pass_for_their_errors(wall_db):
    profile = LAB.changed(tx={"elements": 2}, rx={"elements": 2})
    wall = path(42, -38, 47, gain_db=wall_db)
    for seed in range(3):
        scene = Scene(snr_db=25, seed=seed, path=[path(-8, 12, 16.7, range_m=5), wall])
        result = calibrated(profile, heard(profile, scene), -8, 12, 5)
        assert [e.phase_deg for e in result.tx + result.rx] == pytest.approx([0] * 4, abs=0.3)


def test_two_elements_are_seldom_spoiled_by_one_echo_at_another_delay():
    profile = load_profile("b210-2x2").changed(processing={"frames_per_estimate": 16})
    echoes, stated = (
        np.random.default_rng(0).uniform([-60, -60, 60, -18], [60, 60, 150, -7], (12, 4)),
        [],
    )
    for *place, gain_db in echoes:
        scene = Scene(snr_db=25, path=[path(0, 0, 17, range_m=5), path(*place, gain_db=gain_db)])
        snapshot = Pipeline(profile).snapshot([heard(profile, scene)])
        stated.append(calibrate_snapshot(profile, snapshot, known_path(0, 0, 5)).phase_std_deg)
    assert np.mean(np.array(stated) < 2) > 2 / 3  # some echoes pass for errors of the elements
