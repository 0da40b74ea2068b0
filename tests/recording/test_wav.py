"""WAV files as libsndfile and SciPy write them, and as recorders leave them."""

import struct

import numpy as np
import pytest
import soundfile
from helpers import SMALL
from hypothesis import given, settings
from reading import CARRIER, DAMAGE, RATE, assert_reads, assert_survives, detuned, noise
from scipy.io import wavfile

from gr_afdm import AfdmError, open_recording

X = noise()


def wav(path, samples=X, subtype="PCM_16", form="WAV", endian="FILE"):
    parts = np.ascontiguousarray(samples).view("f4")
    if subtype.startswith("PCM"):
        parts = (parts.astype(float) * 2**31).astype("i4")
    soundfile.write(path, parts, int(RATE), subtype, endian, form)
    return path


def with_chunk(path, label, contents, before_data):
    data, chunk = path.read_bytes(), label + struct.pack("<I", len(contents)) + contents
    at = data.index(b"data") if before_data else len(data)
    data = data[:at] + chunk + data[at:]
    path.write_bytes(data[:4] + struct.pack("<I", len(data) - 8) + data[8:])
    return path


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
@pytest.mark.parametrize(
    ("form", "endian"), [("WAV", "FILE"), ("WAV", "BIG"), ("WAVEX", "FILE"), ("RF64", "FILE")]
)
def test_each_sample_type_and_header(tmp_path, caplog, subtype, form, endian):
    assert_reads(wav(tmp_path / "r.wav", X, subtype, form, endian), X)
    assert not caplog.text


def test_802_tracks_and_a_stereo_file_per_channel(tmp_path, caplog):
    many = noise(401, 500)
    assert_reads(wav(tmp_path / "all.wav", many), many)
    wavfile.write(tmp_path / "few.wav", int(RATE), X.view("f4"))
    assert_reads(tmp_path / "few.wav", X)
    files = [wav(tmp_path / f"ch{n}.WAV", many[:, [n]]) for n in range(12)]
    assert_reads(files, many[:, :12])
    assert not caplog.text
    open_recording(sorted(files))
    assert "ch11.WAV comes before" in caplog.text


@pytest.mark.parametrize("length", [0, 1200, 0x7FFFFFFF, 0xFFFFFFFF])
@pytest.mark.parametrize("form", ["WAV", "WAVEX", "RF64"])
def test_a_file_that_was_never_closed(tmp_path, form, length):
    path = wav(tmp_path / "r.wav", form=form)
    data = bytearray(path.read_bytes() + b"\1\2\3")
    if form == "RF64":
        struct.pack_into("<QQQ", data, data.index(b"ds64") + 8, length, length, length // 12)
    else:
        struct.pack_into("<I", data, 4, length)
        struct.pack_into("<I", data, data.index(b"data") + 4, length)
    path.write_bytes(data)
    assert_reads(path, X)


def test_samples_that_look_like_a_chunk_are_still_samples(tmp_path):
    path = wav(tmp_path / "r.wav")
    data = path.read_bytes()
    path.write_bytes(data[:40] + bytes(4) + b"abcd\x10\0\0\0" + data[52:])
    assert open_recording(path).samples == len(X)


def test_a_chunk_after_the_samples_is_not_samples(tmp_path, caplog):
    assert_reads(with_chunk(wav(tmp_path / "r.wav"), b"id3 ", bytes(100), False), X)
    assert not caplog.text


def test_the_tuning_in_an_auxi_chunk_which_wraps_at_32_bits(tmp_path):
    auxi = bytes(32) + struct.pack("<I", int(CARRIER + 3e6) % 2**32) + bytes(128)
    path = wav(tmp_path / "r.wav", detuned(X, 3e6), "FLOAT")
    assert_reads(with_chunk(path, b"auxi", auxi, True), X)


def test_integers_go_undecoded_to_a_flowgraph(tmp_path):
    recording = open_recording(wav(tmp_path / "r.wav", subtype="PCM_24"))
    (raw,), datatype = recording.undecoded(SMALL.changed(rx={"elements": 3}))
    np.testing.assert_array_equal(datatype.decode(raw).reshape(-1, 3), X)


def test_audio_is_refused(tmp_path):
    soundfile.write(tmp_path / "mono.wav", np.zeros(9), 8000)
    with pytest.raises(AfdmError, match="1 track, but each channel needs two"):
        open_recording(tmp_path / "mono.wav")
    with pytest.raises(AfdmError, match=r"compressed \(ULAW\)"):
        open_recording(wav(tmp_path / "r.wav", subtype="ULAW"))


@pytest.mark.parametrize("form", ["WAV", "WAVEX", "RF64"])
@settings(max_examples=50)
@given(DAMAGE)
def test_a_damaged_header_is_read_or_refused(tmp_path, form, damage):
    assert_survives(wav(tmp_path / "r.wav", X[:9], "PCM_24", form), damage, 110)
