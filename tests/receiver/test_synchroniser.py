import numpy as np
import pytest
from helpers import (
    DIRECT,
    LAB,
    ROOM,
    SMALL,
    THREE,
    WALKER,
    assert_finds,
    assert_walker,
    heard,
    path,
    sense,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from gr_afdm import AfdmError, Scene, load_profile, load_scene
from gr_afdm.dsp.stream import SC16, Gap
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.acquisition import Acquisition

INTERVAL = LAB.interval_samples


@pytest.fixture(scope="module")
def room():
    return heard(LAB, ROOM.changed(faults={"clock_ppm": 3}), 4)


@settings(max_examples=10)
@given(st.floats(-42, 42), st.floats(-42, 42), st.integers(-3000, 7000))
def test_lock_from_anywhere_with_two_independent_clocks(carrier_ppm, sample_ppm, start):
    faults = {"clock_ppm": carrier_ppm, "sample_clock_ppm": sample_ppm, "start_sample": start}
    reports = sense(LAB, [heard(LAB, ROOM.changed(faults=faults), 2)])
    assert len(reports) == 2
    for report in reports:
        assert_walker(report)
        assert report.sync.carrier_offset_hz == pytest.approx(-carrier_ppm * 5800, abs=15)
        assert report.sync.clock_offset_ppm == pytest.approx(sample_ppm, abs=0.3)
        assert report.sync.direct_snr_db == pytest.approx(15.2, abs=0.7)


def test_reports_do_not_depend_on_how_the_stream_is_cut(room):
    cuts = np.sort(np.random.default_rng(0).integers(len(room), size=150))
    for whole, cut in zip(sense(LAB, [room]), sense(LAB, np.split(room, cuts)), strict=True):
        assert_finds(cut.targets, [vars(whole.targets[0])], deg=1e-3, ns=0.01, hz=0.01)


@pytest.mark.parametrize("lost", [1, 7, 640, 1237, 3200, 50_000])
@pytest.mark.parametrize("where", [1.03, 1.5, 1.99])
def test_an_unannounced_loss_drops_its_interval_and_no_other(room, caplog, lost, where):
    at = int(where * INTERVAL)
    reports = sense(LAB, [np.delete(room, slice(at, at + lost), axis=0)])
    starts = np.array([report.time_s * 20e6 for report in reports])
    assert not np.any((starts + 640 < at) & (at < starts + INTERVAL - 640))
    assert len(reports) >= 2
    assert reports[-1].sync.lost_intervals == 1
    assert "Dropping the torn interval" in caplog.text
    for report in reports:
        assert_walker(report)


def test_an_announced_gap_drops_its_interval_even_if_the_samples_look_whole(room, caplog):
    at = int(1.5 * INTERVAL)
    reports = sense(LAB, [room[:at], Gap(1_000_000), room[at:]])
    assert [round(r.time_s * 20e6 / INTERVAL, 1) for r in reports] == [0, 8, 9]
    assert "samples were lost" in caplog.text


@pytest.mark.parametrize("wiring", [{}, {"wiring": {"inverted": [0, 1, 2, 3]}}])
def test_sixteen_bit_samples_give_what_their_complex_values_do(room, wiring):
    profile, codes = LAB.changed(**wiring), np.rint(room.view("f4") * 2000).astype("i2")
    codes[INTERVAL // 2 :][:200, :2] = 0
    cuts = np.sort(np.random.default_rng(0).integers(len(room), size=20))
    plain = sense(profile, [(codes / np.float32(2**15)).view("c8")])
    assert [bool(report.flags) for report in plain] == [True, False, False, False]
    for wanted, got in zip(plain, sense(profile, np.split(codes.view(SC16), cuts)), strict=True):
        assert (got.flags, got.levels_db) == (wanted.flags, wanted.levels_db)
        assert_finds(got.targets, [vars(wanted.targets[0])], deg=1e-3, ns=0.01, hz=0.01)


@pytest.mark.parametrize(
    ("gap", "is_known"),
    [
        (Gap(5000, True), True),
        (Gap(5000), False),
        (Gap(10**8, True), False),
        (Gap(None, True), False),
    ],
)
@pytest.mark.parametrize("parts", [1, 2])
def test_only_a_short_pause_narrows_the_search_for_the_carrier(
    room, monkeypatch, gap, is_known, parts
):
    gaps = [Gap(gap.lost and gap.lost // parts, gap.planned)] * parts
    asked, search = [], Acquisition.__call__
    monkeypatch.setattr(
        Acquisition, "__call__", lambda *given: asked.append(given[2]) or search(*given)
    )
    at = int(1.1 * INTERVAL)
    first, second = sense(LAB, [room[:at], *gaps, room[at + 5000 : 2 * at + 5000]])
    assert asked == [None, pytest.approx(-3 * 5800, abs=15) if is_known else None]
    assert second.sync.carrier_offset_hz == pytest.approx(first.sync.carrier_offset_hz, abs=15)
    assert_walker(second)


def test_a_shared_clock_keeps_its_frames_across_a_known_gap(caplog):
    samples = heard(SMALL, THREE, 4)
    reports = sense(SMALL, [samples[:3000], Gap(500), samples[3500:]])
    assert [round(report.time_s / SMALL.frame_s) for report in reports] == [0, 2, 3]
    assert "torn interval" in caplog.text
    assert_finds(reports[-1].targets, THREE.path)


@pytest.mark.parametrize("what", ["noise", "zeros", "another waveform"])
def test_no_signal_is_said(what):
    other = LAB.changed(processing={"sync": "shared_clock"})
    samples = heard(other, ROOM if what == "another waveform" else Scene(snr_db=0), 2)
    with pytest.raises(AfdmError, match="no signal"):
        sense(LAB, [samples * (what != "zeros")])


def test_a_healthy_stream_gives_no_warning(room, caplog):
    assert len(sense(LAB, [room])) == 4
    assert not caplog.text


def test_clipping_and_a_dead_channel_are_warned_of(room, caplog):
    sense(LAB, [heard(LAB, ROOM.changed(faults={"bits": 12, "headroom_db": 0}))])
    assert "receive channels 0, 1, 2, 3 are clipping" in caplog.text
    unplugged = room[: INTERVAL + 3200].copy()
    unplugged[:, 2] = heard(LAB, Scene(snr_db=15))[: len(unplugged), 0]
    sense(LAB, [unplugged])
    assert "receive channel 2 is far weaker than the others, and may be dead" in caplog.text


@pytest.mark.parametrize(
    "faults",
    [
        {"phase_noise_hz": 3},
        {"dc_offset_db": 0},
        {"iq_gain_db": 0.5, "iq_phase_deg": 3},
        {"bits": 5},
    ],
    ids=str,
)
def test_the_walker_survives_a_radios_faults(faults):
    (report,) = sense(LAB, [heard(LAB, ROOM.changed(faults=faults | {"clock_ppm": 2.3}))])
    assert_walker(report)


@pytest.mark.parametrize("method", ["ml", "cpd"])
@pytest.mark.parametrize("doppler", [-400, 4000, -9000])
def test_dopplers_beyond_half_the_frame_rate_are_resolved(method, doppler):
    walker = WALKER | {"doppler_hz": doppler}
    (report,) = sense(LAB, [heard(LAB, Scene(snr_db=20, path=[DIRECT, walker]))], method=method)
    assert_walker(report, walker)


@pytest.mark.parametrize("keys", [{"remove_static": False}, {"frames_per_estimate": 1}], ids=str)
def test_static_paths_can_be_kept_and_count_from_the_direct_path(keys):
    room = [*ROOM.path[:2], WALKER | {"gain_db": -12}]  # one frame cannot tell it apart by Doppler
    profile, scene = (
        LAB.changed(processing=keys),
        Scene(snr_db=25, path=room, faults={"clock_ppm": 7}),
    )
    report = sense(profile, [heard(profile, scene, 2)])[0]
    paths = [path(-10, 8, 0), path(40, -32, 40), path(22, -18, 30, 400)]
    assert_finds(report.targets, paths, deg=1, hz=4 if profile.frames > 1 else 700)


@pytest.mark.parametrize("piece", [3_000, 70_000])
def test_pieces_in_a_radios_layout_give_the_same_interval(piece):
    samples = heard(LAB, ROOM)
    by_channel = np.ascontiguousarray(samples.T).T
    pieces = (by_channel[at : at + piece] for at in range(0, len(samples), piece))
    (given,), (wanted,) = (Pipeline(LAB).intervals(stream) for stream in (pieces, [samples]))
    np.testing.assert_allclose(given.observed.values, wanted.observed.values, atol=1e-5)
    assert given.header.levels_db == wanted.header.levels_db


def test_the_shipped_walker_moves_from_report_to_report():
    profile = load_profile("lab")
    for report in sense(profile, [heard(profile, load_scene("lab"), 3)]):
        (target,), time_s = report.targets, report.time_s + profile.interval_s / 2
        assert (target.x_m, target.y_m) == pytest.approx(
            (2 + 0.4 * time_s, 4 + 1.3 * time_s), abs=0.02
        )


def test_a_car_that_passes_close_by_is_one_target_with_the_spread_of_its_sweep():
    profile, car = (
        load_profile("lab"),
        {"position_m": [2, 6], "velocity_mps": [30, 0], "gain_db": -15},
    )
    (report,) = sense(profile, [heard(profile, Scene(snr_db=5, direct_path_db=0, target=[car]))])
    (target,) = report.targets
    assert (target.x_m, target.y_m) == pytest.approx((2.6, 6), abs=0.7)
    places = np.array([2, 6]) + np.outer(np.linspace(0, profile.interval_s, 50), [30, 0])
    legs = [places - site.position_m for site in (profile.rx, profile.tx)]
    rates = sum(30 * leg[:, 0] / np.hypot(*leg.T) for leg in legs)
    swept_hz = np.ptp(rates) / profile.waveform.wavelength_m
    assert 0.1 * swept_hz < target.doppler_spread_hz < 0.6 * swept_hz
