"""Each mishap is done here to sound samples, on any channel and at any moment."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    ROOM,
    SMALL,
    as_toml,
    assert_refused,
    cli,
    heard,
    path,
    sense,
    write_recording,
)
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import signal
from spoiling import (
    LAB,
    SETUPS,
    WALKING,
    assert_undone,
    few,
    is_right,
    named,
    run,
    sound,
)

from gr_afdm import Scene
from gr_afdm.dsp.stream import Gap
from gr_afdm.integrity.evidence import Evidence
from gr_afdm.integrity.wavefront import Wavefront
from gr_afdm.pipeline.chain import Pipeline


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("lab", [3, 2, 1, 0]),
        ("lab", [1, 0, 2, 3]),
        ("lab", [2, 3, 0, 1]),
        ("lab", [1, 3, 0, 2]),
        ("2x2", [1, 0]),
        ("1x8", list(range(8))[::-1]),
    ],
    ids=str,
)
def test_cables_in_the_wrong_order(name, order):
    samples = sound(name)[1][:, order]
    if mended := named(name, samples, None, "direct path.*order|inverted"):
        assert_undone(name, samples, mended)
    assert mended or order != [3, 2, 1, 0]


@pytest.mark.parametrize(
    ("name", "channels"), [("lab", [2]), ("lab", [1, 3]), ("lab", [0]), ("1x8", [5])], ids=str
)
def test_an_inverted_channel(name, channels):
    samples = sound(name)[1].copy()
    samples[:, channels] *= -1
    listed = ", ".join(map(str, channels))
    mended = named(name, samples, "inverted", f"direct path.*channels? {listed} had the opposite")
    if mended or channels != [0]:  # that one looks like a swap of cables too, so nothing is offered
        assert_undone(name, samples, mended)


def test_correcting_does_not_hide_a_reversal_but_mends_a_sign():
    profile, samples, clean = sound("lab")
    profile = profile.changed(direct_path={"aoa_deg": -45, "aod_deg": 45, "range_m": 6})
    reports, said = run(profile, samples[:, ::-1], correct=True)
    assert "opposite order" in said
    assert {report.flags for report in reports} == {("channel_order",)}
    late = np.arange(len(samples))[:, None] > len(samples) // 2
    reports, _ = run(profile, samples * np.where(late, [1, 1j, 1, 1], [1, 1, -1, 1]), correct=True)
    assert [reports[n].flags for n in (0, -1)] == [None, None]
    assert all(is_right(reports[n], clean) for n in (0, -1))


@pytest.mark.parametrize("aoa_deg", [-10, 15, 45])
def test_an_echo_that_leaves_with_the_direct_path_is_no_wiring_fault(aoa_deg):
    """A wall behind the receiver gives one, 4 dB down at the least."""
    profile = LAB.changed(processing={"frames_per_estimate": 8})
    for phase_deg in range(0, 360, 60):
        echo = path(aoa_deg, 45, 25, 0, gain_db=-4, phase_deg=phase_deg)
        scene = Scene(snr_db=25, path=[path(-45, 45, 20, 0), echo])
        assert run(profile, heard(profile, scene, 1))[1] == ""


@pytest.mark.parametrize("seen", [1, 4])
def test_a_verdict_outlasts_the_sight_of_the_direct_path_but_not_for_ever(seen):
    """Three equal paths hide it. One moment's view of an echo alone must not spoil a whole run."""
    profile = LAB.changed(processing={"frames_per_estimate": 8})
    paths = [path(-45, 45, 20), path(0, 0, 20), path(30, -30, 20)]
    astray, hidden = (
        next(Pipeline(profile).intervals([heard(profile, Scene(snr_db=25, path=some))]))
        for some in (paths[1:2], paths)
    )
    monitor, flags = Wavefront(profile, False, None), []
    for number, (header, observed, _) in enumerate([astray] * seen + [hidden] * 6):
        evidence = Evidence(replace(header, time_s=number), observed, observed.mean(), number)
        flags += [finding.flag for finding in monitor(evidence)] or [None]
    assert flags == ["direct_path"] * (2 * seen - 1) + [None] * (7 - seen)


def test_sites_that_are_placed_wrongly():
    profile, samples, _ = sound("lab")
    reports, said = run(profile.changed(rx={"facing_deg": 20}), samples)
    assert re.search("AoA near -4[3-7]°, but the profile puts it at -20°", said)
    assert {report.flags for report in reports} == {("direct_path",)}


@pytest.mark.parametrize("name", SETUPS)
@few
@given(st.data(), st.sampled_from([-3, -1, 1, 2]))
def test_channels_some_samples_apart(name, data, late):
    samples = sound(name)[1].copy()
    first = data.draw(st.integers(0, samples.shape[1] - 1))
    which = slice(first, first + data.draw(st.integers(1, samples.shape[1] // 2)))
    samples[:, which] = np.roll(samples[:, which], late, axis=0)
    if mended := named(name, samples, None, f"channel.* {abs(late)} samples? (late|early|of)"):
        reports, said = run(mended, samples)
        assert not any(report.flags for report in reports), said
    assert mended or samples.shape[1] > 16


@pytest.mark.parametrize("name", ["lab", "small"])
@few
@given(st.floats(0.3, 0.7), st.sampled_from([100, 640, 1020, 5003]))
def test_one_device_loses_samples(name, when, lost):
    samples = sound(name)[1].copy()
    at, half = int(when * len(samples)), samples.shape[1] // 2
    samples[at:, half:] = np.roll(samples[at:, half:], -lost, axis=0)
    named(name, samples, None, "channels.*(out of step|lost)")


@pytest.mark.parametrize("name", SETUPS)
@few
@given(st.data(), st.floats(0.27, 0.7), st.sampled_from([0.79, 1.5, -1, 1j, np.exp(-0.35j)]))
def test_a_step_in_one_channel(name, data, when, gain):
    profile, samples, _ = sound(name)
    samples, channel = samples.copy(), data.draw(st.integers(0, samples.shape[1] - 1))
    samples[int(when * len(samples)) :, channel] *= gain
    assume(profile.free_running or abs(gain - 1) > 0.4)  # less drowns in one frame's noise
    kind = "phase" if np.isclose(abs(gain), 1) else "gain"
    which = r"\d" if name == "2x2" and kind == "phase" else channel  # of two, either may have
    named(name, samples, f"{kind}_step", f"channel {which} is off.* in {kind}")
    assert run(profile, samples, fit_flagged=False)[0][0].flags is None


@pytest.mark.parametrize("frame", [1.5, 2.47, 2.5])
def test_a_sign_that_flips_in_the_middle_of_an_intervals_only_frame(frame):
    profile, samples, _ = sound("long")
    samples = samples.copy()
    samples[int(frame * profile.frame_samples) :, 1] *= -1
    named("long", samples, "phase_step", "channel 1 is off.* in phase")


def test_flags_end_when_the_gain_steps_back_or_all_channels_have_stepped():
    profile, samples, _ = sound("lab")
    at = np.arange(len(samples))[:, None] / profile.interval_samples
    for gains, expected in (
        (np.where((at > 1.3) & (at < 2.6), [1, 1, 0.7, 1], 1), [False, True, True, False]),
        (np.where(at > 1.5, 0.8, 1), [False, True, False, False]),
    ):
        reports, said = run(profile, samples * gains)
        assert [report.flags == ("gain_step",) for report in reports] == expected
        assert "AGC" in said


@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.parametrize("which", [slice(None), slice(1, 2), slice(0, None, 2)], ids=str)
def test_i_and_q_swapped(name, which):
    samples = sound(name)[1].copy()
    samples[:, which] = 1j * samples[:, which].conj()
    if mended := named(name, samples, "iq_swapped", "I and Q"):
        assert_undone(name, samples, mended)
    assert mended or samples.shape[1] > 16


@pytest.mark.parametrize("name", ["lab", "small"])
@few
@given(st.floats(0.3, 0.7), st.integers(200, 5000), st.booleans())
def test_a_gap_filled_with_zeros(name, when, count, on_all):
    samples = sound(name)[1].copy()
    samples[int(when * len(samples)) :][:count, : None if on_all else 1] = 0
    named(
        name, samples, None, f"{'all channels are' if on_all else 'channel 0 is'} filled with zeros"
    )


@pytest.mark.parametrize("name", ["lab", "2x2", "small", "long"])
@pytest.mark.parametrize(
    ("up", "down", "words"),
    [
        (999, 1000, r"-(9\d\d|10\d\d) ppm"),
        (25, 24, r"\+4.2%"),
        (5, 4, r"\+25.0%"),
        (2, 3, "-33.3%"),
    ],
)
def test_a_wrong_sample_rate(name, up, down, words):
    profile, samples, _ = sound(name)
    reports, said = run(profile, signal.resample_poly(samples[:400_000], up, down))
    assert re.search(f"sample rate is {words}", said), said
    assert all("sample_rate" in report.flags for report in reports)
    assert not profile.free_running or said.splitlines()[-1].startswith("Error")


@pytest.mark.parametrize("name", SETUPS)
@few
@given(
    st.integers(0, 10**6), st.sampled_from([None, -5.0, 10.0, 40.0]), st.sampled_from([None, 8, 12])
)
def test_sound_scenes_are_not_flagged(name, seed, snr_db, bits):
    profile, scene = SETUPS[name]
    if not profile.free_running:
        drawn = np.random.default_rng(seed).uniform(
            [-70, -70, 50, -1e4], [70, 70, 400, 1e4], (4, 4)
        )
        scene = Scene(path=[path(*row, gain_db=-2 * n) for n, row in enumerate(drawn)])
    scene = scene.changed(seed=seed, snr_db=snr_db, faults={"bits": bits, "element_phase_deg": 4})
    reports, said = run(profile, heard(profile, scene, 2 if profile.free_running else 8))
    assert {flag for report in reports for flag in report.flags or ()} <= {"leakage"}, said


def test_the_faults_that_are_warned_of_set_flags():
    profile, samples, _ = sound("lab")
    clipped = heard(profile, WALKING.changed(faults={"bits": 12, "headroom_db": 0}))
    assert "clipping" in sense(profile, [clipped])[0].flags
    assert "dead_channel" in sense(profile, [samples * np.float32([1, 1, 0.05, 1])])[0].flags
    surveyed = profile.changed(direct_path={"aoa_deg": -45, "aod_deg": 45, "range_m": 6})
    stale = samples * np.exp(0.25j * np.array([1, -1, -1, 1])).astype("c8")
    assert sense(surveyed, [stale])[0].flags == ("calibration",)
    small = sound("small")[1]
    assert "leakage" in sense(SMALL, [np.roll(small, 14, axis=0)])[0].flags
    reports = sense(SMALL, [small[:3000], Gap(), small[3000:]])
    assert (reports[0].flags, "out_of_step" in reports[-1].flags) == (None, True)


def test_flags_reach_the_table_and_the_csv(tmp_path):
    recording = write_recording(tmp_path / "rx", LAB, ROOM, 70)  # its direct path is elsewhere
    done = cli("estimate", recording, "--format", "csv")
    assert [row["flags"] for row in csv.DictReader(done.stdout.splitlines())] == ["direct_path"]
    assert done.stderr.count("Warning") == 1
    assert "FLAGGED: direct_path" in cli("estimate", recording).stdout
    (tmp_path / "p.toml").write_text(as_toml(LAB) + "wiring = {order = [0, 1, 1, 3]}")
    assert_refused(cli("estimate", recording, "--profile", tmp_path / "p.toml"), "wiring.order")
