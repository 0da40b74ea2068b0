import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pmt
import pytest
from gnuradio import blocks as stock
from gnuradio import channels, gr
from graphs import Graph
from helpers import (
    LAB,
    ROOM,
    SMALL,
    THREE,
    assert_finds,
    assert_walker,
    heard,
    path,
    remove_prefix,
    sense,
    tensor,
    until,
    write_recording,
)

from gr_afdm import AfdmError, blocks, load_profile, load_scene
from gr_afdm.dsp.arrays import complex_noise
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.waveform.daft import demodulate, modulate
from gr_afdm.waveform.frame import pilot_frame
from gr_afdm.waveform.pilot import zadoff_chu
from gr_afdm.waveform.prefix import add_prefix

WAVE = SMALL.waveform
SYMBOLS = complex_noise(np.random.default_rng(0), 12, 256)


def source(items, tags=()):
    return stock.vector_source_c(items.ravel(), False, items.shape[1], list(tags))


def output(*chain, most=None, port=0):
    graph = Graph()
    length = chain[-1].output_signature().sizeof_stream_item(0) // 8
    sinks = [stock.vector_sink_c(length) for _ in range(chain[-1].output_signature().min_streams())]
    if len(chain) > 1:
        graph.chain(*chain)
    for number, sink in enumerate(sinks):
        graph.connect((chain[-1], number), sink)
    for block in chain if most else ():
        block.set_max_noutput_items(most)
    blocks.run(graph)
    return np.array(sinks[port].data(), np.complex64).reshape(-1, length)


def received(profile, source_block, graph=None, **options):
    graph, reports = graph or Graph(), []
    graph.receive(source_block, Pipeline(profile, **options), reports.append)
    blocks.run(graph)
    return reports


def test_the_pilot_source_sends_its_frames_and_ends():
    np.testing.assert_allclose(
        output(blocks.PilotSource(SMALL, 70)), np.tile(zadoff_chu(256), (280, 1)), atol=1e-6
    )


@pytest.mark.parametrize("most", [None, 1, 5])
@pytest.mark.parametrize(
    ("block", "function"),
    [
        (blocks.Modulator, lambda x: modulate(x, WAVE.c1, WAVE.c2)),
        (blocks.Demodulator, lambda x: demodulate(x, WAVE.c1, WAVE.c2)),
        (blocks.PrefixAdder, lambda x: add_prefix(x, WAVE)),
    ],
)
def test_symbol_blocks_equal_their_functions(block, function, most):
    np.testing.assert_allclose(
        output(source(SYMBOLS), block(SMALL), most=most), function(SYMBOLS), atol=1e-5
    )


@pytest.mark.parametrize("profile", [SMALL, LAB], ids=["shared_clock", "direct_path"])
@pytest.mark.parametrize("antenna", [0, 3])
def test_the_transmitter_equals_its_frame(profile, antenna):
    chain = [
        blocks.PilotSource(profile, 3),
        *(b(profile) for b in (blocks.Modulator, blocks.PrefixAdder, blocks.AntennaSwitch)),
    ]
    sent = output(*chain, most=1001, port=antenna)[:, 0]
    np.testing.assert_allclose(sent, np.tile(pilot_frame(profile)[antenna], 3), atol=1e-5)


@pytest.mark.parametrize("most", [777, 100_000])
def test_the_emulator_block_equals_its_function_however_the_scheduler_cuts(most):
    graph, sink = Graph(), stock.vector_sink_c(16)
    graph.chain(graph.emulate(SMALL, THREE, 3), sink)
    graph.set_max_noutput_items(most)
    for block in graph._kept:
        block.set_max_noutput_items(most)
    blocks.run(graph)
    np.testing.assert_allclose(np.reshape(sink.data(), (-1, 16)), heard(SMALL, THREE, 3), atol=2e-5)


@pytest.mark.parametrize("most", [None, 333])
def test_prefix_removal_and_the_tensor_buffer_equal_their_functions(most):
    profile = SMALL.changed(rx={"elements": 3}, tx={"elements": 3})
    samples = heard(profile, THREE)
    slots = samples.reshape(3, -1, 3).swapaxes(1, 2)
    got = output(source(samples), blocks.PrefixRemover(profile), most=most)
    np.testing.assert_allclose(got, remove_prefix(slots, WAVE).reshape(-1, 256), atol=1e-5)
    chain = (
        block(profile) for block in (blocks.PrefixRemover, blocks.Demodulator, blocks.TensorBuffer)
    )
    (item,) = output(source(samples), *chain, most=most)
    assert len(item) == 2560
    np.testing.assert_allclose(
        item[:2304].reshape(3, 3, 256).transpose(1, 2, 0), tensor(profile, THREE), atol=1e-5
    )


@pytest.mark.parametrize("method", ["ml", "cpd"])
def test_the_whole_flowgraph_gives_every_report_that_the_functions_give(method):
    graph = Graph()
    reports = received(SMALL, graph.emulate(SMALL, THREE, 20), graph, method=method)
    for got, wanted in zip(
        reports, sense(SMALL, [heard(SMALL, THREE, 20)], method=method), strict=True
    ):
        assert got.time_s == wanted.time_s
        assert_finds(got.targets, [vars(t) for t in wanted.targets], deg=1e-3, ns=0.01, hz=2)


def rx_time(offset, seconds):
    tag = gr.tag_t()
    tag.offset, tag.key = offset, pmt.intern("rx_time")
    tag.value = pmt.make_tuple(pmt.from_uint64(int(seconds)), pmt.from_double(seconds % 1))
    return tag


def test_an_rx_time_tag_tears_an_interval_only_if_time_jumped(caplog):
    samples, at = heard(LAB, ROOM, 3), 3 * LAB.interval_samples // 2
    assert len(received(LAB, source(samples, [rx_time(0, 7.5), rx_time(at, 7.5 + at / 20e6)]))) == 3
    assert not caplog.text
    reports = received(LAB, source(samples, [rx_time(0, 7.5), rx_time(at, 9.0)]))
    assert [round(report.time_s, 2) for report in reports] == [0, 1.5]
    assert reports[1].sync.lost_intervals == 1
    assert_walker(reports[1])


def test_a_recording_plays_into_the_receiver(recording):
    reports = received(SMALL, blocks.RecordingSource(recording))
    assert len(reports) == 4
    assert_finds(reports[3].targets, THREE.path)


def test_a_sixteen_bit_recording_comes_out_at_full_scale_one(tmp_path):
    scene = THREE.changed(faults={"bits": 12})
    meta = write_recording(tmp_path / "r", SMALL, scene, 40, datatype="ci16_le")
    assert np.array_equal(output(blocks.RecordingSource(meta), most=5000), heard(SMALL, scene, 40))


def test_our_transmitter_through_the_stock_channel_model_into_our_receiver():
    profile = LAB.changed(tx={"elements": 1}, processing={"remove_static": False})
    graph, joined = Graph(), stock.streams_to_vector(8, 4)
    fan_out = stock.copy(8)
    graph.transmit(profile, 2 * profile.frames + 4, fan_out)
    for n in range(4):
        direct, echo = np.exp(1j * np.pi * n * np.sin(np.radians([20, -40])))
        model = channels.channel_model(
            0.05, 1e-3, 1.00001, [direct, 0, 0, 0, 0, 0, 0.3 * echo], n + 1
        )
        graph.chain(fan_out, model, (joined, n))
    reports = received(profile, joined, graph)
    assert len(reports) == 2
    assert reports[1].sync.carrier_offset_hz == pytest.approx(20e3, abs=5)
    assert reports[1].sync.clock_offset_ppm == pytest.approx(-10, abs=0.3)
    assert_finds(reports[1].targets, [path(20, 0, 0), path(-40, 0, 300)], hz=1)


class Broken:
    def __init__(self, profile, targets):
        pass

    def estimate(self, tensor, clutter=None):
        raise ZeroDivisionError("in the estimator")


def test_a_users_estimator_may_keep_and_alter_its_tensors():
    kept = []

    class Keeper:
        def __init__(self, profile, targets):
            pass

        def estimate(self, tensor, clutter=None):
            tensor[...] = len(kept)
            kept.append(tensor)
            return []

    graph = Graph()
    graph.receive(graph.emulate(SMALL, THREE, 200), Pipeline(SMALL, method=Keeper), id)
    blocks.run(graph)
    assert [tensor.max() for tensor in kept] == list(range(200))


def test_an_exception_in_a_block_or_a_handler_ends_an_endless_run():
    graph = Graph()
    with pytest.raises(ZeroDivisionError, match="in the estimator"):
        received(SMALL, graph.emulate(SMALL, THREE, 0), graph, method=Broken)
    graph = Graph()
    graph.receive(graph.emulate(SMALL, THREE, 0), Pipeline(SMALL), lambda report: {}[0])
    with pytest.raises(KeyError):
        blocks.run(graph)


def test_ctrl_c_while_a_graph_starts_stops_it(monkeypatch):
    monkeypatch.setattr("gr_afdm.blocks.running.STOP_S", 0.1)
    graph = Graph()
    graph.chain(blocks.PilotSource(SMALL), stock.null_sink(8 * SMALL.waveform.subcarriers))
    graph.edge_list = lambda: signal.raise_signal(signal.SIGUSR1)  # which is asked after the start
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        blocks.run(graph)
    signal.signal(signal.SIGUSR1, before)
    (waiter := threading.Thread(target=graph.wait, daemon=True)).start()
    waiter.join(20)
    has_stopped = not waiter.is_alive()
    graph.stop()
    assert has_stopped


def test_one_graphs_failure_leaves_another_running():
    sound, failed, reports = Graph(), [], []
    sound.receive(sound.emulate(SMALL, THREE, 0), Pipeline(SMALL), reports.append)

    def fail_another():
        if reports and not failed:
            graph = Graph()
            with pytest.raises(ZeroDivisionError):
                received(SMALL, graph.emulate(SMALL, THREE, 0), graph, method=Broken)
            failed.append(len(reports))
        return bool(failed) and len(reports) > failed[0] + 3

    with ThreadPoolExecutor() as pool:
        done = threading.Event()
        running = pool.submit(blocks.run, sound, done.is_set)
        try:
            until(lambda: fail_another() or running.done())
            assert not running.done()
        finally:
            done.set()
        running.result()


def test_a_failure_under_plain_top_block_run_still_exits_non_zero():
    program = """
import sys
sys.path.append(sys.argv[1])
from gr_afdm import blocks
from graphs import Graph
from gr_afdm.pipeline.chain import Pipeline
import gr_afdm
scene = gr_afdm.Scene(target=[{"position_m": [3, 230], "velocity_mps": [0, 5000]}])
graph, lab = Graph(), gr_afdm.load_profile("lab")
graph.receive(graph.emulate(lab, scene, 0), Pipeline(lab), print)
graph.run()
"""
    done = subprocess.run(
        [sys.executable, "-c", program, Path(__file__).parents[1]],
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 1
    assert "Error: scene: target[1] has delay_s" in done.stderr


def test_the_wrong_front_end_names_the_right_one():
    with pytest.raises(AfdmError, match="needs the Synchroniser"):
        blocks.PrefixRemover(LAB)


def test_a_reference_channel_is_not_taken_for_an_element():
    subarray = {"channels": 1, "step": 1, "reference": True}
    with pytest.raises(AfdmError, match="no array"):
        blocks.Synchroniser(LAB.changed(rx={"elements": 8, "subarray": subarray}))


def test_the_tracker_block_follows_by_its_own_settings():
    profile, graph, seen = load_profile("lab"), Graph(), ([], [])
    heard = graph.emulate(profile, load_scene("lab"), 6 * profile.frames + 8)
    estimator = graph.receive(heard, Pipeline(profile), lambda report: None)
    areas = [[0, 2], [4, 6]], [[4, 2], [6, 6]]  # the walker starts at (2, 4)
    trackers = [blocks.Tracker(profile.changed(tracking={"area_m": area})) for area in areas]
    sinks = [blocks.ReportSink(callback=reports.append) for reports in seen]
    for tracker, sink in zip(trackers, sinks, strict=True):
        graph.msg_connect(estimator, "reports", tracker, "reports")
        graph.msg_connect(tracker, "reports", sink, "reports")
    blocks.run(graph)
    assert [len(reports) for reports in seen] == [6, 6]
    (track,), time_s = seen[0][-1].tracks, 5.5 * profile.interval_s
    assert (track.x_m, track.y_m) == pytest.approx((2 + 0.4 * time_s, 4 + 1.3 * time_s), abs=0.1)
    assert seen[1][-1].tracks == ()
