import json
import os

import numpy as np
import pytest
from helpers import (
    DIRECT,
    LAB,
    PAPER,
    ROOM,
    THREE,
    assert_refused,
    cli,
    heard,
    path,
    saved,
    sense,
    tensor,
    write_recording,
)
from scipy.io import loadmat

from gr_afdm import Report, Scene, Target, load_profile, tensors
from gr_afdm.view.maps import Mapper
from gr_afdm.view.plan import Plan

EMPTY = Report(time_s=0, targets=())


def peak(drawn):
    x, y = np.unravel_index(drawn.levels_db.argmax(), drawn.levels_db.shape)
    return drawn.x[x], drawn.y[y]


def test_the_maps_peak_at_a_near_target():
    scene = Scene(snr_db=0, path=[path(30, 0, 500, 12000, range_m=4)])
    delay_doppler, angle_range = Mapper(PAPER)(tensor(PAPER, scene), EMPTY)
    assert peak(delay_doppler) == pytest.approx((500, 12000), rel=0.03)
    assert peak(angle_range) == pytest.approx((30, 0.25), rel=0.03)


def test_the_maps_peak_at_a_walker_once_the_clutter_is_gone():
    (report,) = sense(LAB, [heard(LAB, ROOM)])
    delay_doppler, angle_range = Mapper(LAB)(tensor(LAB, ROOM), report)
    assert peak(delay_doppler) == pytest.approx((30, 400), abs=15)
    assert peak(angle_range) == pytest.approx((22, 9), abs=4)


def test_the_plan_draws_a_two_sigma_ellipse_a_trail_and_a_bearing():
    keys = {"aod_deg": 0, "delay_s": 0, "doppler_hz": 0}
    near = Target(aoa_deg=0, range_m=10, aoa_std_deg=np.degrees(0.01), range_std_m=0.5, **keys)
    report, plan = (
        Report(time_s=0, targets=(near, Target(aoa_deg=90, range_m=None, **keys))),
        Plan(PAPER),
    )
    plan.add(report)
    layers, _ = plan.layers(report)
    points = {layer.name: layer.points for layer in layers}
    np.testing.assert_allclose(points["trail"], [[0, 10]], atol=1e-9)
    np.testing.assert_allclose(points["bearing only"][1], [-10, 0], atol=1e-9)
    np.testing.assert_allclose(np.nanmax(points[""], axis=0), [0.2, 11])
    np.testing.assert_allclose(
        np.hypot(*points["near-field boundary"].T), 2 * 100**2 * 299792458 / 60e9
    )


def test_the_window_shows_the_walker_and_takes_one_tensor_at_a_time(monkeypatch):
    from gr_afdm.view.session import open_window

    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    window, data = open_window(LAB, ROOM), tensor(LAB, ROOM)
    window.offer_report(sense(LAB, [heard(LAB, ROOM)])[0])
    window.offer_tensor(data)
    window.offer_tensor(None)  # it would fail if the window looked at it
    window.refresh()
    assert float(window.table.item(0, 0).text().split()[0]) == pytest.approx(22, abs=0.5)
    assert all(word in window.status.text() for word in ("locked", "ppm", "levels", "0 lost"))
    assert not window.grab().isNull()


@pytest.mark.parametrize("job", ["simulate", "estimate", "run"])
def test_a_command_runs_under_the_live_view(job, recording, tmp_path):
    arguments = {
        "simulate": ["--reports", 4],
        "estimate": [recording],
        "run": ["--profile", saved(LAB, tmp_path / "p.toml"), "--emulate", "lab", "--reports", 4],
    }[job]
    done = cli(
        job,
        *arguments,
        "--view",
        "--format",
        "jsonl",
        env=os.environ | {"QT_QPA_PLATFORM": "offscreen"},
    )
    assert (done.returncode, done.stdout.count("\n"), "Traceback" in done.stderr) == (0, 4, False)


def test_without_a_display_the_view_names_plot(no_display):
    assert_refused(cli("simulate", "--view", env=no_display), "no display", "--plot")
    assert_refused(
        cli("simulate", "--view", env=no_display | {"QT_QPA_PLATFORM": "none"}), "--plot"
    )


@pytest.mark.parametrize(("suffix", "load"), [("npz", np.load), ("mat", loadmat)])
def test_a_picture_and_the_tensors_are_saved_and_never_replaced_unasked(
    recording, tmp_path, suffix, load
):
    arguments = [
        "estimate",
        recording,
        "--plot",
        tmp_path / "p.png",
        "--save-tensor",
        tmp_path / f"t.{suffix}",
    ]
    assert cli(*arguments).returncode == 0
    stored = load(tmp_path / f"t.{suffix}")
    assert np.array_equal(stored["tensor"], list(tensors(recording)))
    assert json.loads(stored["profile"].item())["rx"]["elements"] == 16
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(os.listdir(tmp_path)) == ["p.png", f"t.{suffix}"]
    assert_refused(cli(*arguments), "exists")
    assert_refused(cli("estimate", recording, "--plot", tmp_path / "p.doc"), ".png")


def test_calibrate_and_stitch_draw_their_own_pictures(tmp_path):
    reference = write_recording(tmp_path / "ref", LAB, Scene(snr_db=20, path=[DIRECT]), 50)
    known = ["--aoa-deg", -10, "--aod-deg", 8, "--out", tmp_path / "c.json"]
    assert cli("calibrate", reference, *known, "--plot", tmp_path / "c.svg").returncode == 0
    assert "Phase (°)" in (tmp_path / "c.svg").read_text()
    rail = load_profile("rail").changed(rx={"elements": 10}, processing={"frames_per_estimate": 4})
    still = THREE.changed(path=[DIRECT, path(30, -30, 60, gain_db=-10)])
    stops = [write_recording(tmp_path / f"s{k}", rail, still, 7, k) for k in range(3)]
    assert cli("stitch", *stops, "--plot", tmp_path / "s.svg").returncode == 0
    assert "Position along the rail (m)" in (tmp_path / "s.svg").read_text()
