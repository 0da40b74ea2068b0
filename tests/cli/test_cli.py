import csv
import json
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from helpers import (
    DIRECT,
    LAB,
    ROOM,
    SMALL,
    THREE,
    assert_finds,
    assert_refused,
    assert_walker,
    cli,
    cli_reports,
    command,
    nearest,
    path,
    saved,
    write_recording,
)

from gr_afdm import Scene, load_scene
from gr_afdm.waveform.frame import pilot_frame


def test_simulate_alone_shows_the_papers_truth_beside_estimates():
    done = cli("simulate")
    assert (done.returncode, done.stderr) == (0, "")
    rows = [line.split() for line in done.stdout.splitlines()[3:]]
    assert [float(row[2]) for row in rows[::2]] == [20, -35, 50]
    assert [float(row[1]) for row in rows[1::2]] == pytest.approx([20, -35, 50], abs=0.002)


def test_simulate_takes_a_method_an_snr_a_seed_and_a_count():
    options = ["simulate", "--method", "CPD", "--targets", 3, "--snr-db", -10, "--reports", 2]
    first, other = cli_reports(*options), cli_reports(*options, "--seed", 1)
    assert len(first) == 2
    assert first[0].targets != other[0].targets
    assert first[0].targets[0].snr_db == pytest.approx(49.5, abs=0.5)
    assert_finds(first[1].targets, load_scene("paper").path)


def test_simulate_runs_the_rail():
    (report,) = cli_reports("simulate", "--profile", "rail")
    assert len(report.targets) == 3
    assert nearest(report.targets, 24).range_m == pytest.approx(3, rel=0.01)


def test_transmit_writes_interleaved_antennas_and_overwrites_only_when_asked(tmp_path):
    options = ["transmit", "--profile", "lab", "--frames", 3, "--out", tmp_path / "tx.v1"]
    assert cli(*options).returncode == 0
    keys = json.loads((tmp_path / "tx.v1.sigmf-meta").read_text())["global"]
    assert (keys["core:datatype"], keys["core:num_channels"], keys["core:sample_rate"]) == (
        "cf32_le",
        4,
        20e6,
    )
    sent = np.fromfile(tmp_path / "tx.v1.sigmf-data", "<c8").reshape(-1, 4).T
    assert np.array_equal(sent, np.tile(pilot_frame(LAB), 3))
    assert_refused(cli(*options), "exists", "--force")
    assert cli(*options, "--force").returncode == 0


def test_estimate_prints_each_format_and_a_line_for_an_empty_scene(recording, tmp_path):
    assert_finds(cli_reports("estimate", recording)[3].targets, THREE.path)
    rows = list(csv.DictReader(cli("estimate", recording, "--format", "csv").stdout.splitlines()))
    assert sorted(round(float(row["aoa_deg"])) for row in rows) == [-35] * 4 + [20] * 4 + [50] * 4
    assert cli("estimate", recording).stdout.count("3 targets") == 4
    empty = write_recording(tmp_path / "empty", SMALL, Scene(snr_db=0), 2)
    assert [report.targets for report in cli_reports("estimate", empty)] == [(), ()]


def test_calibrate_then_estimate(tmp_path):
    faults = {"element_phase_deg": 180, "element_gain_db": 2, "clock_ppm": -8}
    reference = write_recording(
        tmp_path / "ref", LAB, Scene(snr_db=20, path=[DIRECT], faults=faults), 50
    )
    walk = write_recording(tmp_path / "walk", LAB, ROOM.changed(faults=faults), 50)
    done = cli(
        "calibrate",
        reference,
        "--aoa-deg",
        -10,
        "--aod-deg",
        8,
        "--range-m",
        6,
        "--out",
        tmp_path / "c.json",
    )
    assert "Residual -" in done.stdout
    assert_walker(cli_reports("estimate", walk, "--calibration", tmp_path / "c.json")[0])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["simulate", "--profile", "nowhere.toml"], "nowhere.toml"),
        (["simulate", "--scene", "lab"], "position_m"),
        (["simulate", "--snr-db", "nan"], "--snr-db"),
        (["simulate", "--method", "esprit"], "esprit"),
        (["estimate", "REC", "--profile", "paper"], "rx.elements is 401"),
        (["estimate", "REC", "--raw-channels", "2"], "--raw"),
        (["estimate", "missing"], "missing"),
        (["estimate", "REC", "--calibration", "REC"], "calibration"),
        (["calibrate", "REC", "--out", "c.json"], "--aoa-deg"),
        (["stitch", "REC"], "subarray"),
        (["transmit", "--profile", "paper", "--frames", 10**12, "--out", "big"], "are free"),
        (["transmit", "--profile", "paper", "--frames", 1, "--out", "no/such/tx"], "no folder"),
        (["estimat"], "estimat"),
    ],
)
def test_bad_input_gets_one_line(recording, tmp_path, arguments, words):
    assert_refused(cli(*(recording if a == "REC" else a for a in arguments), cwd=tmp_path), words)
    assert not list(tmp_path.iterdir())


def test_a_late_path_is_named(tmp_path):
    scene = saved(Scene(path=[path(0, 0, 5000)]), tmp_path / "late.toml")
    assert_refused(cli("simulate", "--scene", scene), "path[1]", "delay_s", "waveform.prefix")


def test_an_exception_in_a_block_ends_the_command(tmp_path):
    (tmp_path / "b.py").write_text(
        "class B:\n  def __init__(s, p, t): pass\n  def estimate(s, t): 1 / 0\n"
    )
    done = cli("simulate", "--reports", 10**6, "--method", f"{tmp_path}/b.py:B")
    assert done.returncode == 1
    assert done.stderr.startswith("Error: ZeroDivisionError")
    assert done.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("job", "ending", "status"),
    [
        ("simulate", signal.SIGINT, 130),
        ("simulate", None, 141),
        ("estimate", signal.SIGTERM, 143),
        pytest.param("simulate", signal.SIGTERM, 143, marks=pytest.mark.slow),
        pytest.param("estimate", signal.SIGINT, 130, marks=pytest.mark.slow),
        pytest.param("estimate", None, 141, marks=pytest.mark.slow),
    ],
)
def test_a_signal_or_a_closed_pipe_ends_a_run_quietly(tmp_path, job, ending, status):
    if job == "simulate":
        arguments = ["--profile", saved(SMALL, tmp_path / "p.toml"), "--reports", 10**7]
    else:
        arguments = [write_recording(tmp_path / "r", SMALL, THREE, 150)]  # more than a pipe holds
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command(job, *arguments, "--format", "jsonl"), **pipes) as child:
        assert child.stdout.readline().startswith(b'{"time_s": 0.0')
        child.send_signal(ending) if ending else child.stdout.close()
        assert child.wait(60) == status
        assert re.sub(rb"\w+: \d+%\n", b"", child.stderr.read()) == b""  # but for progress


def imported_by(program):
    program += "\nimport sys; print(*{name.split('.')[0] for name in sys.modules}, file=sys.stderr)"
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    return set(done.stderr.split())


def test_help_imports_nothing_heavy():
    loaded = imported_by(
        "from gr_afdm.cli.commands import group; group(['--help'], standalone_mode=False)"
    )
    assert "click" in loaded
    assert not loaded & {"numpy", "pydantic", "gnuradio", "rich"}


@pytest.mark.parametrize(
    ("arguments", "needs"),
    [
        (["estimate", "REC", "--plot", "p.png"], set()),
        (["simulate"], set()),
        (["run", "--profile", "paper", "--emulate", "paper", "--reports", "1"], set()),
        (["doctor"], {"gnuradio", "uhd"}),
    ],
    ids=["estimate", "simulate", "run", "doctor"],
)
def test_a_command_loads_only_what_it_needs(arguments, needs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "REC" in arguments:
        write_recording(tmp_path / "REC", LAB, ROOM, 52)
    loaded = imported_by(f"import gr_afdm.cli.commands as c; assert not any(c.invoke({arguments}))")
    assert loaded & {"dask", "distributed", "tensorly", "gnuradio", "uhd"} == needs


def test_a_users_own_pyfftw_is_whole_after_ours_has_run():
    assert "dask" in imported_by("""
import numpy as np
from gr_afdm.dsp.fourier import transform
ones = np.ones(1 << 16, np.complex64)
assert transform(ones, 1.0)[0] == len(ones)
import pyfftw
assert pyfftw.interfaces.numpy_fft.fft(ones)[0] == pyfftw.builders.fft(ones)()[0] == len(ones)
assert pyfftw.interfaces.dask_fft
""")


@pytest.mark.parametrize("module", ["click", "numpy.core", "pydantic_core", "numba"])
def test_ctrl_c_inside_an_import_ends_quietly(module):
    program = f"""
import os, sys
class Interrupter:
    def find_spec(self, name, *_):
        if name.replace("._core", ".core") == {module!r}:
            try:
                os.kill(os.getpid(), {signal.SIGINT:d})
                sum(range(1000))
            except BaseException as error:  # as compiled modules do
                raise ImportError from error
sys.meta_path.insert(0, Interrupter())
from gr_afdm.cli.main import main
main()
"""
    arguments = [sys.executable, "-c", program, "simulate", "--reports", "1000"]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (130, "")


def test_a_long_file_with_no_signal_gets_its_checklist_once(tmp_path):
    profile = LAB.changed(waveform={"subcarriers": 64, "slot": 96, "c1": "3/128"})
    done = cli("estimate", write_recording(tmp_path / "r", profile, Scene(snr_db=0), 1500))
    assert_refused(done, "no signal", "Check that the transmitter")
    assert done.stderr.count("Check that the transmitter") == done.stderr.count("Warning") == 1


@pytest.mark.parametrize(
    "faults", [{"start_sample": -200_000}, {"lost": [[100_000, 777], [400_000, 50_000]]}]
)
def test_simulate_gives_the_reports_asked_for_in_spite_of_faults(tmp_path, faults):
    profile, scene = saved(LAB, tmp_path / "p.toml"), ROOM.changed(faults=faults)
    options = ["--profile", profile, "--scene", saved(scene, tmp_path / "s.toml")]
    reports = cli_reports("simulate", *options, "--reports", 2)
    assert len(reports) == 2
    assert_walker(reports[1])
