"""Every way in gives what the one pipeline gives."""

import json
from dataclasses import replace

import numpy as np
import pytest
from graphs import Graph
from helpers import (
    DIRECT,
    LAB,
    ROOM,
    SMALL,
    THREE,
    WALKER,
    assert_finds,
    assert_walker,
    cli_reports,
    heard,
    path,
    saved,
    sense,
    write_recording,
)

import gr_afdm
from gr_afdm import AfdmError, Report, Scene, blocks, make_estimator
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.simulation.rehearsal import cable_calibration
from gr_afdm.simulation.truth import expected

ERRORS = {"element_phase_deg": 180, "element_gain_db": 2, "element_delay_s": 4e-9}
SURVEYED = LAB.changed(direct_path={"aoa_deg": -10, "aod_deg": 8, "range_m": 6})


def assert_same(one, other, key=""):
    """Two reports agree to a hundredth of a stated deviation, or to rounding."""
    if isinstance(one, dict):
        assert one.keys() == other.keys()
        for key in one:
            stem, _, unit = key.rpartition("_")
            if deviation := one.get(f"{stem}_std_{unit}"):
                assert one[key] == pytest.approx(other[key], abs=0.01 * deviation), key
            else:
                assert_same(one[key], other[key], key)
    elif isinstance(one, list):
        for pair in zip(one, other, strict=True):
            assert_same(*pair, key)
    else:
        is_rounded = key.endswith(("_gain_db", "_phase_deg"))  # to four places, up or down
        assert one == other or one == pytest.approx(other, 1e-3, 1.01e-4 * is_rounded), key


@pytest.mark.parametrize(
    ("profile", "scene", "options"),
    [
        (SMALL, THREE, {"method": "cpd", "targets": 3}),
        (LAB, ROOM.changed(faults={"clock_ppm": 3, "lost": [[200_000, 999]]}), {}),
        (SURVEYED, ROOM, {"correct": True}),
    ],
    ids=["shared_clock", "direct_path", "correct"],
)
def test_a_recording_gives_the_same_reports_through_estimate_and_the_flowgraph(
    tmp_path, profile, scene, options
):
    scene = scene.changed(faults=ERRORS)
    calibration = cable_calibration(profile, scene.changed(faults={"lost": []}))
    recording = write_recording(tmp_path / "r", profile, scene, 4 * profile.frames)
    offline = list(gr_afdm.estimate(recording, calibration=calibration, **options))
    graph, live = Graph(), []
    source = blocks.RecordingSource(recording)
    graph.receive(source, Pipeline(profile, calibration, **options), live.append)
    blocks.run(graph)
    assert len(offline) >= 2
    assert all(len(report.targets) == len(expected(profile, scene, 0)) for report in offline)
    assert_same([report.to_dict() for report in offline], [report.to_dict() for report in live])


@pytest.mark.parametrize("job", ["estimate", "simulate"])
def test_a_correction_reaches_the_saved_tensor(tmp_path, job):
    scene = Scene(snr_db=25, path=[DIRECT, WALKER], faults={"element_phase_deg": 180})
    recording = write_recording(tmp_path / "r", SURVEYED, scene, 52)
    source = ["--profile", saved(SURVEYED, tmp_path / "p.toml")]
    source += [recording] if job == "estimate" else ["--scene", saved(scene, tmp_path / "s.toml")]
    (report,) = cli_reports(job, *source, "--correct", "--save-tensor", tmp_path / "t.npz")
    assert_walker(report)
    assert Report.from_dict(json.loads(json.dumps(report.to_dict()))) == report
    assert report.changed(time_s=7.0) == replace(report, time_s=7.0) != report
    with pytest.raises(TypeError, match="Report has no time"):
        report.changed(time=7.0)
    for frames in (
        np.load(tmp_path / "t.npz")["tensor"][0],
        *gr_afdm.tensors(recording, correct=True),
    ):
        mean = frames.mean(axis=0)
        steps = np.angle([np.vdot(mean[n], mean[n + 1]) for n in range(3)])
        assert steps == pytest.approx(np.pi * np.sin(np.radians([-10] * 3)), abs=0.03)


def test_a_correction_reaches_the_picture(tmp_path, monkeypatch):
    from gr_afdm.cli.commands import group
    from gr_afdm.view import pictures

    scene, drawn = ROOM.changed(faults={"element_phase_deg": 180}), []
    monkeypatch.setattr(pictures, "draw_map", lambda axes, found: drawn.append(found))
    nowhere = {"position_m": None}  # so that the second map is of angles
    recording = write_recording(tmp_path / "r", SURVEYED.changed(tx=nowhere, rx=nowhere), scene, 52)
    group(
        ["estimate", str(recording), "--correct", "--plot", str(tmp_path / "p.png")],
        standalone_mode=False,
    )
    assert drawn[1].x[drawn[1].levels_db.max(axis=1).argmax()] == pytest.approx(22, abs=2)


@pytest.mark.parametrize("kind", ["subclass", "wrapper", "patched"])
@pytest.mark.parametrize("profile", [SMALL, LAB], ids=["one frame", "clutter"])
def test_the_fast_path_never_bypasses_a_users_estimate(profile, kind):
    base = type(make_estimator(profile))

    class Subclass(base):
        def estimate(self, tensor, clutter=None):
            return []

    class Wrapper:
        estimate = Subclass.estimate

        def __init__(self, *arguments):
            self._inner = base(*arguments)

        def __getattr__(self, name):
            return getattr(self._inner, name)

    def patched(*arguments):
        estimator = base(*arguments)
        estimator.estimate = lambda tensor, clutter=None: []
        return estimator

    samples, method = (
        heard(profile, ROOM),
        {"subclass": Subclass, "wrapper": Wrapper}.get(kind, patched),
    )
    assert sense(profile, [samples], method=base)[0].targets
    assert not sense(profile, [samples], method=method)[0].targets


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [(None, None), ("mine", ("mine",)), ({"b", "a"}, ("a", "b")), ([1], AfdmError)],
)
def test_a_users_flags_reach_the_report_as_words(flags, wanted):
    class Flagging:
        def __init__(self, profile, targets):
            self.flags = flags

        def estimate(self, tensor, clutter=None):
            return []

    samples = [heard(SMALL, THREE)]
    if wanted is AfdmError:
        with pytest.raises(AfdmError, match=r"Flagging\.flags must be"):
            sense(SMALL, samples, method=Flagging)
    else:
        assert sense(SMALL, samples, method=Flagging)[0].flags == wanted


def test_a_users_estimator_may_offer_the_fast_path():
    class Quick:
        def __init__(self, profile, targets):
            self._inner = make_estimator(profile)

        def estimate(self, tensor, clutter=None):
            raise AssertionError

        def estimate_observed(self, observed, mean=None):
            return self._inner.estimate(observed.tensor())

    assert_finds(sense(SMALL, [heard(SMALL, THREE)], method=Quick)[0].targets, THREE.path)


def test_the_truth_and_the_receiver_agree_on_a_direct_path_that_is_not_the_strongest():
    scene = Scene(snr_db=25, path=[DIRECT, path(40, -32, 160, gain_db=3), WALKER])
    (report,) = sense(LAB, [heard(LAB, scene)])
    assert_walker(report)
    assert expected(LAB, scene, 0)[0].delay_s == pytest.approx(30e-9)
