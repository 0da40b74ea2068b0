"""One interval every so often: from a stream, a file, the emulator and the radios."""

import json

import numpy as np
import pytest
from helpers import (
    LAB,
    ROOM,
    SMALL,
    THREE,
    assert_finds,
    assert_walker,
    cli,
    cli_reports,
    heard,
    saved,
    sense,
)
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm import AfdmError, load_profile, load_scene
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.dsp.stream import Gap
from gr_afdm.radio.station import Station
from gr_afdm.receiver.schedule import scheduled

FRAME = 4 * 576  # samples of SMALL, at 20.48 MS/s


def every(profile, frames, **more):
    return profile.changed(processing={"report_every_s": frames * profile.frame_s, **more})


def kept(profile, stream):
    """The samples that pass, each with its place in the stream as the gaps tell it."""
    at, places, values = 0, [], []
    for piece in scheduled(profile, stream):
        if not isinstance(piece, Gap):
            places += range(at, at + len(piece))
            values += piece.tolist()
        at += piece.lost if isinstance(piece, Gap) else len(piece)
    assert places == values
    return places


@given(st.integers(2, 7), st.lists(st.integers(0, 20 * FRAME), max_size=6))
def test_the_bursts_do_not_depend_on_how_the_stream_is_cut(frames, cuts):
    profile, stream = every(SMALL, frames), np.split(np.arange(20 * FRAME), sorted(cuts))
    wanted = [n for n in range(20 * FRAME) if n % (frames * FRAME) < FRAME]
    assert kept(profile, stream) == wanted
    assert kept(profile, scheduled(profile, stream)) == wanted


def test_a_torn_burst_is_taken_again_from_the_next_frame():
    stream = [np.arange(100), Gap(50), np.arange(150, 8 * FRAME)]
    later = [*range(FRAME, 2 * FRAME), *range(6 * FRAME, 7 * FRAME)]
    assert kept(every(SMALL, 5), stream) == [*range(100), *later]


def test_a_period_without_a_pause_is_refused():
    with pytest.raises(AfdmError, match=r"report_every_s leaves no pause.*0\.000225"):
        every(SMALL, 1.2)


@pytest.mark.parametrize("frames", [48, 4])  # the frames to spare would hold two more of 4
def test_a_free_running_stream_gives_one_report_a_period(frames, caplog):
    profile = every(LAB, 100, frames_per_estimate=frames)
    scene = ROOM.changed(faults={"clock_ppm": 20, "start_sample": 1234})
    whole = [heard(LAB, scene, 6)[: 280 * LAB.frame_samples]]
    for stream in (whole, emulate(profile, scene, frames_to_send(profile, scene, 3))):
        reports = sense(profile, stream)
        assert [r.time_s / LAB.frame_s for r in reports] == pytest.approx([5, 105, 205], abs=5)
        assert {(r.flags, r.sync.lost_intervals) for r in reports} == {(None, 0)}
        if frames == 48:
            for report in reports:
                assert_walker(report)
    assert not caplog.records


def captures(stem):
    listed = json.loads(stem.with_suffix(".sigmf-meta").read_text())["captures"]
    return [(c["core:sample_start"], c["core:global_index"], "afdm:planned" in c) for c in listed]


def test_every_command_honours_the_period(tmp_path):
    profile = ["--profile", saved(every(SMALL, 40), tmp_path / "p.toml")]
    scene = saved(THREE, tmp_path / "s.toml")
    bursts = [(n * FRAME, n * 40 * FRAME, n > 0) for n in range(3)]
    cli("transmit", *profile, "--frames", 3, "--out", tmp_path / "sent")
    cli("record", *profile, "--emulate", scene, "--seconds", 0.013, "--out", tmp_path / "heard")
    assert captures(tmp_path / "sent") == captures(tmp_path / "heard") == bursts
    for arguments in (
        ["estimate", tmp_path / "heard"],
        ["simulate", *profile, "--scene", scene, "--reports", 3],
        ["run", *profile, "--emulate", scene, "--reports", 3],
    ):
        reports = cli_reports(*arguments)
        assert [r.time_s for r in reports] == pytest.approx([0, 0.0045, 0.009])
        for report in reports:
            assert_finds(report.targets, THREE.path)


@pytest.mark.parametrize("name", ["b210-2x2", "pluto-2x2"])
def test_a_radio_delivers_whole_bursts(name):
    every_s = 0.03 if name == "b210-2x2" else 0.8  # a Pluto's pauses pass on the host's clock
    profile = load_profile(name).changed(
        processing={"frames_per_estimate": 32, "report_every_s": every_s}
    )
    with Station(profile, load_scene("bench")) as station:
        station.addresses = {"tx": "", "rx": ""}
        station.transmit()
        stream = list(station.receive(profile.samples_for(2)))
    assert sum(len(piece) for piece in stream if not isinstance(piece, Gap)) == 2 * 44 * (
        profile.frame_samples
    )
    first, second = sense(profile, stream)
    assert second.time_s - first.time_s > 0.95 * every_s
    assert name == "pluto-2x2" or second.time_s - first.time_s < 1.05 * every_s
