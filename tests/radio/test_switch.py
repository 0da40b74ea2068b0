"""An RF switch on timed GPIO commands."""

import numpy as np
import pytest
from benches import SCENE, WALKER, assert_walker, device_of, quick, reports_of, started
from helpers import cli_reports, sense
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm import AfdmError, load_profile
from gr_afdm.dsp.stream import Gap
from gr_afdm.estimation.ambiguities import ambiguities
from gr_afdm.radio.emulated.rf_switch import RfSwitch
from gr_afdm.settings.switch import Switch

SLOW = WALKER | {"doppler_hz": 90}
WALK = SCENE.changed(path=[SCENE.path[0], SLOW])
SWITCHED = quick("x310-switched")


def with_switch(profile=SWITCHED, **keys):
    return profile.changed(radio={"switch": profile.radio.switch.model_dump() | keys})


def test_the_shipped_profile_finds_the_walker_and_its_angle_of_departure():
    (report,) = cli_reports(
        "run", "--profile", "x310-switched", "--emulate", "bench", "--reports", 1
    )
    (target,) = report.targets
    assert (target.aoa_deg, target.aod_deg, target.doppler_hz) == pytest.approx(
        (25, -20, 55), abs=0.4
    )
    assert (report.radio.late, report.flags) == (0, None)


def test_the_receiver_starts_after_the_last_queued_command():
    with started(SWITCHED, WALK) as station:
        queued_to = device_of(station).radio.busy_until
        next(station.receive(1))
        assert station.rack.air._origin > queued_to
        assert station.rack.radios["rx"].counts["late"] == 0


@pytest.mark.slow
def test_any_pins_and_codes_serve_and_the_queue_is_never_overfilled():
    profile = with_switch(pins=[7, 2, 11, 4], codes=[9, 3, 0, 14, 5, 1, 8, 15])
    with started(profile, WALK) as station:
        assert_walker(reports_of(station, 2)[1], SLOW)
        assert 70 < device_of(station).radio.most_queued <= 85
        assert station.counts.late == 0


@pytest.mark.slow
def test_late_commands_are_counted_and_cost_only_their_intervals(caplog):
    with started(SWITCHED, WALK) as station:
        air, stream = station.rack.air, []
        for piece in station.receive(SWITCHED.samples_for(5)):
            if len(stream) == 3:  # the host pauses for 15 frames, which is 5 more than are queued
                with station.rack.radios["tx"]._switcher._lock:
                    air.wait_until(air.now + 15 * SWITCHED.frame_samples)
            stream.append(piece)
        assert station.counts.late == 1
    lost = sum(piece.lost for piece in stream if isinstance(piece, Gap))
    assert 5 <= lost / SWITCHED.frame_samples <= 21
    reports = sense(SWITCHED, stream)
    assert (len(reports) >= 4, reports[-1].sync.lost_intervals) == (True, 1)
    for report in reports:
        assert_walker(report, SLOW)
    assert "commands came late" in caplog.text


@given(st.integers(0, 3), st.integers(0, 90), st.floats(10, 60))
def test_the_emulated_switch_settles_and_leaks(antenna, at, isolation_db):
    table = Switch(bank="FP0", pins=[5, 1], codes=[2, 0, 3, 1], settle_s=4e-6)
    switch = RfSwitch(table, 1e6, isolation_db)
    switch.set(at, [0b10, 0, 0b100010, 0b100000][antenna] | 1)
    expected = np.full((4, 100), 10 ** (-isolation_db / 20))
    expected[1, : at if antenna != 1 else None] = expected[antenna, at + 4 :] = 1
    np.testing.assert_allclose(abs(switch.gains(0, 100)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"settle_s": 2e-5}, "too little for radio.switch.settle_s. Raise waveform.slot to 2189"),
        ({"codes": [0, 1, 2]}, "3 codes, but tx.elements is 8"),
        ({"pins": [0, 1]}, "code 7, too large for 2 pins"),
        ({"pins": [0, 1, 1]}, "twice in pins"),
        ({"pins": [0, 1, 12]}, "0 to 11"),
        ({"bank": "GPIO"}, 'must be "FP0"'),
    ],
)
def test_a_switch_that_cannot_work_is_refused(keys, words):
    with pytest.raises(AfdmError, match=words):
        with_switch(**keys)


def test_frames_too_long_for_a_walkers_doppler_are_warned_of():
    assert ambiguities(load_profile("x310-switched")) == []
    (warning,) = ambiguities(SWITCHED.changed(waveform={"slot": 7180}))  # 77.4 frames a second
    assert "over 1 m/s are ambiguous" in warning


def test_a_profile_that_would_overfill_the_queue_is_refused_with_the_slot_that_fits():
    short = {"subcarriers": 256, "c1": "9/512"}
    with pytest.raises(AfdmError, match=r"overfill.* take 81 .* 80 fit.*slot to 1667 or more"):
        SWITCHED.changed(waveform=short | {"slot": 1666})
    assert 10 * SWITCHED.changed(waveform=short | {"slot": 1667}).frame_s >= 0.03
    table = {"switch": SWITCHED.radio.switch.model_dump() | {"codes": [0, 1]}}
    for name, words in (("b210-2x2", "queues 3 timed commands"), ("pluto-2x2", "needs a USRP")):
        with pytest.raises(AfdmError, match=words):
            load_profile(name).changed(radio=table)
