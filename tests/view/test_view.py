import csv
import json
import os
from dataclasses import replace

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
from PIL import Image
from scipy.io import loadmat

from gr_afdm import Report, Scene, Target, Track, load_profile, load_scene, tensors
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.report import LinkStatus
from gr_afdm.view.animation import save_animation
from gr_afdm.view.formats import Formatter
from gr_afdm.view.maps import Mapper
from gr_afdm.view.plan import Plan

EMPTY = Report(time_s=0, targets=())
FLOOR = np.array([[-1.0, -1], [7, 7]])


def peak(drawn):
    x, y = np.unravel_index(drawn.levels_db.argmax(), drawn.levels_db.shape)
    return drawn.x[x], drawn.y[y]


def test_the_maps_peak_at_a_near_target():
    scene = Scene(snr_db=0, path=[path(30, 0, 500, 12000, range_m=4)])
    delay_doppler, angle_range = Mapper(PAPER)(tensor(PAPER, scene), EMPTY, FLOOR)
    assert peak(delay_doppler) == pytest.approx((500, 12000), rel=0.03)
    assert peak(angle_range) == pytest.approx((30, 0.25), rel=0.03)


def test_the_maps_peak_at_a_walker_once_the_clutter_is_gone():
    profile = LAB.changed(tx={"position_m": None}, rx={"position_m": None})
    (report,) = sense(profile, [heard(profile, ROOM)])
    delay_doppler, angle_range = Mapper(profile)(tensor(profile, ROOM), report, FLOOR)
    assert peak(delay_doppler) == pytest.approx((30, 400), abs=15)
    assert peak(angle_range) == pytest.approx((22, 9), abs=4)
    assert angle_range.y[-1] < 60  # not the prefix's 480 m


def test_the_maps_span_the_floor_and_hide_their_sidelobes():
    profile = load_profile("room").changed(processing={"frames_per_estimate": 64})
    mover = {"position_m": [2, 4], "velocity_mps": [0, -12], "gain_db": -30}
    scene = Scene(snr_db=50, direct_path_db=0, target=[mover])
    (report,) = sense(profile, [heard(profile, scene)])
    delay_doppler, floor = Mapper(profile)(tensor(profile, scene), report, FLOOR)
    assert peak(floor) == pytest.approx((2, 3.94), abs=0.3)
    assert delay_doppler.x[-1] < 200

    far = Scene(path=[path(30, 0, 100, 0)])
    by_delay, by_angle = Mapper(PAPER)(tensor(PAPER, far), EMPTY, FLOOR)
    assert by_delay.levels_db[by_delay.x > 350].max() < -30  # a sinc has -18 dB there
    assert by_angle.levels_db[np.abs(by_angle.x - 30) > 2, 0].max() < -39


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
    ellipse = layers[[layer.name for layer in layers].index("target, 2σ ellipse") - 1]
    np.testing.assert_allclose(np.nanmax(ellipse.points, axis=0), [0.2, 11])
    np.testing.assert_allclose(
        np.hypot(*points["near-field boundary"].T), 2 * 100**2 * 299792458 / 60e9
    )


def test_the_window_shows_the_walker_and_takes_one_tensor_at_a_time(monkeypatch):
    from gr_afdm.view.session import open_window

    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    window, data = open_window(LAB, ROOM), next(Pipeline(LAB).intervals([heard(LAB, ROOM)]))[1]
    window.offer_report(replace(sense(LAB, [heard(LAB, ROOM)])[0], flags=("skew",)))
    window.offer_interval(0, data)
    window.offer_interval(0, None)  # it would fail if the window looked at it
    window.refresh()
    assert float(window.table.item(0, 0).text().split()[0]) == pytest.approx(22, abs=0.5)
    assert all(word in window.status.text() for word in ("locked", "ppm", "levels", "0 lost"))
    assert [badge.text() for badge in window.badges] == ["FLAGGED: skew", "no interference"]
    assert not window.grab().isNull()


@pytest.mark.parametrize(
    "job", ["simulate", "run", pytest.param("estimate", marks=pytest.mark.slow)]
)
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


def tracked(time_s):
    """A report of the shipped room, with a track near its first person and one near nobody."""
    keys = {"vx_mps": 0, "vy_mps": 1, "x_std_m": 0.1, "y_std_m": 0.2}
    tracks = Track(id=7, x_m=2.1, y_m=3 + time_s, **keys), Track(id=9, x_m=0, y_m=7, **keys)
    return Report(time_s=time_s, targets=(), tracks=tracks, interference=0.2)


def test_the_plan_draws_tracks_over_the_walls_and_forgets_those_that_end():
    plan = Plan(load_profile("room"), load_scene("room"))
    for time_s in (0, 0.5):
        plan.add(tracked(time_s))
    layers, corners = plan.layers(tracked(0.5))
    *_, trails, shapes, tracks, truth = layers
    assert (corners[0] < -1.5).all()
    assert (corners[1] > 7.5).all()
    assert np.isfinite(layers[0].points[:, 0]).sum() == 8
    assert tracks.labels == ("7", "9")
    np.testing.assert_allclose(trails.points[:2], [[2.1, 3], [2.1, 3.5]])
    np.testing.assert_allclose(np.ptp(shapes.points[:49], axis=0), [0.4, 0.8])
    assert [2.1, 4.5] in shapes.points.tolist()  # the arrow's tip
    assert truth.points[0] == pytest.approx([2.1, 3.5], abs=0.2)
    plan.add(empty := Report(time_s=1, targets=(), tracks=()))
    assert not len(plan.layers(empty)[0][-4].points)


def test_tracks_have_their_own_table_and_csv_with_the_truth_beside_them():
    world = load_profile("room"), load_scene("room")
    table = Formatter("table", world)(tracked(0))
    assert "2 tracks, interference in 20% of the slots" in table
    labels = [line[:11].strip() for line in table.splitlines()[-5:]]
    assert labels == ["truth", "track 7", "truth", "no track", "? track 9"]
    line = json.loads(Formatter("jsonl", world)(tracked(0)))
    assert line["true_tracks"][1]["x_m"] == pytest.approx(5.4, abs=0.05)
    assert Report.from_dict(line).tracks == tracked(0).tracks
    write = Formatter("tracks-csv")
    text = write(tracked(0)) + write(Report(time_s=1, targets=(), tracks=()))
    rows = [(row["time_s"], row["id"], row["y_m"]) for row in csv.DictReader(text.splitlines())]
    assert rows == [("0", "7", "3"), ("0", "9", "7"), ("1", "", "")]
    assert_refused(cli("simulate", "--format", "tracks-csv"), "position_m")


def test_the_maps_end_on_the_last_report(monkeypatch):
    from gr_afdm.cli.results import Results

    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    outputs = {"form": "jsonl", "force": False} | dict.fromkeys(
        ["plot", "save_tensor", "save_channel"]
    )
    results, drawn = Results(LAB, "Estimating", None, view=True, **outputs), []
    monkeypatch.setattr(results._window, "_draw_maps", lambda _, report: drawn.append(report))
    results.take(Pipeline(LAB).sense([heard(LAB, ROOM, 3)]))
    results._window.refresh()
    assert [report.time_s for report in drawn] == [pytest.approx(2 * LAB.interval_s, abs=1e-3)]


def test_the_window_lists_the_tracks(monkeypatch):
    from gr_afdm.view.session import open_window

    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    window = open_window(load_profile("room"), load_scene("room"))
    window.offer_report(tracked(0))
    window.refresh()
    assert window.tracks.isVisibleTo(window)
    assert window.tracks.verticalHeaderItem(1).text() == "9"
    assert window.badges[1].text() == "interference 20%"
    assert window.tracks.item(0, 0).text() == "2.10 ± 0.10"


def test_the_window_draws_the_latest_reports_symbols(monkeypatch):
    from gr_afdm.view.session import open_window

    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    window = open_window(load_profile("link"), None)
    for symbol in ((0.3, -0.9), (-0.9, 0.3)):
        link = LinkStatus(packets_received=5, packets_lost=2, constellation=symbol)
        window.offer_report(replace(EMPTY, link=link))
    window.refresh()
    assert np.array_equal(window.constellation.points.getData(), [[0.3, -0.9], [-0.9, 0.3]])
    assert "5 of 7 packets" in window.status.text()


def test_the_plan_draws_lanes_and_the_vehicles_that_are_there():
    plan = Plan(load_profile("road"), load_scene("road"))
    layers = {layer.name: layer.points for layer in plan.layers(EMPTY)[0]}
    assert sorted(set(layers["lane"][::3, 0])) == [3.75, 7.25, 10.75, 14.25]
    assert layers["truth"][:, 0] == pytest.approx([12.5, 9, 5.5])


def test_the_shipped_room_has_both_people_followed_and_drawn(tmp_path):
    files = ["--plot", tmp_path / "room.svg", "--spectrogram", tmp_path / "s.mat", "--track", 1]
    done = cli("simulate", "--profile", "room", "--reports", 10, *files)
    assert (done.returncode, "Warning" in done.stderr) == (0, False)
    labels = [line[:9].strip() for line in done.stdout.splitlines()[-4:]]
    assert sorted(labels) == ["track 1", "track 2", "truth", "truth"]
    drawn = (tmp_path / "room.svg").read_text()
    assert all(words in drawn for words in ("track, 2σ", "Micro-Doppler of track 1", "no flags"))
    stored = loadmat(tmp_path / "s.mat", squeeze_me=True)
    assert stored["power_db"].shape == (len(stored["doppler_hz"]), len(stored["time_s"]))
    assert stored["path_rate_mps"] == pytest.approx(-stored["doppler_hz"] * 0.05169, rel=1e-3)
    assert (stored["track_id"], stored["version"]) == (1, 1)


def test_an_animation_needs_no_display_and_plays_in_real_time(recording, tmp_path, no_display):
    assert cli("estimate", recording, "--plot", tmp_path / "a.gif", env=no_display).returncode == 0
    assert Image.open(tmp_path / "a.gif").n_frames == 4
    reports, plan = [tracked(0.025 * n) for n in range(60)], Plan(load_profile("room"))
    save_animation(tmp_path / "b.gif", False, plan, reports, None)
    with Image.open(tmp_path / "b.gif") as made:
        assert (made.n_frames, made.info["duration"]) == (15, 100)


def test_a_spectrogram_that_cannot_be_had_is_refused(tmp_path):
    wanted = ["simulate", "--spectrogram", tmp_path / "s.npz", "--profile"]
    assert_refused(cli(*wanted, "road"), "needs 16 frames")
    assert_refused(cli(*wanted, "lab", "--reports", 1), "no track")
    assert not os.listdir(tmp_path)


def test_the_plan_outlines_a_body_along_its_heading():
    report = tracked(0)
    lorry = replace(report.tracks[0], x_m=3, y_m=4, length_m=12, width_m=2.5, heading_deg=90)
    layers, _ = Plan(load_profile("room")).layers(replace(report, tracks=(lorry,)))
    (corners,) = (layer.points[:4] for layer in layers if layer.name == "outline")
    np.testing.assert_allclose([corners.min(axis=0), corners.max(axis=0)], [[1.75, -2], [4.25, 10]])
