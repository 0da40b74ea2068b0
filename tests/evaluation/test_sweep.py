import csv
import os
import signal
import subprocess

import distributed
import numpy as np
import pytest
from helpers import LAB, PAPER, ROOM, THREE, assert_refused, cli, command, saved, until

from gr_afdm import AfdmError, Scene, load_calibration
from gr_afdm.evaluation.folder import load_settings
from gr_afdm.evaluation.settings import Point, Settings
from gr_afdm.evaluation.summary import rows_at
from gr_afdm.evaluation.trials import run_trial, warnings_in
from gr_afdm.simulation.rehearsal import cable_calibration

PROFILE = PAPER.changed(rx={"elements": 33})


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return [
        "sweep",
        "--profile",
        saved(PROFILE, folder / "p.toml"),
        "--scene",
        saved(THREE, folder / "s.toml"),
    ]


@pytest.fixture(scope="module")
def usual(small):
    return [*small, "--methods", "ml,cpd", "--snr-db", "-10,10", "--trials", 40]


@pytest.fixture(scope="module")
def alone(usual, tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    done = cli(*usual, "--workers", 1, "--out", folder)
    assert done.returncode == 0, done.stderr
    return folder


def results(folder):
    return list(csv.DictReader((folder / "results.csv").read_text().splitlines()))


def lines(folder):
    log = folder / "trials.jsonl"
    return log.read_text().count("\n") if log.exists() else 0


def test_a_sweep_meets_the_bound_and_draws_its_figures(alone):
    rows = {(row["method"], float(row["snr_db"])): row for row in results(alone)}
    for snr in (-10, 10):
        for name in ("aoa_rmse_deg", "aod_rmse_deg"):
            assert float(rows["ml", snr][name]) == pytest.approx(
                float(rows["bound", snr][name]), rel=0.2
            )
        assert (rows["ml", snr]["found"], rows["ml", snr]["missed"]) == ("120", "0")
    for name in ("aoa", "delay", "doppler", "aod", "detection", "time"):
        assert (alone / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (alone / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_another_sweeps_folder_is_left_alone(usual, alone):
    before = results(alone)
    assert_refused(cli(*usual, "--seed", 5, "--out", alone), "other seed", "--force")
    assert results(alone) == before


@pytest.mark.slow
def test_an_interrupted_repeat_on_two_workers_resumes_to_the_same_numbers(alone, tmp_path):
    arguments = ["sweep", "--repeat", alone, "--workers", 2, "--out", tmp_path]
    with subprocess.Popen(
        command(*arguments), stderr=subprocess.PIPE, start_new_session=True
    ) as child:
        until(lambda: lines(tmp_path) > 0)
        os.killpg(child.pid, signal.SIGINT)  # as a terminal does
        assert child.wait(60) == 130
        assert b"Traceback" not in child.stderr.read()
    with (tmp_path / "trials.jsonl").open("a") as log:
        log.write('{"point": [-10.0, nu')
    assert "Resuming" in cli(*arguments, figures=False).stderr
    assert lines(tmp_path) == 80
    assert results(tmp_path) == results(alone)


@pytest.mark.slow
def test_an_existing_cluster_that_loses_a_worker_gives_the_same_numbers(usual, alone, tmp_path):
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        with subprocess.Popen(
            command(*usual, "--scheduler", cluster.scheduler_address, "--out", tmp_path)
        ) as child:
            until(lambda: lines(tmp_path) > 0)
            os.kill(cluster.workers[0].pid, signal.SIGKILL)
            assert lines(tmp_path) < 80
            assert child.wait(120) == 0
        with distributed.Client(cluster) as client:
            loaded = client.run(lambda: list(__import__("sys").modules))
        assert any("gr_afdm.evaluation.trials" in names for names in loaded.values())
        assert not any("gnuradio" in names for names in loaded.values())
    assert results(tmp_path) == results(alone)


@pytest.mark.slow
def test_a_users_estimator_and_another_setting(small, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from gr_afdm import Target\nclass Guess:\n  def __init__(s, profile, targets): pass\n"
        "  def estimate(s, tensor):\n"
        "    return [Target(aoa_deg=22, range_m=None, aod_deg=None,"
        " delay_s=2.2e-7, doppler_hz=12e3)]\n"
    )
    vary = ["--vary", "rx.elements=9,33", "--source", "emulator", "--trials", 4, "--workers", 1]
    done = cli(*small, "--methods", "mine.py:Guess,ml", *vary, "--out", "o", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    rows = results(tmp_path / "o")
    assert [(row["found"], row["missed"]) for row in rows[:2]] == [("4", "8"), ("12", "0")]
    assert float(rows[0]["aoa_rmse_deg"]) == pytest.approx(2 * np.sqrt(3), abs=0.45)
    ratio = float(rows[2]["aoa_rmse_deg"]) / float(rows[5]["aoa_rmse_deg"])
    assert ratio == pytest.approx(np.sqrt(33 * (33**2 - 1) / (9 * (9**2 - 1))), rel=0.02)
    with open(tmp_path / "mine.py", "a") as file:
        file.write("# edited")
    again = cli("sweep", "--repeat", "o", "--out", "p", "--workers", 1, cwd=tmp_path, figures=False)
    assert "mine.py:Guess has changed since o" in again.stderr


def test_a_free_running_profile_is_swept_through_the_emulator(tmp_path):
    arguments = [
        "--profile",
        saved(LAB, tmp_path / "p.toml"),
        "--scene",
        saved(ROOM, tmp_path / "s.toml"),
    ]
    done = cli(
        "sweep",
        *arguments,
        "--snr-db",
        "-40,15",
        "--trials",
        2,
        "--workers",
        1,
        "--out",
        tmp_path / "o",
        figures=False,
    )
    assert "leaving out cs" in done.stderr
    assert "in 2 of 4 trials: there was no report" in done.stderr
    assert [row["found"] for row in results(tmp_path / "o") if row["method"] == "ml"] == ["0", "2"]


def trial_of(profile, scene, methods=("ml",), **keys):
    settings = Settings(
        profile=profile,
        scene=scene,
        source="emulator",
        methods=methods,
        snr_db=[20],
        trials=1,
        seed=0,
        **keys,
    )
    return run_trial(settings.dump(), {}, (20, None), 0)


@pytest.mark.parametrize(
    "faults", [{"start_sample": -200_000}, {"lost": [[100_000, 777]]}], ids=str
)
def test_a_trial_sends_as_many_frames_as_simulate_does(faults):
    assert trial_of(LAB, ROOM.changed(faults=faults))["methods"]["ml"]["errors"][0] is not None


@pytest.mark.parametrize("remedy", ["calibration", "correct", None])
def test_a_trial_honours_a_calibration_or_a_correction_and_keeps_its_warnings(remedy):
    scene = ROOM.changed(seed=5, faults={"element_phase_deg": 180})
    profile = LAB.changed(direct_path={"aoa_deg": -10, "aod_deg": 8, "range_m": 6})
    keys = {"calibration": cable_calibration(profile, scene), "correct": True}
    trial = trial_of(profile, scene, **({remedy: keys[remedy]} if remedy else {}))
    (errors,) = trial["methods"]["ml"]["errors"]
    assert (errors is not None and max(abs(errors[0]), abs(errors[2])) < 0.5) == bool(remedy)
    stale = [line for line in warnings_in([trial]) if "off the direct path" in line]
    assert [line[:26] for line in stale] == ["in 1 of 1 trials of ml: el"] * (
        remedy != "calibration"
    )


def test_a_sweep_takes_a_calibration_and_stores_it(small, tmp_path):
    scene = THREE.changed(faults={"element_phase_deg": 180})
    cable_calibration(PROFILE, scene).save(tmp_path / "c.json")
    more = [
        "--methods",
        "ml",
        "--snr-db",
        10,
        "--trials",
        3,
        "--workers",
        1,
        "--out",
        tmp_path / "o",
    ]
    done = cli(
        *small[:4],
        saved(scene, tmp_path / "s.toml"),
        "--calibration",
        tmp_path / "c.json",
        *more,
        figures=False,
    )
    assert (results(tmp_path / "o")[0]["found"], done.returncode) == ("9", 0)
    assert load_settings(tmp_path / "o").calibration == load_calibration(tmp_path / "c.json")


def test_a_trial_hides_no_error():
    with pytest.raises(AfdmError, match="later than the prefix"):
        trial_of(LAB, Scene(target=[{"position_m": [3, 239], "velocity_mps": [0, 5000]}]))


def test_the_measures_are_the_papers():
    settings = Settings(
        profile=PROFILE, scene=THREE, source="paper", methods=["x"], snr_db=[0], trials=2, seed=0
    )
    one = {"methods": {"x": {"errors": [[0.3, None, 1, 1e-9, 10]] * 3, "false": 1}}}
    other = {"methods": {"x": {"errors": [[0.3, None, 1, 1e-9, 10], None, None], "false": 0}}}
    row = rows_at(settings, Point(0, None), [one, other])[0]
    assert row["aoa_rmse_deg"] == pytest.approx(np.sqrt(3 * 0.09), rel=1e-4)
    assert row["doppler_nmse"] == pytest.approx(300 / (12e3**2 + 9e3**2 + 15e3**2), rel=1e-4)
    assert (row["found"], row["missed"], row["false"], row["range_rmse_m"]) == (4, 2, 1, None)
    assert row["detection_rate_low"] < row["detection_rate"] < row["detection_rate_high"]


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (["--snr-db", "ten"], "--snr-db"),
        (["--methods", "magic"], "magic"),
        (["--vary", "rx.element=3,5"], "Did you mean elements"),
        (["--vary", "path.9.range_m=3"], "names no setting"),
        (["--vary", "faults.clock_ppm=1", "--source", "paper"], "--source emulator"),
    ],
)
def test_bad_settings_get_one_line_and_make_no_folder(small, tmp_path, more, words):
    assert_refused(cli(*small, *more, "--out", tmp_path / "o"), words)
    assert not (tmp_path / "o").exists()
