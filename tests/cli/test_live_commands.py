import json
import os
import resource
import signal
import subprocess

import pytest
from helpers import (
    assert_finds,
    assert_refused,
    cli,
    cli_reports,
    command,
    nearest,
    path,
    saved,
    until,
)

from gr_afdm import Scene, estimate, load_profile
from gr_afdm.radio.emulated.air import Air
from gr_afdm.radio.emulated.iiod import Server

DIRECT, WALKER = path(-8, 12, 20, range_m=6), path(25, -20, 60, 300, gain_db=-15)
FAULTS = {"clock_ppm": 2, "element_phase_deg": 180, "element_gain_db": 2}
WALK = Scene(snr_db=20, path=[DIRECT, WALKER])
kinds = pytest.mark.parametrize("name", ["b210-2x2", "pluto-2x2"])


def quick(name, folder):
    processing = {"frames_per_estimate": 32, "max_clock_ppm": 5}
    return saved(load_profile(name).changed(processing=processing), folder / "p.toml")


def assert_walker(report):
    assert_finds(report.targets, [WALKER | {"delay_s": 40e-9}], deg=1, hz=3, aod_deg=1)


@kinds
def test_record_calibrate_estimate_and_run_in_sequence(name, tmp_path):
    profile = ["--profile", quick(name, tmp_path)]
    still = saved(Scene(snr_db=20, path=[DIRECT], faults=FAULTS), tmp_path / "still.toml")
    walk = saved(WALK.changed(faults=FAULTS), tmp_path / "walk.toml")
    known = ["--aoa-deg", -8, "--aod-deg", 12, "--range-m", 6]
    for arguments in (
        ["record", *profile, "--emulate", still, "--reports", 2, "--out", "ref"],
        ["calibrate", "ref", *known, "--out", "recorded.json"],
        ["calibrate", *profile, "--emulate", still, *known, "--out", "live.json"],
        ["record", *profile, "--emulate", walk, "--reports", 3, "--out", "walk"],
    ):
        done = cli(*arguments, cwd=tmp_path)
        assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
    reports = cli_reports("estimate", "walk", "--calibration", "recorded.json", cwd=tmp_path)
    assert len(reports) == 3
    assert_walker(reports[2])
    live = cli_reports(
        "run",
        *profile,
        "--emulate",
        walk,
        "--reports",
        2,
        "--calibration",
        "live.json",
        cwd=tmp_path,
    )
    assert len(live) == 2
    assert live[1].radio.overflows == 0
    assert_walker(live[1])


@pytest.fixture
def served(tmp_path):
    profile = quick("pluto-2x2", tmp_path)
    with Server(Air(load_profile(profile), WALK), "pluto") as server:
        yield server, ["--profile", profile, "--address", server.uri]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, "end", "error"])
def test_the_transmitter_is_silenced_on_every_way_out(served, tmp_path, ending):
    server, radio = served
    (tmp_path / "b.py").write_text(
        "class B:\n  def __init__(s, p, t): pass\n  def estimate(s, t, c): 1 / 0\n"
    )
    more = {"end": ["--reports", 1], "error": ["--method", f"{tmp_path}/b.py:B"]}.get(ending, [])
    air = server.radio.air
    with subprocess.Popen(command("run", *radio, *more), stdout=subprocess.DEVNULL) as child:
        until(lambda: air.fronts["tx"].gains_db == [-40, -40] and air.transmitting)
        if not more:
            child.send_signal(ending)
        assert child.wait(60) == {"end": 0, "error": 1}.get(ending, more or 128 + ending)
    assert air.fronts["tx"].gains_db == [-89.75, -89.75]
    assert not air.transmitting


def test_each_end_can_run_in_its_own_process(served):
    server, radio = served
    with subprocess.Popen(command("run", *radio, "--only", "tx")) as sender:
        until(lambda: server.radio.air.transmitting)
        try:
            assert_walker(cli_reports("run", *radio, "--only", "rx", "--reports", 1)[0])
        finally:
            sender.terminate()
    assert sender.returncode == 143


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_recording_is_valid(tmp_path, ending):
    data, scene = tmp_path / "r.sigmf-data", saved(WALK, tmp_path / "s.toml")
    arguments = [
        "record",
        "--profile",
        quick("b210-2x2", tmp_path),
        "--emulate",
        scene,
        "--out",
        data,
    ]
    with subprocess.Popen(command(*arguments)) as child:
        until(lambda: data.exists() and data.stat().st_size > 2e6)
        child.send_signal(ending)
    assert_walker(next(estimate(data)))


def test_a_full_disk_is_reported_and_leaves_a_readable_recording(tmp_path):
    def fill_at_three_megabytes():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3_000_001, 3_000_001))

    arguments = [
        "--profile",
        quick("b210-2x2", tmp_path),
        "--emulate",
        saved(WALK, tmp_path / "s.toml"),
    ]
    done = cli("record", *arguments, "--out", tmp_path / "r", preexec_fn=fill_at_three_megabytes)
    assert_refused(done, "cannot write", "are kept")
    assert os.path.getsize(tmp_path / "r.sigmf-data") == 3_000_000
    assert_walker(next(estimate(tmp_path / "r")))


def test_doctor_passes_a_good_bench_and_names_a_bad_one(tmp_path):
    arguments = ["doctor", "--profile", quick("b210-2x2", tmp_path), "--emulate"]
    done = cli(*arguments, "bench")
    assert (done.returncode, done.stdout.count("fine"), "locked" in done.stdout) == (0, 4, True)
    assert_refused(cli(*arguments, "bench", "--rx-gain-db", 55), "clipping")
    assert_refused(cli(*arguments, saved(Scene(snr_db=0), tmp_path / "none.toml")), "no signal")


def test_profiles_lists_what_each_resolves_and_warns_of_a_sparse_arrays_lobes(tmp_path):
    rows = {line.split()[0]: line.split() for line in cli("profiles").stdout.splitlines() if line}
    assert rows["paper"][-4:] == ["98", "200", "0.57", "99.9"]
    text = cli("profiles", "--show", "paper").stdout.replace("elements = 401", "elements = 3")
    (tmp_path / "p.toml").write_text(
        text.replace("spacing_wavelengths = 0.25", "positions_wavelengths = [0, 4, 12]")
    )
    assert "ambiguous" in cli("profiles", tmp_path / "p.toml").stderr


@pytest.mark.slow
def test_a_b210_sweep_is_guided_resumes_and_gives_the_range_at_three_metres(tmp_path):
    profile = load_profile("b210-rail").changed(processing={"max_clock_ppm": 5})  # a shorter search
    radio = ["--profile", saved(profile, tmp_path / "p.toml"), "--emulate", "rail"]
    cable = saved(
        Scene(
            snr_db=25,
            path=[path(0, 0, 0)],
            faults={"element_gain_db": 2, "element_phase_deg": 180, "element_delay_s": 3e-9},
        ),
        tmp_path / "cable.toml",
    )
    assert (
        cli("calibrate", *radio[:3], cable, "--cable", "--out", "c.json", cwd=tmp_path).returncode
        == 0
    )
    sweep = ["record", *radio, "--out", "s", "--move-command"]
    done = cli(*sweep, "echo {position_mm} >> log; test {stop} -lt 12", cwd=tmp_path)
    assert (done.returncode, "at stop 12. Run again" in done.stderr) == (1, True)
    assert_refused(cli("stitch", *sorted(tmp_path.glob("s-*"))), "stops 12 to", "missing")
    assert_refused(cli("estimate", *sorted(tmp_path.glob("s-*"))), "use stitch")
    assert_refused(cli("stitch", "s", cwd=tmp_path), "s-*.sigmf-meta")
    assert "Resuming: 11 of 31" in cli(*sweep, "echo {position_mm} >> log", cwd=tmp_path).stderr
    places = sorted(set(map(float, (tmp_path / "log").read_text().split())))
    assert places == pytest.approx([25.844 * n for n in range(31)], abs=0.02)
    assert json.loads((tmp_path / "s-07.sigmf-meta").read_text())["global"]["afdm:stop"] == 7
    (report,) = cli_reports(
        "stitch", *sorted(tmp_path.glob("s-*")), "--calibration", tmp_path / "c.json"
    )
    assert nearest(report.targets, 24).range_m == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "--profile", "b210-2x2"], "no default radio"),
        (["run", "--profile", "lab", "--address", "name=x"], "no [radio] tables"),
        (["run", "--profile", "x310-twinrx", "--address", "name=x"], "--tx-address"),
        (
            ["run", "--profile", "b210-2x2", "--emulate", "bench", "--tx-gain-db", 200],
            "gain_db must be",
        ),
        (
            ["run", "--profile", "b210-2x2", "--emulate", "bench", "--only", "tx", "--reports", 1],
            "--reports",
        ),
        (
            ["record", "--profile", "b210-2x2", "--emulate", "bench", "--out", "r", "--stop", 1],
            "subarray",
        ),
    ],
)
def test_bad_radio_options_get_one_line(arguments, words, tmp_path):
    assert_refused(cli(*arguments, cwd=tmp_path), words)


def test_a_run_too_short_for_the_emulator_says_so():
    done = cli("run", "--profile", "lab", "--emulate", "lab", "--seconds", 0.001)
    assert_refused(done, "slower than real time", "--reports")


def test_a_paced_run_ends_with_its_counts():
    done = cli("run", "--profile", "b210-2x2", "--emulate", "bench", "--paced", "--reports", 2)
    assert done.returncode == 0, done.stderr
    assert done.stderr.splitlines()[-1].startswith("Intervals reported: 2, skipped: ")
