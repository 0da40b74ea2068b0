"""Every shipped graph compiles with grcc and runs to a correct detection."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import pytest
import yaml
from helpers import assert_refused, cli, write_recording

from gr_afdm import blocks, load_profile, load_scene
from gr_afdm.cli.companion import DESCRIPTIONS
from gr_afdm.system.files import shipped

GRAPHS = {
    file.stem: file
    for folder in ("flowgraphs", "calibration")
    for file in shipped(folder).glob("*.grc")
}
RELEASE = Path(__file__).parent.parent / "released" / "170a07e"
ANGLES = {"paper": [-35, 20, 50], "lab": [18.5], "replay": [18.5], "usrp": [25], "pluto": [25]}


def grcc(files, folder):
    home = str(folder.parent)  # of all this worker's tests, so that grcc reads its blocks once
    environment = os.environ | {"GRC_BLOCKS_PATH": str(DESCRIPTIONS), "HOME": home}
    arguments = [sys.executable, shutil.which("grcc"), "-o", folder, *files]
    return subprocess.run(arguments, env=environment, capture_output=True, text=True, timeout=100)


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    folders = {released: tmp_path_factory.mktemp("graphs") for released in (False, True)}
    for released, files in ((False, GRAPHS.values()), (True, RELEASE.glob("*.grc"))):
        done = grcc(files, folders[released])
        assert done.returncode == 0, done.stdout + done.stderr
    return lambda name, released=False: [sys.executable, folders[released] / f"afdm_{name}.py"]


@contextmanager
def running(program, folder, display, ends_alone=False):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("GR_CONF")} | display
    with subprocess.Popen(
        program, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            yield child.stdout
        finally:
            if not ends_alone:
                child.terminate()
        child.stdout.read()
        assert child.wait(60) in (0, -15)


def test_every_block_is_described_and_every_graph_is_tested():
    described = [yaml.safe_load(file.read_text()) for file in DESCRIPTIONS.glob("*.block.yml")]
    made = {d["templates"]["make"].split("(")[0].removeprefix("afdm.") for d in described}
    assert made == {name for name in blocks.__all__ if name[0].isupper()}
    assert all(d["category"].startswith("[AFDM]") and d["documentation"] for d in described)
    assert set(GRAPHS) == {*ANGLES, "room", "road", "link", "calibrate"}
    assert cli("companion", "--blocks-path").stdout.strip() == str(DESCRIPTIONS)


@pytest.mark.parametrize(
    ("name", "released"),
    [
        *((name, False) for name in ("paper", "usrp")),
        *(pytest.param(name, False, marks=pytest.mark.slow) for name in ("lab", "replay", "pluto")),
        ("paper", True),
        *(pytest.param(name, True, marks=pytest.mark.slow) for name in ("lab", "replay", "usrp")),
    ],
)
def test_a_graph_detects_its_targets(name, released, compiled, tmp_path, display):
    if name in ("replay", "paper"):  # so that it shows if Qt uses freed memory at exit
        display = display | {"PYTHONMALLOC": "debug"}
    if name == "replay":
        write_recording(tmp_path / "walk", load_profile("lab"), load_scene("lab"), 260)
    with running(compiled(name, released), tmp_path, display, name == "paper") as output:
        lines = [output.readline() for _ in range(3 + len(ANGLES[name]))]
    assert f"{len(ANGLES[name])} target" in lines[0]
    assert sorted(float(line.split()[1]) for line in lines[3:]) == pytest.approx(
        ANGLES[name], abs=0.7
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "across_m"), [("room", [2.1, 5.4]), ("road", [5.5, 9, 12.5])])
def test_a_graph_follows_its_scene(name, across_m, compiled, tmp_path, display):
    with running(compiled(name), tmp_path, display) as output:
        next(line for line in islice(output, 400) if f"{len(across_m)} tracks" in line)
        rows = list(islice((line for line in output if line.startswith("track ")), len(across_m)))
    assert sorted(float(row.split()[2]) for row in rows) == pytest.approx(across_m, abs=1)


def test_the_link_graph_carries_datagrams_between_two_sockets(compiled, tmp_path, display):
    with socket.socket(type=socket.SOCK_DGRAM) as ours:
        ours.bind(("127.0.0.1", 0))
        ours.settimeout(60)
        with socket.socket(type=socket.SOCK_DGRAM) as spare:
            spare.bind(("127.0.0.1", 0))
            theirs = spare.getsockname()
        ports = ["--in-port", str(theirs[1]), "--out-port", str(ours.getsockname()[1])]
        with running([*compiled("link"), *ports], tmp_path, display) as output:
            assert "locked" in output.readline()
            ours.sendto(datagram := bytes(range(250)) * 20, theirs)
            assert ours.recv(1 << 16) == datagram


@pytest.mark.parametrize("released", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_calibration_graph_writes_a_calibration_that_corrects_the_array(
    compiled, tmp_path, released
):
    subprocess.run(compiled("calibrate", released), cwd=tmp_path, check=True, timeout=100)
    arguments = ["--profile", "b210-2x2", "--scene", "uncalibrated", "--format", "jsonl"]
    done = cli("simulate", *arguments, "--calibration", tmp_path / "calibration.json")
    (target,) = json.loads(done.stdout)["targets"]
    assert (target["aoa_deg"], target["aod_deg"]) == pytest.approx((25, -20), abs=0.7)


def test_a_wrong_parameter_fails_its_check(tmp_path):
    (tmp_path / "bad.grc").write_text(
        GRAPHS["paper"].read_text().replace("frames: '4'", "frames: '-4'")
    )
    done = grcc([tmp_path / "bad.grc"], tmp_path)
    assert done.returncode != 0
    assert "frames >= 0" in done.stdout + done.stderr


def test_companion_without_a_display_says_so(no_display, tmp_path):
    assert_refused(
        cli("companion", env=no_display | {"QT_QPA_PLATFORM": "offscreen"}), "no display"
    )
    assert "no display" in cli("companion", "lab", env=no_display, cwd=tmp_path).stderr
    assert (tmp_path / "lab.grc").exists()  # for grcc
