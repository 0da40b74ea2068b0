"""Scenes that are drawn at random, or taken from a ray tracer."""

import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import SMALL, C, as_toml, assert_refused, cli, cli_reports

import gr_afdm
from gr_afdm import AfdmError, load_profile, load_scene
from gr_afdm.channel.channel import Channel
from gr_afdm.errors import collected_warnings
from gr_afdm.settings.tables import PROFILES, shipped_names

TX, RX = np.array([12.0, 0, 3]), np.array([0.0, 0, 4])
POLES = SMALL.changed(
    tx={"position_m": TX[:2].tolist(), "height_m": 3, "facing_deg": 110},
    rx={"position_m": RX[:2].tolist(), "height_m": 4, "facing_deg": 70},
)
SPECULAR, DIFFUSE = 1, 2


def traced(*routes):
    """Return what Sionna RT has for routes of (gain, Doppler, [(kind, vertex), ...])."""
    rows, kinds, vertices = [], np.zeros((2, len(routes)), "u4"), np.zeros((2, len(routes), 3))
    for n, (gain, doppler_hz, hits) in enumerate(routes):
        points = np.array([TX, *(vertex for _, vertex in hits), RX])
        for depth, (kind, vertex) in enumerate(hits):
            kinds[depth, n], vertices[depth, n] = kind, vertex
        ends = points[1] - TX, points[-2] - RX
        angles = [(np.arccos(z / np.linalg.norm([x, y, z])), np.arctan2(y, x)) for x, y, z in ends]
        length_m = np.linalg.norm(np.diff(points, axis=0), axis=1).sum()
        rows.append(
            (gain * C / 60e9 / (4 * np.pi * length_m), length_m / C, doppler_hz, *np.ravel(angles))
        )
    gain, *columns = np.transpose(rows)[:, None, None]
    names = "tau", "doppler", "theta_t", "phi_t", "theta_r", "phi_r"
    return SimpleNamespace(
        a=(gain[:, None, None], 0 * gain[:, None, None]),
        valid=gain > 0,
        interactions=kinds[:, None, None],
        vertices=vertices[:, None, None],
        sources=TX[:, None],
        targets=RX[:, None],
        **dict(zip(names, columns, strict=True)),
    )


def test_traced_paths_keep_their_levels_phases_and_wavefronts():
    point, mirror = np.array([3.0, 20, 1]), np.array([6.0, 30, 3.5])
    paths = traced((1, 0, []), (0.5, 0, [(SPECULAR, mirror)]), (0.1, 900, [(DIFFUSE, point)]))
    direct, mirrored, scattered = gr_afdm.scene_from_sionna(paths, POLES).path
    baseline_m = np.linalg.norm(TX - RX)
    assert (direct.gain_db, direct.range_m) == pytest.approx((0, baseline_m), abs=1e-6)
    assert direct.phase_deg % 360 == pytest.approx(-360 * baseline_m * 60e9 / C % 360)
    assert mirrored.range_m == pytest.approx(mirrored.delay_s * C)
    assert (scattered.range_m, scattered.doppler_hz) == pytest.approx(
        (np.linalg.norm(point - RX), 900)
    )


def test_a_traced_mover_is_placed_where_it_was_at_each_moment(tmp_path):
    bursts, times_s = POLES.changed(processing={"report_every_s": 0.1}), [0, 0.1, 0.2]
    points = [np.array([5.0, 20 + 15 * time_s, 1]) for time_s in times_s]
    moments = [traced((1, -5800, [(DIFFUSE, point)])) for point in points]
    gr_afdm.scene_from_sionna(moments, bursts, times_s).changed(snr_db=30).save(tmp_path / "s.toml")
    reports = gr_afdm.simulate(bursts, tmp_path / "s.toml", reports=3)
    found = [(t.x_m, t.y_m, t.doppler_hz / 1e3) for report in reports for t in report.targets]
    assert np.allclose(found, [(*point[:2], -5.8) for point in points], atol=0.15)


def test_what_does_not_suit_the_profile_is_named():
    paths = traced((1, 0, []), (9, 0, [(DIFFUSE, np.array([0.0, 900, 1]))]))
    with collected_warnings() as said:
        assert len(gr_afdm.scene_from_sionna(paths, POLES).path) == 1
    assert "later than waveform.prefix" in said[0]
    with pytest.raises(AfdmError, match=r"rx stands at \[0.0, 0.0, 4.0\]"):
        gr_afdm.scene_from_sionna(paths, POLES.changed(rx={"height_m": 5}))
    with pytest.raises(AfdmError, match="one time_s for each"):
        gr_afdm.scene_from_sionna([paths, paths], POLES)
    paths.a = [part.repeat(2, axis=1) for part in paths.a]
    with pytest.raises(AfdmError, match="several antennas"):
        gr_afdm.scene_from_sionna(paths, POLES)


@pytest.mark.parametrize("name", shipped_names(PROFILES))
def test_every_shipped_profile_has_random_scenes_that_can_be_emulated_and_saved(name, tmp_path):
    profile = load_profile(name)
    scenes = [gr_afdm.random_scene(profile, seed) for seed in (0, 1, 0)]
    assert scenes[0] == scenes[2] != scenes[1]
    Channel(profile, scenes[1])
    scenes[1].save(tmp_path / "s.toml")
    assert load_scene(tmp_path / "s.toml") == scenes[1]


def test_a_data_sets_labels_are_what_its_tensors_show(tmp_path):
    (tmp_path / "p.toml").write_text(as_toml(SMALL))
    words = "dataset", "--profile", "p.toml", "--scenes", 3, "--reports", 2, "--out", "set"
    assert cli(*words, cwd=tmp_path).returncode == 0
    assert_refused(cli(*words, cwd=tmp_path), "exists")
    rows = list(csv.DictReader((tmp_path / "set" / "index.csv").read_text().splitlines()))
    assert len(rows) == 3
    for row in rows:
        with np.load(tmp_path / "set" / row["file"]) as saved:
            tensor, truth = saved["tensor"][1], json.loads(str(saved["truth"]))[1]["truth"]
        assert " ".join(echo["kind"] for echo in truth) == row["kinds"]
        found = sorted(t.aoa_deg for t in gr_afdm.make_estimator(SMALL).estimate(tensor))
        assert found == pytest.approx(sorted(echo["aoa_deg"] for echo in truth), abs=0.5)


def test_an_emulated_recording_carries_its_truth(tmp_path):
    words = "--profile", "b210-2x2", "--emulate", "bench", "--reports", 2, "--out", tmp_path / "r"
    assert cli("record", *words).returncode == 0
    for report in cli_reports("estimate", tmp_path / "r"):
        (found,), (true,) = report.targets, report.truth
        assert found.aoa_deg == pytest.approx(true.aoa_deg, abs=1)
        assert found.doppler_hz == pytest.approx(true.doppler_hz, abs=2)


def test_each_body_has_its_kind():
    from gr_afdm.simulation.truth import with_truth

    empty = gr_afdm.Report(time_s=0.0, targets=())
    report = with_truth(load_profile("street"), load_scene("street"), empty)
    assert [body.kind for body in report.true_tracks] == ["person", "car", "car", "lorry"]
    assert [echo.kind for echo in report.truth] == ["person"]
    assert gr_afdm.Report.from_dict(json.loads(json.dumps(report.to_dict()))) == report
