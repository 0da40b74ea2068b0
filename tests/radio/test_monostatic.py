"""One radio that sends and receives: its latency, its leakage, and a single channel each way."""

import numpy as np
import pytest
from benches import started, with_port
from helpers import C, assert_refused, cli, cli_reports, saved, sense

from gr_afdm import AfdmError, Scene, load_calibration, load_profile, load_scene
from gr_afdm.calibration.reference import calibrate_snapshot
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.pipeline.jobs import known_path
from gr_afdm.radio.station import Station

B210 = load_profile("b210-mono").changed(processing={"frames_per_estimate": 64})
PLUTO = load_profile("pluto-mono").changed(processing={"frames_per_estimate": 128})
LATENCY_S, TICK_S = 46.3 / 12e6, 1 / 24e6
MOVER = {"aoa_deg": 20, "aod_deg": 23, "delay_s": 8 / C, "doppler_hz": 350, "gain_db": -30}


def desk(leakage_db=-10, path=(MOVER,), **faults):
    leakage = None if leakage_db is None else {"gain_db": leakage_db}
    return Scene(snr_db=40, leakage=leakage, path=path, faults={"latency_s": LATENCY_S} | faults)


def heard(profile, scene, count, calibration=None):
    with started(profile, scene) as station:
        return sense(profile, station.receive(profile.samples_for(count)), calibration)


def calibrated(profile=B210, **faults):
    scene = desk(None, [{"aoa_deg": 0, "range_m": 2, "delay_s": 2 / C}], **faults)
    with started(profile, scene) as station:
        snapshot = Pipeline(profile).snapshot(station.receive(profile.samples_for(1)))
    return calibrate_snapshot(profile, snapshot, known_path(0, 0, 2))


@pytest.fixture(scope="module")
def calibration():
    return calibrated()


def assert_mover(report):
    target = report.targets[0]
    assert (target.aoa_deg, target.aod_deg) == pytest.approx((20, 23), abs=0.5)
    assert target.path_length_m == pytest.approx(8, abs=0.15)
    assert report.flags is None


@pytest.mark.parametrize("samples", [0, 46.3, 639.6, 1000.25])  # a slot has 640
def test_the_latency_is_measured_up_to_a_frame_and_holds_after_a_restart(samples):
    result = calibrated(latency_s=samples / 12e6)
    assert result.latency_s == pytest.approx(samples / 12e6, abs=0.1e-9)
    assert_mover(heard(B210, desk(latency_s=samples / 12e6), 1, result)[0])


@pytest.mark.parametrize("leakage_db", [-10, None])
def test_the_latency_holds_after_an_overflow(calibration, leakage_db):
    scene = desk(leakage_db, lost=[[B210.interval_samples * 3 // 2, 777]])
    before, *after = heard(B210, scene, 4, calibration)
    assert after
    for report in (before, *after):
        assert_mover(report)


def test_a_weak_leakage_under_a_wall_changes_nothing(calibration):
    wall = {"aoa_deg": -5, "aod_deg": -5, "delay_s": 7 / C, "gain_db": -15}
    assert_mover(heard(B210, desk(-50, [MOVER, wall]), 1, calibration)[0])


@pytest.mark.parametrize("ticks", [-1, 1, 60])
def test_a_latency_that_differs_from_the_calibrated_one_is_flagged(calibration, ticks, caplog):
    (report,) = heard(B210, desk(latency_s=LATENCY_S + ticks * TICK_S), 1, calibration)
    assert "latency" in report.flags
    assert f"leakage comes {abs(ticks) * TICK_S * 1e9:.0f} ns" in caplog.text


WALLS = [
    {"aoa_deg": angle, "aod_deg": angle, "delay_s": metres / C, "gain_db": -15}
    for angle, metres in ((-40, 12.5), (5, 14), (50, 17))
]


def test_a_room_whose_first_echo_is_a_tick_away_is_not_taken_for_leakage(calibration):
    assert_mover(heard(B210, desk(None, [MOVER, *WALLS]), 1, calibration)[0])


@pytest.mark.parametrize("profile", [B210, PLUTO])
@pytest.mark.parametrize("walls", [1, 3])
def test_timing_that_is_taken_from_a_wall_is_flagged(profile, walls, caplog):
    (report,) = heard(profile, desk(-60, [MOVER, *WALLS[:walls]]), 1)
    assert "latency" in report.flags
    assert "does not stand out" in caplog.text


def test_a_latency_far_beyond_the_room_is_flagged_at_any_value(calibration):
    (report,) = heard(B210, desk(latency_s=LATENCY_S + 12.5 * TICK_S), 1, calibration)
    assert "latency" in report.flags


def test_an_overflow_at_the_start_hides_whole_slots_unless_they_are_calibrated():
    late_s = 840 / 12e6
    scene = desk(latency_s=late_s, lost=[[B210.interval_samples // 2, 777]])
    assert "latency" in heard(B210, scene, 3)[0].flags
    assert_mover(heard(B210, scene, 3, calibrated(latency_s=late_s))[0])


def test_without_a_calibration_the_leakage_gives_the_latency(caplog):
    assert_mover(heard(B210, desk(), 1)[0])
    assert "taken from the leakage" in caplog.text


def test_a_cables_length_gives_the_latency(tmp_path):
    scene = desk(None, [{"aoa_deg": 0, "delay_s": 4.5 / C}])
    job = ["--profile", saved(B210, tmp_path / "p.toml"), "--out", tmp_path / "c.json", "--cable"]
    done = cli("calibrate", *job, "--emulate", saved(scene, tmp_path / "s.toml"), "--range-m", 4.5)
    assert "Latency 3858.3" in done.stdout
    assert load_calibration(tmp_path / "c.json").version == 3


def test_a_reflector_serves_unless_the_leakage_outshines_it():
    plate = {"aoa_deg": 0, "aod_deg": 0, "range_m": 8, "delay_s": 8 / C}

    def latency_s(leakage_db):
        with started(B210, desk(leakage_db, [plate])) as station:
            snapshot = Pipeline(B210).snapshot(station.receive(B210.samples_for(1)))
        return calibrate_snapshot(B210, snapshot, known_path(0, 0, 8)).latency_s

    assert latency_s(-15) == pytest.approx(LATENCY_S, abs=0.5e-9)
    with pytest.raises(AfdmError, match="seems to be the leakage"):
        latency_s(10)


def test_only_one_usrp_can_share_a_clock():
    for change in ({"separate": True}, {"rx": {"device": "x310-ubx", "gain_db": 0}}):
        with pytest.raises(AfdmError, match="only one USRP"):
            B210.changed(radio=change)
    station = Station(B210, desk())
    station.addresses = {"rx": ""}
    with pytest.raises(AfdmError, match="one USRP sends and receives"):
        station.open()


def test_a_pluto_as_sold_gives_distance_and_speed_and_no_angle():
    (report,) = heard(PLUTO, desk(start_sample=501), 1)
    target = report.targets[0]
    assert (target.aoa_deg, target.aod_deg, target.x_m, report.tracks) == (None,) * 4
    assert target.distance_m == pytest.approx(4, abs=0.15)
    assert target.radial_speed_mps == pytest.approx(-350 * C / 2.45e9 / 2, abs=0.05)
    assert report.flags is None


@pytest.mark.parametrize(("aoa_deg", "aod_deg"), [(20, 23), (-70, 10), (85, -85)])
def test_a_plutos_leakage_may_come_from_any_direction(aoa_deg, aod_deg):
    profile = PLUTO.changed(tx={"elements": 2}, rx={"elements": 2})
    scene = desk().changed(leakage={"aoa_deg": aoa_deg, "aod_deg": aod_deg, "gain_db": -10})
    assert_mover(heard(with_port(profile, "rx", lo_offset_hz=2e6), scene, 1)[0])


def test_the_shipped_b210_follows_its_walker():
    run = ["run", "--profile", "b210-mono", "--emulate", "b210-mono", "--reports", 7]
    report = cli_reports(*run)[-1]
    at, _ = load_scene("b210-mono").person[0].route.state(report.time_s + 0.05)
    (track,) = report.tracks
    assert np.hypot(track.x_m - at[0], track.y_m - at[1]) < 0.5


def test_one_element_gives_no_tracks_and_says_why():
    job = ["run", "--profile", "pluto-mono", "--emulate", "pluto-mono", "--format", "tracks-csv"]
    assert_refused(cli(*job), "tracks need an angle")
