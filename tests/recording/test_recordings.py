"""Recordings as they really come give the same targets as a clean one."""

import json
import os
import shutil
import tarfile

import numpy as np
import pytest
import sigmf
from helpers import LAB, ROOM, SMALL, THREE, assert_finds, assert_walker, heard
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample

from gr_afdm import AfdmError, estimate, open_recording
from gr_afdm.dsp.stream import Gap
from gr_afdm.recording.writer import Writer

SAMPLES = heard(SMALL, THREE, 2)
FRAME = SMALL.frame_samples
RATE = 20.48e6


def put(stem, samples=SAMPLES, raw=None, captures=None, **keys):
    keys = {
        "datatype": "cf32_le",
        "sample_rate": RATE,
        "num_channels": samples.shape[1],
        "version": "1.0.0",
    } | keys
    document = {
        "global": {f"core:{key}": value for key, value in keys.items() if value is not None},
        "captures": [{f"core:{k}": v for k, v in c.items()} for c in captures or []],
    }
    stem.with_name(stem.name + ".sigmf-meta").write_text(json.dumps(document))
    stem.with_name(stem.name + ".sigmf-data").write_bytes(samples.tobytes() if raw is None else raw)
    return stem


def assert_same(recording, count=2):
    reports = list(estimate(recording, SMALL))
    assert len(reports) == count
    for report in reports:
        assert_finds(report.targets, THREE.path, deg=0.1, ns=1, hz=250, aod_deg=1)


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"c{t}_{end}"
            for t in ("f32", "f64", "i32", "i16", "u32", "u16")
            for end in ("le", "be")
        ),
        "ci8",
        "cu8",
        "ci16",
    ],
)
def test_every_complex_datatype(tmp_path, name):
    kind, bits = name[1], int(name[2:].split("_")[0])
    parts = SAMPLES.view(np.float32).astype(float)
    if kind != "f":
        parts = np.round(parts / np.abs(parts).max() * (2 ** (bits - 1) - 2)) + (
            kind == "u"
        ) * 2 ** (bits - 1)
    raw = parts.astype(f"{'>' if name.endswith('be') else '<'}{kind}{bits // 8}").tobytes()
    assert_same(put(tmp_path / "r", raw=raw, datatype=name))


@pytest.mark.parametrize("suffix", ["", ".sigmf-meta", ".sigmf-data"])
def test_any_of_a_recordings_names_with_dots_and_spaces(tmp_path, suffix):
    assert_same(f"{put(tmp_path / 'run 5.8 GHz.v2')}{suffix}")


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.zip"])
def test_an_archive(tmp_path, suffix):
    (tmp_path / "in" / "r").mkdir(parents=True)
    put(tmp_path / "in" / "r" / "r")
    if suffix.endswith("zip"):
        shutil.make_archive(tmp_path / "a.sigmf", "zip", tmp_path / "in")
    else:
        with tarfile.open(tmp_path / f"a{suffix}", "w:gz" if suffix.endswith("gz") else "w") as tar:
            tar.add(tmp_path / "in" / "r", "r")
    assert_same(tmp_path / f"a{suffix}")


def test_a_collection_and_raw_files_with_one_channel_each(tmp_path):
    stems = [put(tmp_path / f"ch{n}", SAMPLES[:, [n]]) for n in range(16)]
    streams = [{"name": stem.name, "hash": ""} for stem in stems]
    (tmp_path / "all.sigmf-collection").write_text(
        json.dumps({"collection": {"core:streams": streams}})
    )
    assert_same(tmp_path / "all.sigmf-collection")
    assert_same(open_recording([f"{stem}.sigmf-data" for stem in stems], raw="fc32"))


def test_a_dataset_with_header_and_trailing_bytes(tmp_path):
    raw = b"H" * 44 + SAMPLES[:FRAME].tobytes() + b"h" * 7 + SAMPLES[FRAME:].tobytes() + b"T" * 500
    captures = [{"sample_start": 0, "header_bytes": 44}, {"sample_start": FRAME, "header_bytes": 7}]
    put(tmp_path / "r", captures=captures, dataset="other.dat", trailing_bytes=500)
    (tmp_path / "other.dat").write_bytes(raw)
    assert_same(tmp_path / "r")


def test_odd_metadata_and_a_file_cut_in_mid_sample(tmp_path, caplog):
    extensions = [{"name": "unknown", "version": "v2.0", "optional": False}]
    stem = put(
        tmp_path / "r",
        raw=SAMPLES.tobytes() + b"\0" * 5,
        version="v1.0.0",
        extensions=extensions,
        captures=[{"sample_start": 0, "frequency": float("nan")}],
    )
    meta = tmp_path / "r.sigmf-meta"
    meta.write_text(meta.read_text(), encoding="utf-8-sig")
    assert_same(stem)
    assert "truncated in mid-sample" in caplog.text


def test_captures_that_follow_on_lose_nothing(tmp_path, caplog):
    captures = [{"sample_start": n, "global_index": n + 50} for n in (0, 1000, 3000)]
    assert_same(put(tmp_path / "r", captures=captures))
    assert not caplog.text


def test_a_new_capture_tears_a_free_running_interval(tmp_path, caplog):
    captures = [{"sample_start": 0}, {"sample_start": LAB.interval_samples * 3 // 2}]
    reports = list(
        estimate(put(tmp_path / "r", heard(LAB, ROOM, 3), captures=captures, sample_rate=20e6), LAB)
    )
    assert [report.sync.lost_intervals for report in reports] == [0, 1]
    assert_walker(reports[1])


@pytest.mark.parametrize("ratio", [0.75, 1.25, 2])
def test_another_sample_rate_is_resampled(tmp_path, ratio):
    other = resample(SAMPLES, round(len(SAMPLES) * ratio)).astype(np.complex64)
    assert_same(put(tmp_path / "r", other, sample_rate=RATE * ratio))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_a_recording_at_any_scale(tmp_path, scale):
    assert_same(put(tmp_path / "r", SAMPLES * np.float32(scale)))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"datatype": "rf32_le"}, "real-valued"),
        ({"datatype": "cf16_le"}, "unknown datatype"),
        ({"num_channels": 4}, "has 4 channels, .* rx.elements is 16.*core:num_channels"),
        ({"captures": [{"frequency": 2.4e9}]}, "recorded at 2400000000 Hz .* waveform.carrier_hz"),
        ({"sample_rate": 1e6}, "core:sample_rate"),
        ({"raw": b""}, "is empty"),
        ({"samples": SAMPLES[:500]}, "without one whole interval"),
        (
            {
                "samples": np.where(
                    np.arange(len(SAMPLES))[:, None] == 77, np.float32("nan"), SAMPLES
                )
            },
            "NaN .* sample 77",
        ),
        ({"extensions": [{"name": "afdm", "version": "2.0.0"}]}, "Update gr-afdm"),
    ],
)
def test_an_unusable_recording_is_refused_with_the_cause(tmp_path, keys, words):
    with pytest.raises(AfdmError, match=words):
        list(estimate(put(tmp_path / "r", **keys), SMALL))


JSON = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-9, 10**20),
    st.floats(),
    st.text(max_size=4),
    st.just([1]),
    st.just({}),
)
KEYS = [
    "datatype",
    "sample_rate",
    "num_channels",
    "offset",
    "dataset",
    "trailing_bytes",
    "extensions",
]
CAPTURE_KEYS = ["sample_start", "header_bytes", "global_index", "frequency"]


def outcome(recording):
    try:
        return str(
            sum(len(p) for p in open_recording(recording).stream(SMALL) if not isinstance(p, Gap))
        )
    except AfdmError as error:
        return " ".join(str(error).split())


@settings(max_examples=300)
@given(
    st.dictionaries(st.sampled_from(KEYS), JSON, max_size=2),
    st.lists(st.dictionaries(st.sampled_from(CAPTURE_KEYS), JSON, max_size=2), max_size=3),
)
def test_damaged_metadata_is_read_or_refused(tmp_path, keys, captures):
    said = outcome(put(tmp_path / "r", SAMPLES[:300], captures=captures, **keys))
    assert said.isdigit() or said.endswith(".")


@settings(max_examples=100)
@given(st.sampled_from(["w", "w:gz"]), st.floats(0, 1), st.binary(max_size=9), st.booleans())
def test_a_damaged_archive_is_read_or_refused(tmp_path, mode, where, junk, cut):
    put(tmp_path / "r", SAMPLES[:9])
    with tarfile.open(tmp_path / "a.sigmf", mode) as tar:
        for suffix in ("meta", "data"):
            tar.add(tmp_path / f"r.sigmf-{suffix}", f"r/r.sigmf-{suffix}")
    raw = (tmp_path / "a.sigmf").read_bytes()
    at = int(where * min(len(raw), 5000))
    (tmp_path / "a.sigmf").write_bytes(raw[:at] + junk + (b"" if cut else raw[at + len(junk) :]))
    said = outcome(tmp_path / "a.sigmf")
    assert said.isdigit() or said.endswith(".")


@pytest.mark.parametrize("datatype", ["cf32_le", "ci16_le"])
def test_what_we_write_passes_the_validator_and_keeps_its_gaps_and_profile(tmp_path, datatype):
    scaled = SAMPLES / np.float32(8)
    Writer(tmp_path / "r", SMALL, 16, datatype).write_live(
        [scaled[:100], Gap(30), Gap(10, True), scaled[140:200], Gap(5, True), scaled[205:]]
    )
    theirs = sigmf.fromfile(str(tmp_path / "r.sigmf-meta"))
    theirs.validate()
    np.testing.assert_allclose(theirs.read_samples()[:100], scaled[:100], atol=1e-4)
    ours = open_recording(tmp_path / "r")
    assert ours.profile() == SMALL
    assert [p for p in ours.stream(SMALL) if isinstance(p, Gap)] == [Gap(40), Gap(5, True)]


def test_a_failed_whole_write_leaves_nothing(tmp_path):
    def stream():
        yield SAMPLES
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Writer(tmp_path / "r", SMALL, 16).write_whole(stream())
    assert os.listdir(tmp_path) == []


def test_a_pattern_that_names_both_files_is_one_recording(tmp_path):
    put(tmp_path / "r")
    assert_same(sorted(tmp_path.glob("r.sigmf-*")))


@pytest.mark.parametrize(("share", "warned"), [(0.5, True), (0.625, False)])
def test_a_rate_with_no_room_for_the_resampler_is_warned_of(tmp_path, caplog, share, warned):
    samples = heard(LAB, ROOM)
    slow = resample(samples, round(len(samples) * share)).astype(np.complex64)
    (report,) = estimate(put(tmp_path / "r", slow, sample_rate=20e6 * share, captures=[]), LAB)
    assert ("false targets" in caplog.text) == warned
    if not warned:
        assert_walker(report)


def test_an_interleaved_raw_file_without_its_channel_count_is_told_so(tmp_path):
    SAMPLES.tofile(tmp_path / "r.dat")
    with pytest.raises(AfdmError, match=r"has 1 channel, .* --raw-channels"):
        estimate(open_recording(tmp_path / "r.dat", raw="cf32"), SMALL)


@pytest.mark.parametrize(
    "named", ["ABSOLUTE", "../secret.dat", "..\\secret.dat", "x/../../secret.dat"]
)
def test_a_dataset_is_looked_for_only_beside_its_metadata(tmp_path, named):
    (tmp_path / "in" / "x").mkdir(parents=True)
    SAMPLES.tofile(tmp_path / "secret.dat")
    stem = put(
        tmp_path / "in" / "r", dataset=named.replace("ABSOLUTE", str(tmp_path / "secret.dat"))
    )
    with pytest.raises(AfdmError, match=r"cannot read .*in/secret\.dat"):
        open_recording(stem)
    (tmp_path / "secret.dat").rename(tmp_path / "in" / "secret.dat")
    assert_same(stem)


def test_a_collection_names_nothing_outside_its_folder(tmp_path):
    (tmp_path / "in" / "under").mkdir(parents=True)
    put(tmp_path / "r")
    put(tmp_path / "in" / "under" / "r")
    collection = tmp_path / "in" / "all.sigmf-collection"
    collection.write_text(json.dumps({"collection": {"core:streams": [{"name": "under/r"}]}}))
    assert_same(collection)
    collection.write_text(collection.read_text().replace("under/", "../"))
    with pytest.raises(AfdmError, match="cannot read"):
        open_recording(collection)


@pytest.mark.parametrize("ppm", [20, -0.5])
def test_a_rate_some_ppm_off_is_resampled_and_said_to_be(tmp_path, caplog, ppm):
    samples = heard(SMALL, THREE.changed(faults={"sample_clock_ppm": ppm}), 60)
    reports = list(
        estimate(put(tmp_path / "r", samples, sample_rate=RATE * (1 + ppm * 1e-6)), SMALL)
    )
    assert_finds(reports[58].targets, THREE.path, ns=1)  # the last would be 135 ns late
    assert "resampling" in caplog.text
