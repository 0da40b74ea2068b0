import math

import numpy as np
import pytest
from helpers import LAB, PAPER, SMALL, THREE, C, heard, path, scatter
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm import AfdmError, Scene
from gr_afdm.channel.channel import Channel
from gr_afdm.channel.emulator import Emulator
from gr_afdm.waveform.frame import pilot_frame

FAULTS = {
    "clock_ppm": 20,
    "phase_noise_hz": 50,
    "start_sample": -300,
    "bits": 10,
    "lost": [[900, 70]],
}


def through(profile, scene, sent, cuts=()):
    emulator = Emulator(Channel(profile, scene))
    pieces = [out for piece in np.split(sent, cuts, axis=1) for out in emulator.push(piece)]
    return np.concatenate([*pieces, *emulator.finish()])


def tone(profile, hz, count=20_000):
    sent = np.zeros((profile.tx.elements, count), np.complex64)
    sent[0] = np.exp(2j * np.pi * hz * np.arange(count) / profile.waveform.sample_rate_hz)
    return sent


@given(st.lists(st.integers(0, 9216), max_size=8))
def test_output_does_not_depend_on_how_the_stream_is_cut(cuts):
    sent, scene = np.tile(pilot_frame(SMALL), 4), THREE.changed(faults=FAULTS)
    assert np.array_equal(through(SMALL, scene, sent, sorted(cuts)), through(SMALL, scene, sent))


def test_a_target_by_position_matches_element_by_element_geometry():
    profile = PAPER.changed(
        tx={"position_m": [-9, 1], "facing_deg": 90}, rx={"elements": 101, "position_m": [0, 0]}
    )
    # Facing +y, positive angles and so higher indices lie toward -x: the mirror image of `scatter`.
    sent = pilot_frame(profile)
    wanted = scatter(profile, sent, (-1, 2), (0, 0), (9, 1))
    got = through(profile, Scene(target=[{"position_m": [1, 2]}]), sent)
    assert np.abs(got - wanted).max() < 2e-3


def test_delay_is_fractional_and_doppler_runs_on_across_frames():
    scene = Scene(path=[path(0, 0, 333.3, 7777, phase_deg=0)])
    time_s = np.arange(20_000) / SMALL.waveform.sample_rate_hz
    wanted = np.exp(2j * np.pi * (3e6 * (time_s - 333.3e-9) + 7777 * time_s))
    got = through(SMALL, scene, tone(SMALL, 3e6))
    assert np.abs(got[:, 5] - wanted)[300:-300].max() < 1e-3


def test_noise_is_seeded_and_at_the_stated_snr():
    noise = heard(SMALL, Scene(snr_db=7), 4)
    sent_power = (np.abs(pilot_frame(SMALL)) ** 2).sum(axis=0).mean()
    assert np.mean(np.abs(noise) ** 2) / 2 == pytest.approx(sent_power / 10**0.7, rel=0.02)
    assert np.array_equal(noise, heard(SMALL, Scene(snr_db=7), 4))
    assert not np.array_equal(noise, heard(SMALL, Scene(snr_db=7, seed=1), 4))


def test_a_fast_receiver_hears_a_lower_carrier_and_a_slower_signal():
    faults = {"clock_ppm": 10, "sample_clock_ppm": 40}
    scene = Scene(path=[path(0, 0, 0, phase_deg=0)], faults=faults)
    got = through(LAB, scene, tone(LAB, 4e6))[:, 0]
    time_s = np.arange(len(got)) / (20e6 * (1 + 40e-6))
    assert np.abs(got - np.exp(2j * np.pi * (4e6 - 58e3) * time_s))[300:-300].max() < 2e-3


def test_phase_noise_has_its_linewidth():
    scene = Scene(path=[path(0, 0, 0)], faults={"phase_noise_hz": 1000})
    phase = np.unwrap(np.angle(through(LAB, scene, tone(LAB, 0, 200_000))[300:-300:100, 0]))
    assert np.diff(phase).var() == pytest.approx(2 * np.pi * 1000 * 100 / 20e6, rel=0.1)


def test_iq_imbalance_and_dc_offset_give_their_closed_form_spurs():
    faults = {"iq_gain_db": 0.5, "iq_phase_deg": 3, "dc_offset_db": -20}
    got = through(LAB, Scene(path=[path(0, 0, 0)], faults=faults), tone(LAB, 1e6))[1000:11_000, 0]
    spectrum = np.abs(np.fft.fft(got)) / len(got)
    skew = 10 ** (0.5 / 20) * np.exp(1j * np.radians(3))
    assert spectrum[-500] / spectrum[500] == pytest.approx(abs((1 - skew) / (1 + skew)), rel=0.01)
    assert spectrum[0] == pytest.approx(
        0.1 * np.linalg.norm(pilot_frame(LAB)) / np.sqrt(3200), rel=0.01
    )


def test_start_offset_quantisation_and_lost_samples():
    quiet = THREE.changed(snr_db=None)
    clean = heard(SMALL, quiet, 2)
    late = heard(SMALL, quiet.changed(faults={"start_sample": 100, "lost": [[50, 20]]}), 2)
    assert np.abs(late[:1000] - np.delete(clean[100:], range(50, 70), axis=0)[:1000]).max() < 2e-3
    codes = heard(SMALL, quiet.changed(faults={"bits": 3, "headroom_db": 0})).real * 4
    assert set(codes.ravel()) == set(range(-4, 4))


def test_a_moving_target_changes_its_doppler_as_geometry_says():
    scene = Scene(target=[{"position_m": [3, 4], "velocity_mps": [0, -2]}])
    now, later = scene.paths_at(LAB, 0)[0], scene.paths_at(LAB, 1)[0]
    assert now.delay_s == pytest.approx(10 / C)
    assert now.doppler_hz == pytest.approx(2 * 2 * 0.8 * 5.8e9 / C)
    assert later.range_m == pytest.approx(np.hypot(3, 2))


def test_a_path_later_than_the_prefix_is_named():
    with pytest.raises(AfdmError, match=r"path\[2\] has delay_s .*prefix"):
        Channel(SMALL, Scene(path=[path(0, 0, 10), path(0, 0, 1300)]))


def test_headroom_clips_without_bits():
    scene = Scene(snr_db=-20, path=[path(0, 0, 10)], faults={"headroom_db": 0})
    parts = np.abs(heard(SMALL, scene).real)
    assert parts.max() == 1
    assert np.mean(parts > 0.9999) == pytest.approx(math.erfc(1), rel=0.05)  # Gaussian, σ² = 1/2
