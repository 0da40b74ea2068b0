"""Code runs only from where the user said, or with their consent."""

import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import SMALL, THREE, assert_refused, cli, command, saved, write_recording

from gr_afdm import AfdmError, Scene, load_profile, open_recording
from gr_afdm.radio.station import Station
from gr_afdm.system.children import python_command

MARK = "open(__file__ + '.ran', 'w').close()\n"
DRIVER = """
from collections import Counter
class Mine:
    counts = Counter()
    def __init__(self, profile, address, ends): pass
    def transmit(self, frame): pass
    def check(self): pass
    def receive(self): yield from ()
    def close(self): pass
"""
METHOD = "class M:\n  def __init__(s, p, t): pass\n  def estimate(s, t): return []\n"
LAUNCHERS = {"script": [Path(sys.executable).parent / "gr-afdm"], "module": command()}


def ran(folder):
    return [file.name for file in folder.glob("*.ran")]


def own_radio():
    port = {"device": "mine.py:Mine", "gain_db": 0}
    return load_profile("b210-2x2").changed(radio={"tx": port, "rx": port})


@pytest.mark.parametrize(
    ("launcher", "job"),
    [
        ("module", "simulate --view --reports 1"),
        pytest.param("script", "simulate --view --reports 1", marks=pytest.mark.slow),
        pytest.param(
            "module",
            "sweep --methods ml --snr-db 0 --trials 1 --workers 1 --out o",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_no_process_imports_from_the_current_folder(tmp_path, launcher, job):
    for name in ("PyQt5", "pyqtgraph", "numpy", "click", "multiprocessing", "pickle", "cupy"):
        (tmp_path / f"{name}.py").write_text(MARK)
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
    done = subprocess.run([*LAUNCHERS[launcher], *job.split()], cwd=tmp_path, env=environment)
    assert (done.returncode, ran(tmp_path)) == (0, [])


def test_a_child_of_an_interactive_python_does_not_either(tmp_path, monkeypatch):
    (tmp_path / "json.py").write_text(MARK)
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    subprocess.run(python_command("import json, gr_afdm"), cwd=tmp_path, check=True)
    assert ran(tmp_path) == []


def test_a_module_that_the_user_names_is_still_found_in_the_current_folder(recording, tmp_path):
    (tmp_path / "mine.py").write_text(METHOD)
    assert "no targets" in cli("estimate", recording, "--method", "mine:M", cwd=tmp_path).stdout


@pytest.fixture(params=["sweep", "radio"])
def job(request, tmp_path):
    """A command whose settings, and not whose arguments, name mine.py."""
    (tmp_path / "mine.py").write_text(MARK + DRIVER + METHOD)
    if request.param == "radio":
        profile = saved(own_radio(), tmp_path / "p.toml")
        return ["run", "--profile", profile, "--address", "x", "--only", "tx", "--seconds", 0.01]
    tables = {
        k: t.model_dump(exclude_unset=True) for k, t in (("profile", SMALL), ("scene", THREE))
    }
    keys = {"source": "paper", "methods": ["mine.py:M"], "snr_db": [0], "trials": 1, "seed": 0}
    (tmp_path / "settings.json").write_text(json.dumps(tables | keys))
    return ["sweep", "--repeat", ".", "--workers", 1, "--out", "o"]


def test_a_script_runs_named_code_only_with_consent_and_then_names_the_file(
    job, tmp_path, monkeypatch
):
    assert_refused(cli(*job, cwd=tmp_path), "mine.py, which was not run")
    assert ran(tmp_path) == []
    monkeypatch.setenv("GR_AFDM_RUN_CODE", "1")
    done = cli(*job, cwd=tmp_path, figures=False)
    assert (done.returncode, ran(tmp_path)) == (0, ["mine.py.ran"]), done.stderr
    assert done.stderr.count(f"running Python from {tmp_path / 'mine.py'}") == 1


@pytest.mark.parametrize(
    ("answer", "unasked"),
    [("", ""), *(pytest.param(*given, marks=pytest.mark.slow) for given in (("Y", ""), ("", "1")))],
)
def test_a_person_is_asked_first(job, tmp_path, answer, unasked):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, f"{answer}\n".encode())
    done = cli(*job, cwd=tmp_path, stdin=terminal, env=os.environ | {"GR_AFDM_RUN_CODE": unasked})
    shown = os.read(keyboard, 4096).decode()
    os.close(keyboard)
    os.close(terminal)
    assert (f"{tmp_path / 'mine.py'}. Run it?" in shown) == (not unasked)
    assert (done.returncode == 0) == bool(ran(tmp_path)) == bool(answer or unasked)


def test_a_profile_inside_a_recording_loads_no_code_unasked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MARK + DRIVER)
    profile = own_radio().changed(processing={"frames_per_estimate": 4})
    write_recording(tmp_path / "r", profile, Scene(snr_db=20, path=[THREE.path[0]]), 8)
    assert cli("estimate", "r").returncode == 0
    station = Station(open_recording("r").profile().changed(processing={"max_clock_ppm": 9}))
    station.addresses = {"rx": "x"}
    with pytest.raises(AfdmError, match="was not run"):
        station.open()
    assert ran(tmp_path) == []


def test_a_program_runs_the_driver_that_it_names_but_not_one_that_its_file_does(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MARK + DRIVER)
    with Station(load_profile(saved(own_radio(), tmp_path / "p.toml"))) as station:
        station.addresses = {"rx": "x"}
        with pytest.raises(AfdmError, match="was not run"):
            station.open()
    assert ran(tmp_path) == []
    with Station(own_radio()) as station:
        station.addresses = {"rx": "x"}
        station.open()
    assert ran(tmp_path) == ["mine.py.ran"]


def test_a_stream_that_ends_before_any_report_gets_one_line(tmp_path, monkeypatch):
    monkeypatch.setenv("GR_AFDM_RUN_CODE", "1")
    (tmp_path / "mine.py").write_text(DRIVER)
    profile = saved(own_radio(), tmp_path / "p.toml")
    done = cli(
        "run", "--profile", profile, "--address", "x", "--only", "rx", "--reports", 2, cwd=tmp_path
    )
    assert_refused(done, "no report came")
