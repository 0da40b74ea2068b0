"""Files that GNU Radio's own File Meta Sink has written."""

import struct

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr
from hypothesis import given, settings
from reading import CARRIER, DAMAGE, RATE, assert_reads, assert_survives, detuned, noise

from gr_afdm import AfdmError, open_recording
from gr_afdm.dsp.stream import Gap
from gr_afdm.recording.formats.serialised_pmt import Parser

X = noise()


def at(sample, seconds=1_700_000_000):
    return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(0.25 + sample / RATE))


def sink(path, items, tags=(), detached=False, kind="FLOAT", cplx=True, extra=None, segment=1300):
    size, top = items[0].nbytes, gr.top_block()
    made = [
        gr.tag_utils.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F))
        for offset, key, value in tags
    ]
    source = blocks.vector_source_b(list(items.tobytes()), False, size, made)
    kind, extra = getattr(blocks, f"GR_FILE_{kind}"), pmt.to_pmt(extra or {})
    writer = blocks.file_meta_sink(size, str(path), RATE, 1, kind, cplx, segment, extra, detached)
    top.connect(source, writer)
    top.run()
    writer.close()
    return path


@pytest.mark.parametrize("detached", [False, True])
def test_vectors_and_a_file_per_channel_with_extra_keys(tmp_path, caplog, detached):
    extra = {"note": "é", "gains": np.arange(3, dtype="f4"), "more": {"z": 1j, "n": [2**40, None]}}
    assert_reads(sink(tmp_path / "all", X, detached=detached, extra=extra), X)
    for n in range(3):
        sink(tmp_path / f"ch{n}.dat", X[:, [n]], detached=detached, segment=700 + 300 * n)
    assert_reads(sorted(tmp_path.glob("ch*")), X)
    assert_reads(sorted(tmp_path.glob("ch*.hdr" if detached else "ch*.dat")), X)
    assert not caplog.text


@pytest.mark.parametrize(
    ("kind", "part", "cplx"),
    [
        ("BYTE", "i1", True),
        ("SHORT", "i2", True),
        ("SHORT", "i2", False),
        ("INT", "i4", True),
        ("LONG_LONG", "i8", True),
        ("DOUBLE", "f8", True),
    ],
)
def test_each_complex_type(tmp_path, kind, part, cplx):
    scale = 1 if part == "f8" else 2.0 ** (8 * int(part[1]) - 1)
    items = (X.view("f4").astype(float) * scale).astype(part)
    assert_reads(sink(tmp_path / "r", items, kind=kind, cplx=cplx), X)


def test_real_samples_are_refused(tmp_path):
    with pytest.raises(AfdmError, match="real-valued"):
        open_recording(sink(tmp_path / "r", X.view("f4"), cplx=False))


@pytest.mark.parametrize(
    ("later", "gaps"),
    [
        ([(2000, "rx_time", at(2000))], {}),
        ([(2000, "rx_time", at(2363)), (4000, "rx_time", at(4364))], {2000: 363, 4000: 1}),
        ([(500, "burst", pmt.PMT_T), (3000, "rx_time", at(3000))], {}),
        ([(500, "burst", pmt.PMT_T), (3000, "rx_time", at(3040))], {3000: 40}),
        ([(2000, "rx_time", at(2300)), (4000, "rx_time", at(4100))], {2000: None, 4000: None}),
        ([(2000, "rx_time", at(2363.4))], {2000: None}),
        ([(2000, "rx_time", at(2000, 1_800_000_000))], {2000: None}),
    ],
)
def test_jumps_of_rx_time_are_gaps_and_other_tags_are_not(tmp_path, later, gaps):
    path = sink(tmp_path / "r", X, [(0, "rx_time", at(0)), *later])
    assert_reads(path, X, {sample: Gap(lost) for sample, lost in gaps.items()})


def test_rx_freq_is_the_tuning(tmp_path):
    tags = [(0, "rx_freq", pmt.from_double(CARRIER - 1.7e6))]
    assert_reads(sink(tmp_path / "r", detuned(X, -1.7e6), tags), X)


def test_channels_that_were_not_taken_together_are_named(tmp_path, caplog):
    first = sink(tmp_path / "a", X, [(0, "rx_time", at(0))])
    open_recording([first, sink(tmp_path / "b", X, [(0, "rx_time", at(2048))])])
    assert "starts +0.0001 s from" in caplog.text
    with pytest.raises(AfdmError, match="gaps or captures at sample 900"):
        open_recording([first, sink(tmp_path / "c", X, [(900, "rx_time", at(0))])])


@pytest.mark.parametrize("detached", [False, True])
def test_a_sink_that_was_killed_or_a_file_that_was_cut(tmp_path, caplog, detached):
    path = sink(tmp_path / "r", X, detached=detached)
    headers = tmp_path / "r.hdr" if detached else path
    whole, last = headers.read_bytes(), b"bytes\x0b" + struct.pack(">Q", 1100 * 24)
    assert whole.count(last) == 1
    headers.write_bytes(whole.replace(last, b"bytes\x0b" + bytes(8)))
    assert_reads(path, X)
    headers.write_bytes(whole)
    path.write_bytes(path.read_bytes()[:-243])
    assert_reads(path, X[:-11])
    assert "truncated" in caplog.text


def test_a_header_read_as_raw_samples_is_warned_of(tmp_path, caplog):
    open_recording(sink(tmp_path / "r", X), raw="cf32")
    assert "Leave out --raw" in caplog.text


def test_the_parser_takes_old_dictionaries_and_bounds_depth_and_counts():
    assert Parser(b"\7\7\2\0\1a\3\0\0\0\5\6").dictionary() == {"a": 5}
    with pytest.raises(ValueError, match="too deeply"):
        Parser(b"\x0c\0\0\0\1" * 5000).value()
    for endless in (b"\x08\xff\xff\xff\xff\6", b"\x0a\x0b\xff\xff\xff\xff\0"):
        with pytest.raises(EOFError):
            Parser(endless).value()


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, tags = tmp_path_factory.mktemp("sink"), [(0, "rx_freq", pmt.from_double(CARRIER))]
    for name in ("inline", "detached"):
        sink(folder / name, X[:5], tags, name == "detached", segment=2)
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["inline", "detached.hdr"])
@settings(max_examples=120)
@given(DAMAGE)
def test_damaged_headers_are_read_or_refused(tmp_path, written, name, damage):
    for file, data in written.items():
        (tmp_path / file).write_bytes(data)
    assert_survives(tmp_path / name, damage, 700, tmp_path / name.removesuffix(".hdr"))
