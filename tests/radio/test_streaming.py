"""The radio's own process, the sink that streams, and the paced device on a clock of the test's."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from benches import SCENE, assert_walker, opened, quick, reports_of, started
from gnuradio import blocks as stock
from graphs import Graph
from helpers import assert_refused, cli, path, until

from gr_afdm import AfdmError, Scene, blocks, load_profile
from gr_afdm.dsp.stream import Gap
from gr_afdm.radio.emulated import paced
from gr_afdm.radio.emulated import usrp as stand_in
from gr_afdm.radio.interface import drive
from gr_afdm.radio.usrp.binding import Event, uhd
from gr_afdm.radio.usrp.driver import Usrp
from gr_afdm.system.remote import Remote
from gr_afdm.waveform.frame import pilot_frame

B210 = quick("b210-2x2")


class Witness:
    def __init__(self, file):
        self._file = Path(file)

    def twice(self, values):
        return 2 * values

    def close(self):
        self._file.write_text("closed")


def test_a_usrp_streams_from_a_process_of_its_own():
    with started(B210, own_process=True) as station:
        assert station.rack.pid != os.getpid()
        assert_walker(reports_of(station, 2)[1])
    assert not psutil.pid_exists(station.rack.pid)


@pytest.mark.parametrize("count", [5, 3 << 20], ids=["shared", "too large for that"])
def test_arrays_and_errors_come_back_from_the_process(tmp_path, count):
    remote = Remote("it", Witness, (tmp_path / "f",), shared_bytes=32 << 20)
    values = np.arange(2.0 * count).reshape(2, -1).T
    assert np.array_equal(remote.call(0, "twice", values), values + values)
    with pytest.raises(TypeError):
        remote.call(0, "twice", None)
    remote.close()
    assert (tmp_path / "f").read_text() == "closed"


@pytest.mark.parametrize("victim", ["parent", "child"])
def test_the_process_closes_its_radios_when_told_to_or_when_its_parent_is_killed(tmp_path, victim):
    (tmp_path / "w.py").write_text(
        "class W:\n  def close(self): open('closed', 'w')\n"
        "def main():\n  from gr_afdm.system.remote import Remote\n"
        "  r = Remote('it', W, (), lines=2); print(r.pid, flush=True); input()\n"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    program = [
        sys.executable,
        "-c",
        f"import sys; sys.path.append({str(tmp_path)!r}); import w; w.main()",
    ]
    with subprocess.Popen(program, cwd=tmp_path, **pipes) as parent:
        child = int(parent.stdout.readline())
        os.kill(*((parent.pid, signal.SIGKILL) if victim == "parent" else (child, signal.SIGTERM)))
        until((tmp_path / "closed").exists)
        parent.kill()


def test_a_looping_device_is_silenced_when_the_radios_process_is_killed(caplog):
    with started(quick("n310-4x4"), own_process=True) as station:
        os.kill(station.rack.pid, signal.SIGKILL)
        with pytest.raises(AfdmError, match="the radio's process ended with status -9"):
            reports_of(station, 1)
    assert "transmitter has been silenced" in caplog.text


def feeding(sink, samples):
    graph = Graph()
    graph._kept.append(sink)
    for antenna, row in enumerate(samples):
        graph._kept.append(source := stock.vector_source_c(row))
        graph.connect(source, (sink, antenna))
    return graph


def noise(count):
    return np.random.default_rng(0).uniform(-0.5, 0.5, (2, 2 * count)).astype("f4").view("c8")


@pytest.mark.parametrize("count", [1000, 2_700_001])
def test_the_sink_streams_whatever_it_is_given_and_then_ends(count):
    with opened(B210) as station:
        del station.addresses["rx"]
        air, sent = station.rack.air, []
        send = air.send
        air.send = lambda samples, *more: (
            taken := send(samples, *more),
            sent.append(samples[:, :taken]),
        )[0]
        blocks.run(feeding(blocks.RadioSink(station), noise(count)))
    np.testing.assert_allclose(np.hstack(sent), drive(B210) * noise(count), rtol=1e-5)
    assert not air.transmitting


def test_a_source_hears_a_stream_from_its_first_sample():
    cable = SCENE.model_validate({"path": [{"aoa_deg": 0, "aod_deg": 0, "delay_s": 0}]})
    samples = noise(30_000)
    graph = feeding(blocks.RadioSink(B210, scene=cable), samples)
    graph.chain(blocks.RadioSource(B210, scene=cable), heard := stock.vector_sink_c(2))
    blocks.run(graph, lambda: graph._kept[0]._station.received_s > 0.45)
    channel = np.array(heard.data())[::2]
    burst = channel[np.flatnonzero(abs(channel) > 0.01)[0] :][:30_000]
    assert abs(np.corrcoef(burst, samples.sum(axis=0))[0, 1]) > 0.999


@pytest.mark.parametrize(("frames", "repeat"), [(2, None), (3, True)])
def test_a_pilot_that_ends_is_repeated(frames, repeat):
    with opened(B210) as station:
        graph = feeding(
            blocks.RadioSink(station, repeat=repeat), np.tile(pilot_frame(B210), frames)
        )
        del station.addresses["rx"]
        blocks.run(graph, lambda: station.rack.air.sent_to > 0.3e7 + 9 * B210.frame_samples)
        assert station.rack.air.sent_to > 0.3e7


@pytest.mark.parametrize(
    ("name", "repeat", "words"),
    [
        ("pluto-2x2", False, "cannot stream"),
        ("pluto-2x2", None, "differ"),
        ("b210-2x2", True, "differ"),
    ],
)
def test_what_cannot_be_repeated_is_refused(name, repeat, words):
    with opened(quick(name)) as station, pytest.raises(AfdmError, match=words):
        blocks.run(feeding(blocks.RadioSink(station, repeat=repeat), noise(9000)))


def test_two_like_frames_that_are_no_pilot_are_sent_with_all_that_follows():
    samples = np.hstack([*[noise(B210.frame_samples)] * 2, noise(999)])
    with opened(B210) as station:
        del station.addresses["rx"]
        sent, send = [], station.send
        station.send = lambda piece: (sent.append(piece), send(piece))
        blocks.run(feeding(blocks.RadioSink(station), samples))
    np.testing.assert_array_equal(np.hstack(sent[:-1]), samples)


@pytest.mark.parametrize("name", ["b210-2x2", "pluto-2x2"])
def test_whatever_follows_a_repeated_pilot_is_refused(name):
    profile = quick(name)
    pilots = np.tile(0.5j * pilot_frame(profile), 20_000 // profile.frame_samples + 2)
    with opened(profile) as station, pytest.raises(AfdmError, match="differ"):
        blocks.run(feeding(blocks.RadioSink(station), np.hstack([pilots, noise(5)])))


def test_one_frame_is_repeated_if_it_is_known_to_be_all():
    with opened(B210) as station:
        graph = Graph()
        graph.transmit(B210, 1, blocks.RadioSink(station))
        blocks.run(graph, lambda: station.rack.air.sent_to > 0.3e7)
    with opened(B210) as station, pytest.raises(AfdmError, match="needs two"):
        blocks.run(feeding(blocks.RadioSink(station, repeat=True), pilot_frame(B210)))


def test_a_process_that_a_blocks_thread_started_closes_in_good_order():
    graph, sink = Graph(), blocks.RadioSink("n310-4x4", scene="bench")
    graph.transmit(sink.profile, 0, sink)
    blocks.run(graph, sink._station._sending.is_set)
    until(lambda: sink._station.rack._child.returncode is not None)
    assert sink._station.rack._child.returncode == 0


def test_a_loop_that_cannot_be_stopped_is_warned_of(caplog, monkeypatch):
    monkeypatch.setattr(stand_in, "RELEASE", (4, 5))
    with started(quick("n310-4x4")) as station:
        station.rack.radios["tx"]._usrp.connected = False
    assert "may still transmit. Switch it off" in caplog.text


def test_behind_a_switch_the_antennas_sum_must_fit_full_scale():
    profile = quick("x310-switched")
    with opened(profile) as station, pytest.raises(AfdmError, match="would peak"):
        station.send(np.ones((8, 100)))


def test_after_an_underflow_the_frames_keep_their_places():
    with started(B210) as station:
        air, firsts = station.rack.air, []
        origin, send = air._sent[0][0], air.send
        air.send = lambda samples, first, *more: (
            firsts.append(first),
            send(samples, first, *more),
        )[1]
        air.wait_until(air.sent_to + 1_234_567)
        station.rack.radios["tx"]._usrp.chains["tx"].streamer.events.append(Event.underflow)
        until(lambda: any(firsts))
    assert (next(filter(None, firsts)) - origin) % B210.frame_samples == 0


@pytest.fixture
def wall(monkeypatch):
    """The paced air's clock, which moves only when someone sleeps."""
    clock = SimpleNamespace(now_s=0.0)
    clock.monotonic = lambda: clock.now_s
    clock.sleep = lambda seconds: setattr(clock, "now_s", clock.now_s + seconds)
    monkeypatch.setattr(paced, "time", clock)
    monkeypatch.setattr(paced, "LOOP_S", 0.02)
    return clock


@pytest.mark.parametrize(
    ("address", "pause_s", "overflows"),
    [("num_recv_frames=16", 0.002, 1), ("", 0.08, 0), ("", 0.5, 1)],
)
def test_a_paced_usrp_overflows_when_a_pause_outlasts_its_buffers(
    wall, address, pause_s, overflows
):
    binding = stand_in.binding(paced.PacedAir(B210, SCENE), "b210")
    radio = Usrp(B210, f"name=x,{address}".rstrip(","), ["rx"], binding)
    stream = radio.receive()
    next(stream)
    wall.sleep(pause_s)
    lost = sum(piece.lost for _ in range(12) if isinstance(piece := next(stream), Gap))
    assert radio.counts["overflows"] == overflows
    assert (lost > 0) == overflows
    assert lost / 10e6 < pause_s + 0.02


@pytest.mark.parametrize(("pause_s", "events"), [(0.08, []), (0.1, [Event.underflow] * 2)])
def test_a_paced_usrp_underflows_likewise_and_is_then_not_heard(wall, pause_s, events):
    air = paced.PacedAir(B210, SCENE)
    radio = Usrp(B210, "name=x", ["tx"], stand_in.binding(air, "b210"))
    streamer, metadata = radio._streamers["tx"], uhd.types.TXMetadata()
    metadata.has_time_spec, metadata.time_spec = True, uhd.types.TimeSpec(0.01)
    for number in range(10):
        wall.sleep(pause_s * (number == 9))
        streamer.send(np.zeros((2, 200_000), np.complex64), metadata)
        metadata.has_time_spec = False
    assert list(streamer.events) == events
    before, after = (np.var(air.hear(at, 9600, 12)) for at in (1_000_000, air.sent_to - 9600))
    assert after / before == pytest.approx(0.02 if events else 1, rel=0.3)


def test_the_first_piece_is_queued_without_waiting_for_the_start(wall, monkeypatch):
    """Or the next piece would be made only while the device's few milliseconds run out."""
    profile = load_profile("n310-4x4")
    air = paced.PacedAir(profile, SCENE)
    radio = Usrp(profile, "addr=x", ["tx"], stand_in.binding(air, "n310"))
    queued = threading.Event()

    def wait_until(sample):
        if sample > air.time():
            queued.wait(5)

    monkeypatch.setattr(air, "wait_until", wait_until)
    radio.send(np.zeros((4, 200_000), np.complex64))  # three times what the device holds
    has_begun = radio._source._begun.is_set()
    queued.set()
    radio.close()
    assert has_begun


def test_a_mover_does_not_jump_where_the_paced_loop_starts_again(wall, monkeypatch):
    """Half a turn in the loop would flip its echo: a change of four times its power."""
    monkeypatch.setattr(paced, "LOOP_S", 0.1)
    air = paced.PacedAir(B210, Scene(snr_db=40, path=[path(25, -20, 60, 5)]))
    air.repeat(pilot_frame(B210))
    size = B210.frame_samples
    frames = air.hear(0, round(0.15 / B210.frame_s) * size, 12)[:, 0].reshape(-1, size)
    changes = np.var(np.diff(frames, axis=0), axis=1) / np.var(frames)
    assert changes.max() < 0.02


def test_only_emulated_usrps_can_be_paced():
    assert_refused(cli("run", "--profile", "pluto-2x2", "--emulate", "bench", "--paced"), "USRPs")
    assert_refused(
        cli("run", "--profile", "b210-2x2", "--address", "name=x", "--paced"), "--emulate"
    )
