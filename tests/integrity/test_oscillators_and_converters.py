"""Faults of oscillators, amplifiers and number formats: each is borne or flagged, and named."""

import re

import numpy as np
import pytest
from helpers import heard
from scipy import signal
from spoiling import LAB, WALKING, is_right, named, run, sound

from gr_afdm import Scene
from gr_afdm.dsp.arrays import complex_noise
from gr_afdm.errors import collected_warnings
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.observation import Observation

RATE_HZ = LAB.waveform.sample_rate_hz


def seconds(samples):
    return np.arange(len(samples)) / RATE_HZ


def borne(samples, pattern, least=4):
    reports, said = run(LAB, samples)
    assert re.search(pattern, said), said
    assert len(reports) >= least
    assert all(is_right(report, sound("lab")[2]) and not report.flags for report in reports)


@pytest.mark.parametrize(("channels", "hz", "words"), [([2, 3], 3, "2, 3"), ([1], -7, "1")])
def test_channels_that_drift_are_held_to_the_static_scene(channels, hz, words):
    samples = sound("lab")[1].copy()
    samples[:, channels] *= np.exp(2j * np.pi * hz * seconds(samples))[:, None]
    borne(samples, f"channels? {words} .*drifting")


@pytest.mark.parametrize("seed", range(12))
def test_channels_that_jitter_are_held_to_the_static_scene(seed):
    samples = sound("lab")[1].copy()
    steps = np.random.default_rng(seed).standard_normal(len(samples))
    phases = signal.lfilter(*signal.butter(1, 60, fs=RATE_HZ), steps)
    samples[:, 2:] *= np.exp(1j * np.radians(2) * phases / phases.std())[:, None]
    borne(samples, "channels 2, 3 .*jittering")


@pytest.mark.parametrize("level", [0.02, 0.05, 0.1])
def test_a_channel_that_hears_only_noise_is_dead_and_not_drifting(level):
    samples = sound("lab")[1].copy()
    samples[:, 2] = level * samples.std() * complex_noise(np.random.default_rng(0), len(samples))
    reports, said = run(LAB, samples)
    assert "drifting" not in said
    assert all("dead_channel" in report.flags for report in reports)


@pytest.mark.parametrize("linewidth_hz", [2, 10])
def test_phase_noise_and_a_change_of_the_static_scene_are_no_fault(linewidth_hz):
    scene = WALKING.changed(snr_db=30, faults={"phase_noise_hz": linewidth_hz})
    before = heard(LAB, scene, 5)
    echo = {"position_m": [4, 2], "gain_db": -14}
    after = heard(LAB, scene.changed(target=[scene.target[0], echo]), 5)
    share = np.clip(np.linspace(-1, 2, len(before)), 0, 1)[:, None]
    reports, said = run(LAB, before + share * (after - before))
    assert ({report.flags for report in reports}, said) == ({None}, "")


@pytest.mark.parametrize("velocity_mps", [[3, 0], [3, 1], [0.5, 2]])
def test_a_lone_mover_that_crosses_the_beams_is_no_drifting_oscillator(velocity_mps):
    profile = LAB.changed(processing={"sync": "shared_clock"})
    scene = Scene(snr_db=30, target=[{"position_m": [1, 3], "velocity_mps": velocity_mps}])
    reports, said = run(profile, heard(profile, scene, 2))
    assert "drifting" not in said
    assert [report.flags for report in reports] == [None, None]


@pytest.mark.parametrize(("hz", "when"), [(150, 0.4), (-400, 0.6), (3000, 0.35)])
def test_a_step_in_the_carrier_is_followed(hz, when):
    samples = sound("lab")[1]
    since = np.maximum(seconds(samples) - when * len(samples) / RATE_HZ, 0)
    borne(samples * np.exp(2j * np.pi * hz * since)[:, None], "carrier.*step", least=3)


@pytest.mark.parametrize("decibels", [0.7, 2])
def test_compression(decibels):
    samples = sound("lab")[1]
    relative = np.abs(samples) ** 2 / np.mean(np.abs(samples) ** 2)
    reports, said = run(LAB, samples / np.sqrt(1 + (10 ** (decibels / 10) - 1) * relative))
    assert "compressing" in said
    assert all(report.flags or is_right(report, sound("lab")[2]) for report in reports)


@pytest.mark.parametrize(("name", "original", "copy"), [("2x2", 0, 1), ("lab", 3, 1)])
def test_a_channel_that_copies_another(name, original, copy):
    samples = sound(name)[1].copy()
    samples[:, copy] = samples[:, original]
    named(name, samples, "copied_channel", "channels [01] and [13]")


def test_integers_that_wrap():
    parts = np.ascontiguousarray(sound("lab")[1], "c8").view("f4")
    wrapped = np.round(parts / np.quantile(np.abs(parts), 0.99) * 2**15).astype(int).astype("i2")
    named("lab", (wrapped / np.float32(2**15)).view("c8"), "clipping", "wrap")


def test_twelve_bits_whose_sign_was_not_extended():
    parts = np.ascontiguousarray(sound("lab")[1], "c8").view("f4")
    unsigned = np.round(parts / np.abs(parts).max() * 1500) % 2**12 / 2**15
    named("lab", unsigned.view("c8"), "datatype", "sign")


def test_q_that_lags_i():
    samples = sound("lab")[1]
    named("lab", samples.real + 1j * np.roll(samples.imag, 1, axis=0), "iq_imbalance", "I/Q|Q")


def test_a_gain_control_that_pumps_all_channels():
    samples = sound("lab")[1].copy()
    samples[round(0.37 * len(samples)) : round(0.42 * len(samples))] *= 0.6
    borne(samples, "AGC", least=3)


def test_a_connector_that_crackles():
    samples = sound("lab")[1].copy()
    samples[round(0.4 * len(samples)) :][:5000, 2] *= 0.1
    borne(samples, r"channel 2\b", least=3)


@pytest.mark.parametrize("antenna", [0, 2])
def test_a_transmit_antenna_that_is_a_sample_late(antenna):
    profile, samples, _ = sound("lab")
    back_end = Pipeline(profile).back_end()
    header, observed, _ = next(Pipeline(profile).intervals([samples.astype("c8")]))
    spectra = observed.spectra().copy()
    spectra[:, antenna] *= np.exp(-2j * np.pi * np.fft.fftfreq(spectra.shape[-1]))
    with collected_warnings() as said:
        report = back_end.report(header, Observation(observed.wave, spectra, "spectra"))
    assert report.flags == ("skew",)
    assert re.search(f"antenna {antenna} ", " ".join(said))
