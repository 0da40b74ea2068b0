"""Frames that are summed before their FFT, where the profile limits the Doppler."""

import numpy as np
import pytest
from graphs import Graph
from helpers import DIRECT, LAB, assert_walker, heard, path, sense, write_recording
from helpers import cli as command

import gr_afdm
from gr_afdm import AfdmError, Scene, blocks
from gr_afdm.dsp.arrays import energy
from gr_afdm.dsp.stream import SC16
from gr_afdm.pipeline.chain import Pipeline

EVERY = LAB.changed(processing={"frames_per_estimate": 256, "max_doppler_hz": 200})
SUMMED = EVERY.with_sums()
WALKER = path(22, -18, 50, 45, gain_db=-25)
SUM_RATE_HZ = 20e6 / (8 * 5 * 640)  # eight frames, of five slots of 640 samples


def room(*more, snr_db=25, wifi=(), **faults):
    paths = [DIRECT, path(40, -32, 60, gain_db=-10), WALKER, *more]
    return Scene(snr_db=snr_db, path=paths, wifi=wifi, faults={"start_sample": 700} | faults)


def reports(scene, count=1):
    made = sense(SUMMED, [heard(SUMMED, scene, count)])
    assert len(made) == count
    return made


def test_as_many_are_summed_as_the_limit_and_the_interval_allow():
    assert (SUMMED.tensor_frames, 1 / SUMMED.tensor_frame_s) == (32, pytest.approx(SUM_RATE_HZ))
    counts = [
        EVERY.changed(processing=keys).with_sums().summed
        for keys in (
            {"max_doppler_hz": 500},  # 6,250 frames a second give three sums a cycle with 4
            {"max_doppler_hz": None},
            {"frames_per_estimate": 96},
            {"frames_per_estimate": 257},
            {"sync": "shared_clock"},
            {"summed_frames": 2},
        )
    ]
    assert counts == [4, 1, 3, 1, 1, 2]
    assert EVERY.changed(waveform={"oversampling": 1}).with_sums().summed == 1
    with pytest.raises(AfdmError, match="summed_frames may be 1, 2, 4, 8 with"):
        EVERY.changed(processing={"summed_frames": 16})
    with pytest.raises(AfdmError, match=r"summed_frames needs .* max_doppler_hz"):
        LAB.changed(processing={"summed_frames": 2})


@pytest.mark.parametrize(("ppm", "as_integers"), [(3, True), (-45, False)])
def test_a_sum_is_the_mean_of_its_frames_however_the_clock_drifts(ppm, as_integers):
    samples = heard(EVERY, room(snr_db=50, clock_ppm=ppm, dc_offset_db=-20), 2)
    if as_integers:
        samples = np.rint(samples.view("f4") * 4000).astype("i2").view(SC16)
    every, summed = (
        list(Pipeline(profile).intervals(np.array_split(samples, 7)))[-1].observed.values
        for profile in (EVERY, SUMMED)
    )
    means = every.reshape(32, 8, *every.shape[1:]).mean(axis=1)
    # Each counts its delay and phase from the channels that it follows, so compare what moves.
    ramp = np.exp(1j * np.angle((summed.mean(axis=0) * means.mean(axis=0).conj()).sum(axis=(0, 1))))
    wanted, got = (values - values.mean(axis=0) for values in (means * ramp, summed))
    assert energy(got - wanted) < 2e-3 * energy(wanted)


@pytest.mark.parametrize("fast_hz", [260, -470, SUM_RATE_HZ + 45, -2 * SUM_RATE_HZ + 150, 3000])
def test_a_mover_over_the_limit_is_flagged_and_never_folded(fast_hz, caplog):
    (report,) = reports(room(path(-45, 35, 80, fast_hz, gain_db=-25), clock_ppm=4))
    assert report.flags == ("too_fast",)
    assert float(caplog.text.split("Doppler of ")[1].split()[0]) == pytest.approx(fast_hz, abs=13)
    others = [t for t in report.targets if abs(t.doppler_hz - fast_hz) > 1]
    assert_walker(gr_afdm.Report(time_s=0, targets=others), WALKER)


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_mover_over_the_limit_goes_unseen(seed):
    rng = np.random.default_rng(seed)
    fast_hz = rng.choice([-1, 1]) * (SUM_RATE_HZ + rng.uniform(-190, 190))
    fast = path(-45, 35, rng.uniform(30, 900), fast_hz, gain_db=rng.uniform(-65, -50))
    (report,) = reports(room(fast).changed(seed=seed))
    assert report.flags is None
    assert_walker(report, WALKER)


def test_with_every_frame_a_mover_over_the_limit_is_flagged_too():
    (report,) = sense(EVERY, [heard(EVERY, room(path(-45, 35, 80, 700, gain_db=-30)))])
    assert report.flags == ("too_fast",)
    assert sorted(t.doppler_hz for t in report.targets) == pytest.approx([45, 700], abs=1)


@pytest.mark.parametrize(("duty", "level_db"), [(0.1, -10), (0.5, 20)])
def test_bursts_are_left_out_of_the_sums(duty, level_db):
    for report in reports(room(wifi=[{"duty": duty, "level_db": level_db}], clock_ppm=-20), 2):
        assert report.interference > duty / 4
        assert report.flags is None
        assert_walker(report, WALKER)


def test_a_step_of_the_carrier_and_phase_noise_are_followed():
    samples = heard(SUMMED, room(phase_noise_hz=10), 2)
    after = np.maximum(np.arange(len(samples)) - 1.3 * SUMMED.interval_samples, 0)
    samples *= np.exp(2j * np.pi * 500 / 20e6 * after)[:, None]
    _, report = sense(SUMMED, [samples])
    assert report.sync.lost_intervals == 0
    assert_walker(report, WALKER)


def test_a_dead_first_channel_is_not_the_one_that_is_followed():
    samples = heard(SUMMED, room())
    samples[:, 0] = 0
    (report,) = sense(SUMMED, [samples])
    assert "dead_channel" in report.flags
    assert report.targets[0].doppler_hz == pytest.approx(45, abs=1)


def test_a_sample_that_is_no_number_is_refused_on_any_channel():
    for channel in (0, 3):
        samples = heard(SUMMED, room())
        samples[400_000:400_640, channel] = np.nan
        with pytest.raises(AfdmError, match="NaN"):
            sense(SUMMED, [samples])


def test_tensors_that_a_user_gets_hold_every_frame(tmp_path):
    class Counter:
        def __init__(self, profile, _):
            pass

        def estimate(self, tensor, clutter=None):
            self.flags = [str(len(tensor))]
            return []

    recording = write_recording(tmp_path / "walk", EVERY, room(), 260)
    assert len(next(gr_afdm.tensors(recording))) == 256
    assert next(gr_afdm.estimate(recording, method=Counter)).flags == ("256",)
    command("estimate", recording, "--save-tensor", tmp_path / "t.npz")
    assert np.load(tmp_path / "t.npz")["tensor"].shape[:2] == (1, 256)


def test_a_flowgraph_sums_if_its_profile_says_so(tmp_path):
    fast = path(-45, 35, 80, SUM_RATE_HZ - 100, gain_db=-25)
    recording = write_recording(tmp_path / "walk", EVERY, room(fast), 260)
    graph, made = Graph(), []
    graph.receive(blocks.RecordingSource(recording), Pipeline(SUMMED), made.append, samples=0)
    blocks.run(graph)
    (report,) = made
    assert (report.flags, report.fast_lines) == (("too_fast",), None)
    assert_walker(report, WALKER)
