"""Flowgraphs go on after `lock` and `unlock`, and after `stop`, `wait` and `start`."""

from contextlib import contextmanager

import pytest
from graphs import Graph
from helpers import LAB, ROOM, SMALL, THREE, assert_finds, assert_walker, until, write_recording

from gr_afdm import Scene, blocks, load_profile
from gr_afdm.pipeline.chain import Pipeline

SLOW = SMALL.changed(processing={"frames_per_estimate": 3})
EITHER_WAY = pytest.mark.parametrize("steps", ["lock unlock", "stop wait start"])


@contextmanager
def running(graph):
    graph.start()
    try:
        yield
    finally:
        graph.stop()
        graph.wait()


@contextmanager
def restarted(steps, graph, source, profile):
    """Receive a first report, take the steps, and yield the growing list of reports."""
    reports = []
    graph.receive(source, Pipeline(profile), reports.append, samples=0)
    with running(graph):
        until(lambda: reports)
        for step in steps.split():
            getattr(graph, step)()
        yield reports


def after(steps, graph, source, profile, count):
    """Return the reports from before the steps, and at least `count` from after them."""
    with restarted(steps, graph, source, profile) as reports:
        before = len(reports)
        until(lambda: len(reports) >= before + count)
    times = [report.time_s for report in reports]
    assert times == sorted(set(times))
    return reports


@EITHER_WAY
def test_an_emulated_chain_on_a_shared_clock_keeps_its_frames(steps, monkeypatch):
    for kind in (blocks.base.Block, *blocks.receive._FrontEnd.__subclasses__(), blocks.Demodulator):
        monkeypatch.setattr(kind, "buffer_bytes", 700_000)  # so that every block holds a part
    graph = Graph()
    for report in after(steps, graph, graph.emulate(SLOW, THREE, 0), SLOW, 40):
        assert not report.flags
        assert_finds(report.targets[:3], THREE.path, aod_deg=1)


def test_a_recording_plays_to_its_end_and_keeps_its_times(tmp_path):
    """GNU Radio drops what is in its buffers, so the second half waits for the restart."""
    graph, reports = Graph(), []
    source = blocks.RecordingSource(write_recording(tmp_path / "r", SLOW, THREE, 150))
    emit = source._emit

    def first_half(piece, buffers, made):
        room = max(75 * SLOW.frame_samples - source.nitems_written(0), made)
        return emit(piece, [buffers[0][:room]], made)

    source._emit = first_half
    graph.receive(source, Pipeline(SLOW), reports.append)
    with running(graph):
        until(lambda: reports)
        graph.lock()
        graph.unlock()
        source._emit = emit
        graph.wait()
    frames = [report.time_s / SLOW.frame_s for report in reports]
    assert frames == pytest.approx(sorted(set(map(round, frames))))
    assert frames[-1] > 144
    for report in reports:
        assert_finds(report.targets[:3], THREE.path, aod_deg=1)


def test_a_free_running_receiver_locks_again():
    graph = Graph()
    for report in after("stop wait start", graph, graph.emulate(LAB, ROOM, 0), LAB, 3):
        assert_walker(report)


@EITHER_WAY
def test_one_radio_sends_and_hears_again_with_its_delays_right(steps):
    profile = load_profile("b210-mono").changed(processing={"frames_per_estimate": 16})
    echo = {"aoa_deg": 20, "aod_deg": 20, "delay_s": 40e-9, "doppler_hz": 900}
    graph, scene = Graph(), Scene(snr_db=10, path=[echo])
    sink, source = blocks.RadioSink(profile, scene=scene), blocks.RadioSource(profile, scene=scene)
    source._station.own_process = False
    graph.transmit(profile, 0, sink)
    racks = set()
    opened = source._station.open
    source._station.open = lambda: (opened(), racks.add(source._station.rack))
    with restarted(steps, graph, source, profile) as reports:
        heard_s = source._station.received_s
        until(lambda: reports[-1].time_s > heard_s + 3 * profile.interval_s)
    assert len(racks) == 2
    assert not any(rack.air.transmitting for rack in racks)
    first, last = (report.targets[0] for report in (reports[0], reports[-1]))
    assert last.delay_s == pytest.approx(first.delay_s, abs=3e-9)
    assert last.aod_deg == pytest.approx(20, abs=3)
