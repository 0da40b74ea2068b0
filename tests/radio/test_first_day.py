"""What the vendors' sources say a device does, and that the drivers allow for it."""

import numpy as np
import pytest
from benches import SCENE, assert_walker, device_of, opened, quick, reports_of, started, with_port
from helpers import assert_refused, cli, cli_reports, saved
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm import AfdmError
from gr_afdm.dsp.stream import Gap
from gr_afdm.radio import host, pluto
from gr_afdm.radio.bench import check_bench
from gr_afdm.radio.emulated import usrp as stand_in
from gr_afdm.radio.emulated.air import Air
from gr_afdm.radio.emulated.iiod import Server
from gr_afdm.radio.relay import Relay
from gr_afdm.radio.usrp import listener
from gr_afdm.radio.usrp.address import usb_frames, usbfs_mb
from gr_afdm.radio.usrp.binding import Event
from gr_afdm.radio.usrp.driver import Usrp


@pytest.fixture
def uhd_4_5(monkeypatch):
    monkeypatch.setattr(stand_in, "RELEASE", (4, 5))


@pytest.mark.parametrize(("name", "least_s"), [("b210-2x2", 0.09), ("x310-twinrx", 0.25)])
def test_the_buffers_are_sized_for_the_rate(name, least_s, uhd_4_5):
    profile = quick(name)
    with opened(profile) as station:
        chains = device_of(station).chains.values()
        rooms = [chain.streamer.room for chain in chains if chain.streamer]
    assert min(rooms) / profile.waveform.sample_rate_hz >= least_s
    assert name != "b210-2x2" or 2 * 4 * sum(rooms) < 16 << 20  # what Linux gives USB


@pytest.mark.parametrize("name", ["x310-twinrx", "n310-4x4", "x410-4x4"])
def test_an_rfnoc_device_loops_the_pilot_with_no_help_from_the_host(name, uhd_4_5):
    profile = quick(name, waveform={"slot": 321})  # a frame is no whole number of words
    with started(profile) as station:
        air = station.rack.air
        assert (air.transmitting, air.sent_to) == (True, 0)
        assert air._cycle.shape[1] % profile.frame_samples == 0
        station.check()
        assert station.counts.late == 0
    assert not air.transmitting


def test_without_a_replay_block_the_host_sends_the_pilot(monkeypatch, caplog, uhd_4_5):
    monkeypatch.setattr(stand_in.MultiUsrp, "has_replay", False)
    with started(quick("x310-twinrx")) as station:
        assert_walker(reports_of(station, 1)[0])
    assert "cannot loop the pilot" in caplog.text


@pytest.mark.parametrize("name", ["x310-twinrx", "n310-4x4"])
def test_before_uhd_4_5_no_second_session_is_opened_and_the_host_sends(name, monkeypatch, caplog):
    monkeypatch.setattr(stand_in, "RELEASE", (4, 3))
    with started(quick(name)) as station:
        assert station.rack.air.sending
    assert "UHD is older than 4.5" in caplog.text


def test_a_loops_slips_are_counted_and_it_starts_again_on_a_frame(uhd_4_5):
    with started(profile := quick("n310-4x4")) as station:
        air, block = station.rack.air, device_of(station).replay
        before = air._cycle_from
        block.events.extend([Event.burst_ack, Event.underflow, Event.underflow, Event.time_error])
        station.check()
        assert (station.counts.underflows, station.counts.late) == (1, 1)
        air.wait_until(before)
        block.events.append(Event.underflow)
        station.check()
        assert air._cycle_from > before
        assert (air._cycle_from - before) % profile.frame_samples == 0
        assert_walker(reports_of(station, 1)[0])


def test_a_long_first_play_does_not_make_the_loop_late(uhd_4_5):
    with opened(profile := quick("x310-twinrx")) as station:
        frames = round(0.25 / profile.frame_s)  # longer than a command is placed ahead
        station.transmit(np.zeros((2, frames * profile.frame_samples), np.complex64))
        station.check()
        assert (station.counts.late, station.rack.air.transmitting) == (0, True)


def test_after_a_late_start_all_radios_stop_before_they_start_again(monkeypatch):
    monkeypatch.setattr(listener, "SILENT_S", 1.0)
    with started(quick("x310-twinrx")) as station:
        streamer, air = device_of(station).chains["rx"].streamer, station.rack.air
        issue = streamer.issue_stream_cmd

        def held_up(command):
            streamer.issue_stream_cmd = issue
            air.wait_until(air.now + round(0.3 * air.rate_hz))
            issue(command)

        streamer.issue_stream_cmd = held_up
        assert_walker(reports_of(station, 1)[0])
        assert station.rack.radios["rx"].counts["late"] == 1


def test_two_b210s_fit_the_memory_that_linux_gives_usb():
    with opened(quick("b210-2x2", radio={"separate": True})) as station:
        assert device_of(station) is not device_of(station, "tx")
        assert 12 << 20 < station.rack.air.usb_bytes <= usbfs_mb() * 2**20


@given(st.floats(1e5, 3e7), st.integers(1, 2), st.integers(4, 1000))
def test_usb_frames_never_pass_the_limit_and_use_it_until_they_suffice(rate_hz, channels, limit_mb):
    held = 8176 * usb_frames(rate_hz, channels, limit_mb)
    assert 2 * (held + 16 * 8176) <= limit_mb * 2**20
    assert held + 8176 >= min(0.25 * 4 * rate_hz * channels, (limit_mb - 2) * 2**19)


def test_a_b210s_corrections_are_frozen_so_that_its_phases_hold():
    profile = quick("b210-2x2")
    with started(profile, SCENE.changed(path=SCENE.path[:1])) as station:
        bench = check_bench(profile, station.receive(profile.samples_for(12)))
    assert max(antenna.wander_deg for antenna in bench.antennas) < 1


def test_a_new_session_stops_a_loop_that_a_dead_one_left(uhd_4_5):
    air = Air(profile := quick("n310-4x4"), SCENE)
    Usrp(profile, "name=x", ["tx"], stand_in.binding(air, "n310")).transmit(np.ones((4, 3200)))
    assert air.transmitting
    Usrp(profile, "name=x", ["tx"], stand_in.binding(air, "n310")).close()
    assert (air.transmitting, air.fronts["tx"].gains_db) == (False, [0] * 4)


def test_a_restart_between_two_samples_makes_one_gap_and_no_false_ones():
    profile = quick("b210-2x2")
    with started(profile, SCENE.changed(faults={"lost": [[5000, 777]]})) as station:
        gaps = [piece for piece in station.receive(2e6) if isinstance(piece, Gap)]
    assert gaps == [Gap(777)]


@pytest.mark.parametrize(("release", "mpm"), [((4, 3), 4), ((4, 9), 5), ((4, 10), 6)])
def test_firmware_of_another_version_is_named_with_the_rule(release, mpm):
    def refuse(_arguments):
        raise RuntimeError("MPM major compat number mismatch. Expected: 4.2 Actual: 5.3.")

    binding = stand_in.binding(None, "n310")._replace(device=refuse, release=release)
    with pytest.raises(AfdmError, match=f"different versions: this UHD speaks MPM {mpm},"):
        Usrp(quick("n310-4x4"), "name=x", ["rx"], binding)


def test_twinrx_boards_get_one_dsp_frequency():
    with opened(quick("x310-twinrx")) as station:
        chain = device_of(station).chains["rx"]
    assert np.array_equal(chain.mix(10**9, np.ones((9, 4), complex)), np.ones((9, 4)))


@pytest.mark.parametrize("cabled", [True, False])
def test_a_missing_lo_cable_shows_in_the_phase_between_boards_alone(monkeypatch, cabled):
    monkeypatch.setattr(stand_in.MultiUsrp, "lo_cabled", cabled)
    profile = quick("x310-twinrx").changed(processing={"frames_per_estimate": 64})
    with started(profile, SCENE.changed(path=SCENE.path[:1])) as station:
        assert device_of(station).get_rx_sensor("lo_locked", 3).to_bool()
        fault = check_bench(profile, station.receive(profile.samples_for(4))).fault
    assert fault == "" if cabled else "Check the LO cables" in fault


def test_a_pluto_is_set_up_whatever_the_last_program_left_and_is_left_as_found():
    profile = quick("pluto-2x2")
    with Server(Air(profile, SCENE), "pluto") as server:
        device = server.radio
        device.values["iio:device2", "DEBUG", "loopback"] = "1"
        device.values["iio:device2", "INPUT", "voltage0", "rf_port_select"] = "B_BALANCED"
        for lo in ("altvoltage0", "altvoltage1"):
            device.values["iio:device2", "OUTPUT", lo, "powerdown"] = "1"
        device.factors["iio:device0"] = 8
        device.values["iio:device2", "INPUT", "voltage0", "quadrature_tracking_en"] = "0"
        arguments = ["--profile", "pluto-2x2", "--address", server.uri, "--reports", 1]
        (report,) = cli_reports("run", *arguments)
    assert_walker(report)
    assert report.radio.overflows == 0
    assert [on for key, on in device.values.items() if "tracking" in key[-1]] == ["0", "1", "1"]
    assert device.kernel_buffers == 4
    for lo in ("altvoltage0", "altvoltage1"):
        assert device.values["iio:device2", "OUTPUT", lo, "frequency"] == "2451500000"


def test_a_plutos_tracking_settles_at_the_new_carrier_and_is_frozen_while_it_listens():
    profile = with_port(quick("pluto-2x2"), "rx", lo_offset_hz=0)
    with started(profile, SCENE.changed(path=[])) as station:
        states = station.rack.server.radio.values.items()
        assert [on for key, on in states if "tracking" in key[-1]] == ["0"] * 3
        assert abs(next(station.receive(1)).mean()) < 0.005


def test_a_plutos_lo_may_lie_outside_the_band_at_any_offset():
    profile = quick("pluto-2x2", waveform={"oversampling": 3})
    profile = with_port(with_port(profile, "tx", lo_offset_hz=-3.01e6), "rx", lo_offset_hz=3.2e6)
    with started(profile) as station:
        (report,) = reports_of(station, 1)
    assert_walker(report)
    assert report.sync.carrier_offset_hz == pytest.approx(-2e-6 * 2.45e9, abs=50)  # a bin has 1300


def test_an_fmcomms5_is_refused_without_the_library_that_synchronises_its_chips(monkeypatch):
    monkeypatch.setattr(pluto.adi.fmcomms5, "libad9361", None)
    with pytest.raises(AfdmError, match="pip install pylibad9361"):
        opened(quick("fmcomms5-4x4"))


def test_phases_that_change_at_each_start_are_corrected_from_the_direct_path(tmp_path):
    profile = quick("fmcomms5-4x4")
    surveyed = profile.changed(direct_path={"aoa_deg": -8, "aod_deg": 12})
    with Server(Air(profile, SCENE.changed(faults={"element_phase_deg": 1})), "fmcomms5") as server:
        run = ["run", "--address", server.uri, "--reports", 1, "--profile"]
        phases = []
        for _ in range(2):
            (report,) = cli_reports(*run, saved(surveyed, tmp_path / "p.toml"))
            assert_walker(report)
            phases.append(np.diff(report.correction.rx_phase_deg)[1])
        assert abs(np.sin(np.radians(phases[1] - phases[0]) / 2)) > 0.05
        assert "Give [direct_path]" in cli(*run, saved(profile, tmp_path / "p.toml")).stderr


def test_a_gap_of_unknown_length_stays_unknown_while_the_relay_skips():
    def radio():
        yield from [np.zeros((10, 1))] * 9
        yield Gap()
        while relay._held:
            relay.take()
        yield np.zeros((10, 1))

    relay = Relay.__new__(Relay)
    relay.__init__(radio(), 20)
    relay._thread.join()
    assert relay.take() == Gap(None, planned=True)


def test_doctor_reads_the_hosts_settings_and_gives_each_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(host.os, "geteuid", lambda: 1000)
    monkeypatch.setattr(host.resource, "getrlimit", lambda _: (0, 0))

    def notes(**files):
        for name, text in files.items():
            (file := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
        return {check.part: check.note for check in host.system(30_000_000, tmp_path)}

    link, core, rules = "sys/class/net/sfp0", "proc/sys/net/core", "etc/udev/rules.d/a.rules"
    rule = 'ATTRS{idVendor}=="2500", ATTRS{idProduct}=="0020"'
    poor = {f"{link}/speed": "10000", f"{link}/mtu": "1500", f"{core}/rmem_max": "26000000"}
    before = notes(**poor, **{rules: f"# {rule}"})
    assert "ip link set sfp0 mtu 9000" in before["MTU of sfp0"]
    assert "sysctl -w net.core.rmem_max=30000000" in before["socket rmem_max"]
    assert "uhd-host" in before["udev rule, B210"]
    assert "sudo tee /sys/module/usbcore/parameters/usbfs_memory_mb" in before["usbfs memory"]
    assert "usermod -aG usrp" in before["real-time priority"]
    monkeypatch.setattr(host.resource, "getrlimit", lambda _: (99, 99))
    notes(**{"sys/module/usbcore/parameters/usbfs_memory_mb": "0\n"})
    after = notes(**{f"{link}/mtu": "9000", f"{core}/rmem_max": "30000000", rules: rule})
    assert [part for part, note in after.items() if ":" in note] == [
        "udev rule, Pluto",
        "socket wmem_max",
    ]


def test_doctor_shows_the_drivers_versions_and_opens_no_device(monkeypatch, tmp_path):
    for name in host.B210_IMAGES:
        (tmp_path / name).touch()
    monkeypatch.setenv("UHD_IMAGES_DIR", str(tmp_path))
    found = {line[:12].strip(): line[12:].split() for line in cli("doctor").stdout.splitlines()}
    assert (found["UHD"][0][:2], found["libiio"][0][:2]) == ("4.", "0.")
    assert "major version" in " ".join(found["MPM firmware"])
    assert found["UHD images"][0] == "found"
    assert_refused(cli("doctor", "--profile", "b210-2x2"), "no default radio")
