"""No command loses a file: its own inputs, another run's output, or what it has gathered."""

import errno
import json
import os
import resource
import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest
from helpers import SMALL, THREE, assert_refused, cli, command, saved, write_recording

from gr_afdm import AfdmError, open_recording
from gr_afdm.cli.commands import group
from gr_afdm.cli.main import uninterrupted
from gr_afdm.cli.outputs import Output, Writing
from gr_afdm.pipeline.chain import Sensed
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Report
from gr_afdm.system.outputs import atomic, claimed, write_text
from gr_afdm.view import export

LINK = ["--profile", "link", "--data", "sent"]


def test_each_command_with_force_claims_its_outputs():
    forced = [c for c in group.commands.values() if any(p.name == "force" for p in c.params)]
    assert [c.name for c in forced if not isinstance(c, Writing)] == ["sweep"]  # a folder
    for each in forced:
        named = {"out", "plot", "save_tensor", "spectrogram", "data_out"}
        assert each.name == "sweep" or all(
            isinstance(p, Output) for p in each.params if p.name in named
        )


@pytest.mark.parametrize(
    ("held", "job"),
    [
        ("r.sigmf-data", ["record", "--profile", "lab", "--emulate", "lab", "--out", "r"]),
        ("r.sigmf-meta", ["transmit", "--profile", "lab", "--frames", 1, "--out", "r"]),
        ("got", ["simulate", *LINK, "--data-out", "got"]),
        ("t.npz", ["simulate", "--save-tensor", "t.npz"]),
        ("trials.jsonl", ["sweep", "--methods", "ml", "--out", "."]),
    ],
)
def test_an_output_that_another_run_holds_is_refused_even_with_force(tmp_path, held, job):
    (tmp_path / "sent").write_text("data")
    with claimed(tmp_path / held, overwrite=False):
        assert_refused(cli(*job, "--force", cwd=tmp_path), "another run is writing")
    assert os.listdir(tmp_path) == ["sent"]


@pytest.mark.parametrize(
    "job",
    [
        "calibrate --profile p.toml --emulate cable --cable --out p.toml",
        "calibrate --profile lab --emulate s.toml --cable --out s.toml",
        "calibrate --poses poses.csv --out poses.csv",
        "calibrate --poses poses.csv --raw cf32 --profile p.toml --out r.npz",
        "estimate r.npz --raw cf32 --profile p.toml --save-tensor r.npz",
        "estimate r.npz --raw cf32 --profile p.toml --save-tensor ./link.npz",
        "transmit --profile link --data x.sigmf-data --out x",
        "simulate --profile link --data got.part --data-out got",
        "simulate --profile link --method m.py:M --data got.part --data-out m.py",
    ],
)
def test_force_never_replaces_an_input(tmp_path, job):
    saved(SMALL, tmp_path / "p.toml")
    saved(THREE, tmp_path / "s.toml")
    (tmp_path / "poses.csv").write_text("recording,aoa_deg,aod_deg\nr.npz,0,0\n")
    for name in ("r.npz", "x.sigmf-data", "got.part", "m.py"):
        (tmp_path / name).write_bytes(b"#" * 128)
    (tmp_path / "link.npz").symlink_to("r.npz")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert_refused(cli(*job.split(), "--force", cwd=tmp_path), "is read here")
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_the_next_writer_clears_what_a_killed_one_left_and_spares_a_live_ones(tmp_path):
    killed = (
        "import os, pathlib; from gr_afdm.system.outputs import atomic\n"
        "with atomic(pathlib.Path('big'), False) as new: new.write_text('half'); os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", killed], cwd=tmp_path)
    assert len(os.listdir(tmp_path)) == 1
    with atomic(tmp_path / "live", False) as scratch:
        scratch.write_text("kept")
        write_text(tmp_path / "other", "", False)
    assert sorted(os.listdir(tmp_path)) == ["live", "other"]
    assert (tmp_path / "live").read_text() == "kept"


def test_ctrl_c_waits_for_the_last_write():
    done = []

    def write():
        with uninterrupted():
            signal.raise_signal(signal.SIGINT)
            done.append(True)

    with pytest.raises(KeyboardInterrupt):
        write()
    assert done


def test_a_full_disk_keeps_the_first_tensors_and_says_so(recording, tmp_path):
    each = 8 * 16 * 4 * 256
    done = subprocess.run(
        command("estimate", recording, "--save-tensor", tmp_path / "t.npz"),
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3 * each + 9,) * 2),
    )
    assert_refused(done, "t.npz", os.strerror(errno.EFBIG), "the first 2 tensors")
    assert len(np.load(tmp_path / "t.npz")["tensor"]) == 2
    assert os.listdir(tmp_path) == ["t.npz"]


def test_only_a_mat_file_has_a_limit_and_the_run_ends_there(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "MAT_BYTES", 100)
    endless, limited = (
        export.TensorFile(tmp_path / f"t.{k}", SMALL, None, False) for k in ("npz", "mat")
    )

    def sensed(size):
        values = np.ones((1, 1, 1, size), np.complex64)
        return Sensed(Report(time_s=0, targets=()), Observation(SMALL.waveform, values))

    endless.add(sensed(99))
    endless.close()
    limited.add(sensed(8))
    with pytest.raises(AfdmError, match="is full"):
        limited.add(sensed(8))
    with pytest.raises(AfdmError, match="the first 1 tensors"):
        limited.close()
    assert sorted(os.listdir(tmp_path)) == ["t.mat", "t.npz"]


def test_record_refuses_a_job_that_cannot_fit(tmp_path):
    job = "record --profile lab --emulate lab --seconds 1e8 --out r"
    assert_refused(cli(*job.split(), cwd=tmp_path), "r.sigmf-data would take")
    assert not os.listdir(tmp_path)


def test_the_rails_hint_is_one_word_to_a_shell(tmp_path):
    job = ["record", "--profile", "rail", "--emulate", "rail", "--stop", 1, "--out", "a b;c"]
    hint = cli(*job, cwd=tmp_path).stderr.rpartition("gr-afdm stitch")[2]
    assert shlex.split(hint) == ["a b;c-*.sigmf-meta", "--calibration", "FILE"]
    assert "'-*" in hint  # the pattern is outside the quotes


@pytest.mark.parametrize("key", ["captures", "annotations"])
@pytest.mark.parametrize("lacking", [0, 1])
def test_a_recording_that_ends_before_its_metadata_is_named_truncated(
    tmp_path, caplog, key, lacking
):
    meta = write_recording(tmp_path / "r", SMALL, THREE, 2)
    document, count = json.loads(meta.read_text()), 2 * SMALL.frame_samples
    counted = {"core:sample_count": 1} if key == "annotations" else {}
    document[key].append({"core:sample_start": count - 1 + lacking, **counted})
    meta.write_text(json.dumps(document))
    assert open_recording(meta).samples == count
    assert ("is truncated" in caplog.text) == bool(lacking)
