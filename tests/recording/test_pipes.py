"""Bare samples from standard input and named pipes."""

import json
import os
import pty
import subprocess
import threading
from contextlib import ExitStack, suppress

import pytest
from helpers import SMALL, THREE, assert_finds, command, heard, saved
from reading import RATE, assert_reads, noise, read

from gr_afdm import AfdmError, Report, open_recording
from gr_afdm.recording.formats import pipes

X = noise(3, 200_000)  # a channel is more than a pipe holds
RAW = {"raw": "cf32", "raw_rate_hz": RATE}


@pytest.fixture
def fifos(tmp_path):
    for n in range(3):
        os.mkfifo(tmp_path / f"ch{n}")
    return sorted(tmp_path.iterdir())


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(pipes, "NOTICE_S", 0.05)
    monkeypatch.setattr(pipes, "PATIENCE_S", 0.4)


def feed(contents):
    """Open the pipes in this order, then fill one after the other, as one program might."""

    def write():
        with suppress(BrokenPipeError), ExitStack() as stack:
            files = [stack.enter_context(open(path, "wb")) for path in contents]
            for file, data in zip(files, contents.values(), strict=True):
                file.write(data)
                file.flush()

    threading.Thread(target=write, daemon=True).start()


def test_standard_input_gives_the_targets(tmp_path):
    arguments = ["-", "--raw", "cf32", "--raw-channels", 16, "--format", "jsonl", "--profile"]
    done = subprocess.run(
        command("estimate", *arguments, saved(SMALL, tmp_path / "p.toml")),
        input=heard(SMALL, THREE, 2).tobytes(),
        capture_output=True,
        check=True,
    )
    first, second = (Report.from_dict(json.loads(line)) for line in done.stdout.splitlines())
    assert_finds(first.targets, THREE.path)
    assert_finds(second.targets, THREE.path)
    assert not done.stderr


def test_pipes_that_are_opened_and_filled_last_first(fifos):
    feed({fifos[n]: X[:, n].tobytes() for n in (2, 1, 0)})
    recording = open_recording(fifos, **RAW)
    assert recording.samples == 0
    assert_reads(recording, X)
    assert recording.samples_read == len(X)
    with pytest.raises(AfdmError, match="only once"):
        read(recording)


def test_a_pipe_beside_a_file_ends_in_mid_sample(fifos, tmp_path, caplog):
    X[:, 1].tofile(tmp_path / "file")
    feed({fifos[0]: X[:5000, 0].tobytes() + b"abc"})
    assert_reads([fifos[0], tmp_path / "file"], X[:5000, :2], **RAW)
    assert "last 3 bytes" in caplog.text
    assert "differ in length" in caplog.text


def test_an_empty_pipe_and_one_that_nobody_writes_to(fifos, impatient, caplog):
    feed({fifos[0]: b""})
    with pytest.raises(AfdmError, match="ch0 is empty"):
        read(fifos[0], raw_channels=2, **RAW)
    with pytest.raises(AfdmError, match=r"no sample came from .*ch1"):
        read(fifos[1], raw_channels=2, **RAW)
    assert "waiting for samples" in caplog.text


def test_a_writer_too_far_ahead_on_one_pipe_is_told_so(fifos, impatient, monkeypatch):
    monkeypatch.setattr(pipes, "BACKLOG_BYTES", 1 << 20)
    feed({fifos[1]: bytes(8 << 20), fifos[0]: bytes(8 << 20)})
    with pytest.raises(AfdmError, match="ch0 is silent while the other pipes"):
        read(fifos[:2], **RAW)


def test_a_pipe_needs_a_datatype_and_is_one_channel(fifos):
    with pytest.raises(AfdmError, match="Give --raw TYPE"):
        open_recording(fifos[0])
    with pytest.raises(AfdmError, match="given twice"):
        open_recording([fifos[0], fifos[0]], **RAW)


def test_a_terminal_is_refused():
    (keyboard, terminal), before = pty.openpty(), os.dup(0)
    os.dup2(terminal, 0)
    try:
        with pytest.raises(AfdmError, match="standard input is a terminal"):
            open_recording("-", **RAW)
    finally:
        os.dup2(before, 0)
        for descriptor in (keyboard, terminal, before):
            os.close(descriptor)
