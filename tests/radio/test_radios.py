"""The real drivers against emulated devices. Nothing here leaves 127.0.0.1."""

import inspect
import re
import socket
import time
from dataclasses import replace

import numpy as np
import pytest
import uhd
from benches import SCENE, assert_walker, device_of, quick, reports_of, started, with_port

from gr_afdm import AfdmError, load_profile
from gr_afdm.dsp.stream import Gap
from gr_afdm.radio import pluto
from gr_afdm.radio.bench import check_bench
from gr_afdm.radio.emulated import rfnoc
from gr_afdm.radio.emulated import usrp as stand_in
from gr_afdm.radio.emulated.air import Air
from gr_afdm.radio.emulated.iiod import Server
from gr_afdm.radio.relay import Relay
from gr_afdm.radio.usrp import driver as usrp
from gr_afdm.radio.usrp import listener
from gr_afdm.radio.usrp.address import device_arguments

kinds = pytest.mark.parametrize("name", ["b210-2x2", "pluto-2x2"])


@pytest.mark.parametrize(
    "name", ["b210-2x2", "x310-twinrx", "n310-4x4", "x410-4x4", "pluto-2x2", "fmcomms5-4x4"]
)
def test_every_profile_finds_the_walker_and_then_falls_silent(name):
    with started(quick(name)) as station:
        reports = reports_of(station, 2)
        assert station.rack.air.transmitting
    assert not station.rack.air.transmitting
    assert max(station.rack.air.fronts["tx"].gains_db) <= 0
    assert len(reports) == 2
    assert_walker(reports[1])


@kinds
def test_the_air_carries_what_the_driver_sent_at_the_gains_it_set(name):
    profile = quick(name)
    with started(profile, tx=profile.radio.tx.gain_db - 10) as station:
        assert reports_of(station, 1)[0].sync.direct_snr_db == pytest.approx(10, abs=1)
    with started(profile, rx=profile.radio.rx.gain_db + 15) as station:
        bench = check_bench(profile, station.receive(profile.samples_for(2)))
    assert "rx 0 is not fit (clipping" in bench.fault


@kinds
def test_an_overflow_is_counted_and_its_interval_is_dropped(name, caplog):
    profile = quick(name)
    scene = SCENE.changed(faults={"lost": [[profile.interval_samples // 2, 777]]})
    with started(profile, scene) as station:
        reports = reports_of(station, 3)
        assert station.counts.overflows == (name == "b210-2x2")  # a Pluto's flag tells nothing
    assert [report.sync.lost_intervals for report in reports] == [1, 1]
    assert "torn interval" in caplog.text


def test_a_usrp_underflow_or_late_packet_is_counted_and_the_burst_starts_again():
    events = uhd.types.TXMetadataEventCode
    with started(quick("b210-2x2")) as station:
        streamer = device_of(station).chains["tx"].streamer
        for event in (events.underflow, events.time_error):
            streamer.events.append(event)
            while streamer.events or not station.rack.air.sending:
                time.sleep(0.01)
        assert len(reports_of(station, 20)) > 0
        assert (station.counts.underflows, station.counts.late) == (1, 1)


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ({"carrier_hz": (70e6, 3e9)}, "frequency to 3000000000, not 5800000000"),
        ({"gain_db": {"tx": (0, 20), "rx": (0, 76)}}, "gain to 20, not 30"),
        ({"clock_range_hz": (5e6, 16e6)}, "master clock"),
    ],
)
def test_a_setting_that_a_usrp_clips_is_refused_before_anything_is_sent(monkeypatch, limit, words):
    monkeypatch.setattr(stand_in, "DEVICES", {"b210": replace(stand_in.DEVICES["b210"], **limit)})
    air = Air(profile := quick("b210-2x2"), SCENE)
    with pytest.raises(AfdmError, match=words):
        usrp.Usrp(profile, "name=x", ["tx", "rx"], stand_in.binding(air, "b210"))
    assert air.sent_to == 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"gain_db": {"tx": (-89.75, 0), "rx": (0, 20)}}, "rx_hardwaregain_chan0 to 20, not 35"),
        ({"carrier_hz": (325e6, 1e9)}, "refused a setting"),
        ({"channels": {"tx": 1, "rx": 1}}, "2r2t"),
    ],
)
def test_a_pluto_that_cannot_do_the_profile_is_refused(change, words):
    profile = quick("pluto-2x2")
    with Server(air := Air(profile, SCENE), "pluto") as server:
        server.radio.device = replace(server.radio.device, **change)
        with pytest.raises(AfdmError, match=words):
            pluto.Pluto(profile, server.uri, ["tx", "rx"])
        assert not air.transmitting


@kinds
def test_a_lost_connection_ends_the_stream_with_advice(name, monkeypatch):
    monkeypatch.setattr(listener, "SILENT_S", 0.3)
    with started(quick(name)) as station:
        stream = station.receive(float("inf"))
        next(stream)
        if name == "pluto-2x2":
            station.rack.server.unplug()
        else:
            device_of(station).connected = False
        with pytest.raises(AfdmError, match="Check its cable"):
            list(stream)


def test_an_unreachable_device_gets_advice():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(AfdmError, match="cannot reach a pluto"):
            pluto.Pluto(quick("pluto-2x2"), f"ip:127.0.0.1:{unused.getsockname()[1]}", ["rx"])
    profile = quick("n310-4x4")
    with pytest.raises(AfdmError, match=r"cannot reach a n310 .*doctor"):
        usrp.Usrp(profile, "name=other", ["rx"], stand_in.binding(Air(profile, SCENE), "b210"))


@pytest.mark.parametrize("address", ["", " ", "ip:", "usb:", "type=b200", "addr="])
def test_an_address_that_would_start_a_search_is_refused(address):
    with pytest.raises(AfdmError, match="no discovery"):
        pluto.uri_of(address)
    with pytest.raises(AfdmError, match="no discovery"):
        device_arguments(address, quick("b210-2x2").radio.rx, 10e6, {"rx": 2})


def test_twinrx_channels_share_an_lo_and_are_tuned_at_one_instant():
    with started(quick("x310-twinrx")) as station:
        device = device_of(station)
        assert device is not device_of(station, "tx")
        assert [device.get_rx_lo_source("all", n) for n in range(4)] == [
            "internal",
            "companion",
            "external",
            "external",
        ]
        (instant,) = {when for _, _, when in device.tunings[-4:]}
        assert instant > 0
        assert device.radio.command_time is None


def test_a_missing_reference_is_named(monkeypatch):
    monkeypatch.setattr(usrp, "LOCK_S", 0.1)
    profile = with_port(quick("x310-twinrx"), "rx", clock_source="external")
    binding = stand_in.binding(Air(profile, SCENE), "x310-twinrx")

    def unreferenced(arguments):
        device = binding.device(arguments)
        device.referenced = False
        return device

    with pytest.raises(AfdmError, match="10 MHz"):
        usrp.Usrp(profile, "name=x", ["rx"], binding._replace(device=unreferenced))


def signatures(method):
    """Each overload of a pybind11 method, as (name, has a default) for each parameter."""
    found = re.findall(rf"{method.__name__}\(self: [^,)]*,? ?(.*?)\) ->", method.__doc__)
    return [[(p.split(":")[0], " = " in p) for p in line.split(", ") if p] for line in found]


def test_the_stand_in_has_the_real_bindings_signatures():
    with started(quick("b210-2x2")) as station:
        device = device_of(station)
    pairs = [
        (rfnoc.Graph(device), uhd.rfnoc.RfnocGraph),
        (device, uhd.libpyuhd.usrp.multi_usrp),
        (device.chains["rx"].streamer, uhd.usrp.RXStreamer),
        (device.chains["tx"].streamer, uhd.usrp.TXStreamer),
    ]
    checked = 0
    for ours, real in pairs:
        for name in dir(ours):
            if name.startswith(("set_", "get_", "clear_", "recv", "send", "issue_", "enumerate_")):
                parameters = inspect.signature(getattr(ours, name)).parameters.values()
                mine = [(p.name, p.default is not p.empty) for p in parameters]
                assert mine in signatures(getattr(real, name)), name
                checked += 1
    assert checked > 50
    for name in ("issue_stream_cmd", "stop", "get_play_async_metadata"):
        mine = list(inspect.signature(getattr(rfnoc.ReplayBlock, name)).parameters)[1:]
        assert len(mine) == len(signatures(getattr(uhd.rfnoc.ReplayBlockControl, name))[0])
    assert {"src_blockid", "src_port"} <= set(dir(uhd.rfnoc.GraphEdge))
    assert signatures(uhd.rfnoc.Timekeeper.get_time_now) == [[]]
    assert {"error_code", "time_spec"} <= set(dir(uhd.types.RXMetadata))
    assert "event_code" in dir(uhd.types.TXAsyncMetadata)


def test_a_slow_consumer_skips_whole_intervals_and_never_stalls_the_radio():
    def radio():
        for n in range(100):
            yield np.full((10, 1), n)
        while not resumed:
            time.sleep(0.01)
            finished.append(True)
        yield np.full((10, 1), 100)

    resumed, finished = [], []
    relay = Relay(radio(), 20)
    while not finished:  # all of it was read though nothing was taken
        time.sleep(0.01)
    got = []
    while not relay.is_spent:
        piece = relay.take()
        resumed += [True] * (piece is None)
        got += [] if piece is None else [piece if isinstance(piece, Gap) else piece[0, 0]]
    assert got == [*range(7), Gap(930, planned=True), 100]
    assert relay.skipped_intervals == 47


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("n310-4x4", {"waveform": {"bandwidth_hz": 5e6}}, "cannot make 10 MS/s"),
        ("b210-2x2", {"rx": {"elements": 4}}, "has 2 rx channels"),
        ("b210-2x2", {"tx": {"elements": 1}}, "unequal"),
        ("x410-4x4", {"waveform": {"bandwidth_hz": 62.5e6}}, "over its link 10gbe"),
        ("pluto-2x2", {"waveform": {"carrier_hz": 5.8e9}}, "tunes from 325 to 3800 MHz"),
        ("pluto-2x2", {"processing": {"frames_per_estimate": 4096}}, "receive buffer"),
        ("pluto-2x2", {"waveform": {"oversampling": 1}}, "lo_offset_hz must be within ±0"),
        ("pluto-2x2", {"processing": {"sync": "shared_clock"}}, "direct_path"),
    ],
)
def test_a_profile_is_held_to_its_device_on_loading(name, change, words):
    with pytest.raises(AfdmError, match=words):
        load_profile(name).changed(**change)
