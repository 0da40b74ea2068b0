"""What programs and stored files rely on.

The folder beside this file was written by the release that it is named after. Never change it.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import surface
from helpers import assert_finds, cli, path

import gr_afdm
from gr_afdm.cli.commands import group
from gr_afdm.settings.tables import tomllib

RELEASE = Path(__file__).parent / "170a07e"
FROZEN = json.loads((RELEASE / "surface.json").read_text())
UNDOCUMENTED = {"gr_afdm.blocks.Estimator.watch"}  # no page of a release showed these


def assert_holds(stored, now):
    """All that was stored is still there, whatever has been added."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(value, now[key])
    elif isinstance(stored, list):
        for value, same in zip(stored, now, strict=True):
            assert_holds(value, same)
    else:
        assert now == stored


def test_every_signature_still_takes_the_calls_that_it_took():
    now = surface.python()
    assert set(FROZEN["python"]) - set(now) == UNDOCUMENTED
    for name, before in FROZEN["python"].items():
        if before is not None and name in now:
            by_place = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[name][: len(by_place)] == by_place, name
            assert [p for p in before if p not in now[name]] == [], name
            assert [p for p in now[name] if p not in before and len(p) < 3] == [], name


def test_files_reports_and_companion_blocks_keep_their_keys_and_defaults():
    assert_holds(FROZEN["keys"], surface.keys())
    assert_holds(FROZEN["companion"], surface.companion())


def test_commands_keep_their_flags():
    now = surface.flags(group)
    for name, flags in FROZEN["flags"].items():
        assert set(flags) <= set(now[name])


@pytest.mark.parametrize("name", ["profile", "scene"])
def test_a_profile_and_a_scene_open_whole(name):
    file = RELEASE / f"{name}.toml"
    stored = tomllib.loads(file.read_text().replace('"3/128"', str(3 / 128)))
    loaded = getattr(gr_afdm, f"load_{name}")(file)
    assert loaded.model_dump(mode="json", exclude_unset=True) == stored


def test_a_calibration_opens_whole():
    file = RELEASE / "calibration.json"
    stored = json.loads(file.read_text())
    assert_holds(stored, gr_afdm.load_calibration(file).model_dump(mode="json"))


def test_a_recording_gives_its_echo_with_the_same_keys_columns_and_tensor(tmp_path):
    job = ["estimate", RELEASE / "recording", "--calibration", RELEASE / "calibration.json"]
    now = json.loads(cli(*job, "--format", "jsonl", "--save-tensor", tmp_path / "t.npz").stdout)
    before = json.loads((RELEASE / "reports.jsonl").read_text())
    assert set(before) <= set(now)
    assert set(before["sync"]) <= set(now["sync"])
    assert set(before["targets"][0]) <= set(now["targets"][0])
    for line in (before, now):  # the scene's echo, less the 6 m of the direct path
        assert_finds(gr_afdm.Report.from_dict(line).targets, [path(25, -20, 100, 3000)], hz=5)
    columns = (RELEASE / "reports.csv").read_text().splitlines()[0]
    assert cli(*job, "--format", "csv").stdout.startswith(columns)
    stored, saved = np.load(RELEASE / "tensors.npz"), np.load(tmp_path / "t.npz")
    assert set(stored) <= set(saved)
    error = np.linalg.norm(saved["tensor"] - stored["tensor"])
    assert error < 0.01 * np.linalg.norm(stored["tensor"])
    inside = gr_afdm.open_recording(RELEASE / "recording").profile()
    assert inside == gr_afdm.load_profile(RELEASE / "profile.toml")


def test_the_transmitted_samples_are_the_same(tmp_path):
    cli("transmit", "--profile", RELEASE / "profile.toml", "--frames", 1, "--out", tmp_path / "s")
    now, before = (
        np.fromfile(f"{stem}.sigmf-data", "<c8") for stem in (tmp_path / "s", RELEASE / "sent")
    )
    np.testing.assert_allclose(now, before, atol=1e-6)


@pytest.mark.parametrize("resumed", [True, False])
def test_a_sweep_resumes_and_repeats_to_its_own_numbers(tmp_path, resumed):
    if resumed:
        shutil.copytree(RELEASE / "sweep", tmp_path / "o")
    done = cli(
        "sweep",
        "--repeat",
        RELEASE / "sweep",
        "--out",
        tmp_path / "o",
        "--workers",
        1,
        figures=False,
    )
    assert ("6 of 6 trials are done" in done.stderr) == resumed
    before, now = (
        list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
        for folder in (RELEASE / "sweep", tmp_path / "o")
    )
    for old, new in zip(before, now, strict=True):
        assert old.pop("method") == new["method"]
        numbers = {key: float(value) for key, value in old.items() if value}
        assert {key: float(new[key]) for key in numbers} == pytest.approx(numbers, rel=0.02)


def test_a_file_of_channels_of_version_1_opens_with_its_profile_and_its_truth():
    first, second = gr_afdm.estimate(RELEASE.parent / "channels-1" / "channels.npz")
    assert [(echo.aoa_deg, echo.kind) for echo in second.truth] == [(20, "path")]
    assert_finds(first.targets, [path(20, -25, 3000, 200)], deg=1, ns=10, hz=15)
