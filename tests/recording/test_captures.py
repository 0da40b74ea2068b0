"""What SigMF's captures say about tuning and about time."""

import json
from datetime import datetime

import numpy as np
import pytest
from helpers import SMALL, THREE, assert_finds, heard
from reading import CARRIER, RATE, assert_reads, detuned, noise, read
from scipy.signal import resample

from gr_afdm import AfdmError, estimate, open_recording
from gr_afdm.dsp.stream import Gap
from gr_afdm.recording.writer import Writer

X = noise()


def put(stem, samples, *captures, **keys):
    keys = {"datatype": "cf32_le", "sample_rate": RATE, "num_channels": samples.shape[1]} | keys
    tables = [{f"core:{key}": value for key, value in table.items()} for table in (keys, *captures)]
    stem.with_suffix(".sigmf-meta").write_text(
        json.dumps({"global": tables[0], "captures": tables[1:]})
    )
    samples.tofile(stem.with_suffix(".sigmf-data"))
    return stem


@pytest.mark.parametrize("offset_hz", [-5.1e6, 700, 1_234_567.8])
def test_mixing_keeps_its_phase_over_pieces_and_known_gaps(tmp_path, offset_hz):
    kept = np.r_[:3000, 3077:5000]
    first = {"frequency": CARRIER + offset_hz}
    second = first | {"sample_start": 3000, "global_index": 3077}
    stem = put(tmp_path / "r", detuned(X, offset_hz)[kept], first, second)
    assert_reads(stem, X[kept], {3000: Gap(77)})


def test_each_file_has_its_own_tuning_and_a_retuning_is_a_break(tmp_path):
    steady = put(tmp_path / "a", detuned(X[:, :1], 1e6), {"frequency": CARRIER + 1e6})
    retuned = np.vstack([X[:900, 1:], detuned(X[:, 1:], -2e6)[900:]])
    later = {"sample_start": 900, "global_index": 900, "frequency": CARRIER - 2e6}
    assert_reads(
        [steady, put(tmp_path / "b", retuned, {"frequency": CARRIER}, later)], X, {900: Gap(0)}
    )


def test_mixing_comes_before_resampling(tmp_path):
    samples = heard(SMALL, THREE, 2)
    wide = detuned(resample(samples, 2 * len(samples)), 12e6, 2 * RATE)
    stem = put(tmp_path / "r", wide, {"frequency": CARRIER + 12e6}, sample_rate=2 * RATE)
    assert_finds(next(estimate(stem, SMALL)).targets, THREE.path)


def test_integers_that_need_mixing_are_not_handed_over_undecoded(tmp_path):
    integers, profile = np.ones((9, 3), "i4"), SMALL.changed(rx={"elements": 3})
    for offset_hz in (0, 1e6):
        stem = put(tmp_path / "r", integers, {"frequency": CARRIER + offset_hz}, datatype="ci16")
        assert (open_recording(stem).undecoded(profile) is None) == bool(offset_hz)


def test_a_band_that_sticks_out_of_the_span_is_refused(tmp_path):
    with pytest.raises(AfdmError, match="band is not inside"):
        read(put(tmp_path / "r", X, {"frequency": CARRIER + 5.2e6}))


def stamped(folder, first, second, more=None, **keys):
    """Two captures. The second is due 2000 samples, or 97.65625 µs, after the first."""
    captures = [{"datetime": first} | (more or {}), {"sample_start": 2000, "datetime": second}]
    return put(folder / "r", X, *captures, **keys)


@pytest.mark.parametrize(
    ("first", "second", "follows"),
    [
        ("2031-05-05T10:00:00.000000900Z", "2031-05-05T10:00:00.000098556Z", True),
        ("2031-05-05T10:00:00.000000900Z", "2031-05-05T10:00:00.000098605Z", False),  # one lost
        ("2031-05-05T10:00:00Z", "2031-05-05T10:00:00.000097Z", True),
        ("2031-05-05T10:00:00Z", "2031-05-05T10:00:00.000099Z", False),
        ("2031-05-05T10:00:00.000000000Z", "2031-05-05T10:00:00.000098000Z", True),
        ("2031-12-31T23:59:59.999950Z", "2032-01-01T01:00:00.000048+01:00", True),
        ("2031-05-05T10:00:00.000000Z", "2031-05-05T10:00:00.100000Z", False),
        ("2031-05-05T10:00:00.000000Z", "2031-13-05T10:00:00.000098Z", False),
        ("2031-05-05T10:00:00.000000Z", 17, False),
    ],
)
def test_stamps_join_captures_but_never_count_a_loss(tmp_path, caplog, first, second, follows):
    assert_reads(stamped(tmp_path, first, second), X, {} if follows else {2000: Gap()})
    assert not caplog.text


def test_stamps_too_coarse_to_tell_are_named(tmp_path, caplog):
    stem = stamped(tmp_path, "2031-05-05T10:00:00.120Z", "2031-05-05T10:00:00.120Z")
    assert_reads(stem, X, {2000: Gap()})
    assert "too few digits" in caplog.text


def test_our_own_stamps_join_nothing(tmp_path):
    times = "2031-05-05T10:00:00.000000Z", "2031-05-05T10:00:00.000098Z"
    assert_reads(stamped(tmp_path, *times, {"global_index": 0}), X)
    assert_reads(
        stamped(tmp_path, *times, {"global_index": 0}, recorder="gr-afdm"), X, {2000: Gap()}
    )


def test_a_written_capture_is_dated_by_its_samples_not_by_the_writing(tmp_path):
    writer, hour = Writer(tmp_path / "a", SMALL, X.shape[1]), 3600 * SMALL.waveform.sample_rate_hz
    writer.write_whole([X, Gap(round(hour) - len(X)), X, Gap(), X])
    first, second, third = (
        datetime.strptime(capture["core:datetime"], "%Y-%m-%dT%H:%M:%S.%f%z")
        for capture in json.loads(writer.meta.read_text())["captures"]
    )
    assert (second - first).total_seconds() == pytest.approx(3600, abs=1e-5)
    assert first <= third < second  # after a gap of unknown length, only the clock can tell
