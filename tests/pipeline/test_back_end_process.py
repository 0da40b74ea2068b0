import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
from helpers import DIRECT, LAB, ROOM, SMALL, WALKER, assert_walker, heard, write_recording

import gr_afdm
from gr_afdm import AfdmError, Scene
from gr_afdm.pipeline import back_end_process
from gr_afdm.pipeline.back_end import BackEnd, TrackingBackEnd
from gr_afdm.pipeline.back_end_process import BackEndProcess, make_back_end
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.interval import Interval
from gr_afdm.receiver.observation import Observation


@pytest.fixture(scope="module")
def room():
    return list(Pipeline(LAB).intervals([heard(LAB, ROOM, 2)]))


def started(*arguments):
    """Return a sensor and its process."""
    before = set(psutil.Process().children())
    sensor = BackEndProcess(*arguments)
    (child,) = set(psutil.Process().children()) - before
    return sensor, child


def report_of(sensor, header, observed):
    ((report, _),) = sensor.reports([Interval(header, observed, None)])
    return report


def test_it_reports_as_a_sensor_here_does(room):
    apart, child = started(LAB, "ml", None, False)
    here = TrackingBackEnd(LAB, "ml", None, False)
    for header, observed, _ in room:
        report = report_of(apart, header, observed)
        assert_walker(report)
        own = here.report(header, observed)
        assert report == own, f"{report.targets}\n{own.targets}"  # pytest would cut them short
    apart.close()
    assert not child.is_running()


def test_intervals_on_their_way_keep_their_order_and_come_before_an_error(room):
    def intervals():
        for number in range(7):
            interval = room[number % 2]
            yield interval._replace(header=replace(interval.header, time_s=number))
        raise AfdmError("cut short")

    made = []
    with pytest.raises(AfdmError, match="cut short"):
        made.extend(BackEndProcess(LAB, "ml", None, False).reports(intervals()))
    assert [report.time_s for report, _ in made] == list(range(7))
    for number, (report, observed) in enumerate(made):
        assert observed is room[number % 2].observed
        assert report.targets[0].aoa_deg == made[number % 2][0].targets[0].aoa_deg
    assert made[0][0].targets[0].aoa_deg != made[1][0].targets[0].aoa_deg


def test_intervals_that_are_made_in_the_shared_memory_give_the_same_reports(monkeypatch):
    samples = heard(LAB, ROOM.changed(faults={"lost": [[300_000, 999]]}), 7)
    here = [(report, seen.values) for report, seen in Pipeline(LAB).sense([samples])]
    monkeypatch.setattr(
        Pipeline, "tracking_back_end", lambda *_: BackEndProcess(LAB, "ml", None, False)
    )
    assert len(here) > back_end_process.SLOTS
    for (report, seen), (own, values) in zip(Pipeline(LAB).sense([samples]), here, strict=True):
        assert not seen.values.flags.owndata
        np.testing.assert_allclose(seen.values, values, atol=1e-5)
        assert report.targets[0].aoa_deg == pytest.approx(own.targets[0].aoa_deg, abs=1e-3)


def test_a_report_does_not_wait_for_the_next_interval(room):
    made = []

    def intervals():
        yield room[0]
        for _ in range(6000):
            if made:
                return
            time.sleep(0.01)
            yield None
        pytest.fail("the report was held back")

    for report, _ in BackEndProcess(LAB, "ml", None, False).reports(intervals()):
        made.append(report)
    assert_walker(*made)


def test_its_warnings_and_errors_come_out_here(room, caplog):
    with pytest.raises(AfdmError, match="count of targets"):
        BackEndProcess(LAB, "ml", 1000, False)
    sensor, (header, observed, _) = BackEndProcess(LAB, "ml", None, False), room[0]
    report_of(sensor, header, observed.times(np.outer(*[np.complex64([1, 1, -1, 1])] * 2)))
    assert "Calibrate the arrays" in caplog.text
    with pytest.raises(AfdmError, match="NaN") as raised:
        report_of(sensor, header, observed.times(np.full((4, 4), np.nan, "c8")))
    assert "projector.py" in str(raised.value.__cause__)


def test_a_killed_process_is_an_error_and_no_hang(room):
    sensor, child = started(LAB, "ml", None, False)
    child.kill()
    with pytest.raises(AfdmError, match="process ended with status -9"):
        report_of(sensor, *room[0][:2])


def test_it_does_not_outlive_its_parent_or_run_the_callers_script_again(tmp_path):
    (tmp_path / "unguarded.py").write_text("""
import time, gr_afdm
from gr_afdm.pipeline.back_end_process import BackEndProcess
sensor = BackEndProcess(gr_afdm.load_profile("lab"), "ml", None, False)
print("ready", flush=True)
time.sleep(60)
""")
    with psutil.Popen(
        [sys.executable, tmp_path / "unguarded.py"], stdout=subprocess.PIPE
    ) as parent:
        assert parent.stdout.readline() == b"ready\n"
        (child,) = parent.children()
        parent.send_signal(signal.SIGKILL)
    for _ in range(400):
        if not child.is_running() or child.status() == psutil.STATUS_ZOMBIE:
            return
        time.sleep(0.05)
    child.kill()
    pytest.fail("the sensor's process is still there")


def test_only_a_long_free_running_stream_on_several_cores_gets_a_process(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    assert isinstance(make_back_end(LAB, "ml", None, False), BackEndProcess)
    assert isinstance(make_back_end(LAB, "ml", None, False, LAB.interval_samples), BackEnd)
    assert isinstance(make_back_end(SMALL, "ml", None, False), BackEnd)
    assert isinstance(make_back_end(LAB, lambda profile, targets: None, None, False), BackEnd)
    for no_python in ("/no/such/python", "/bin/false", None):
        monkeypatch.setattr(sys, "executable", no_python)
        assert isinstance(make_back_end(LAB, "ml", None, False), BackEnd)


@pytest.mark.parametrize("method", ["ML", "cpd"])
def test_estimate_corrects_through_the_process_whatever_python_prints_at_start(
    tmp_path, monkeypatch, method
):
    (tmp_path / "sitecustomize.py").write_text("print('Using site settings', flush=True)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    monkeypatch.setattr(back_end_process, "WORTH_SAMPLES", 0)
    monkeypatch.delattr(back_end_process, "TrackingBackEnd")  # so that there is no other way
    profile = LAB.changed(direct_path={"aoa_deg": -10, "aod_deg": 8, "range_m": 6})
    scene = Scene(snr_db=20, path=[DIRECT, WALKER], faults={"element_phase_deg": 40})
    recording = write_recording(tmp_path / "walk", profile, scene, 52)
    (report,) = gr_afdm.estimate(recording, method=method, correct=True)
    assert_walker(report)


@pytest.mark.parametrize(
    "profile", [LAB, LAB.changed(processing={"sync": "shared_clock", "remove_static": True})]
)
def test_folding_the_receiver_into_the_projection_changes_no_target(profile):
    header, observed, _ = next(Pipeline(profile).intervals([heard(profile, ROOM)]))
    assert observed.folds
    formed = Observation(profile.waveform, observed.symbols())
    (folded,), (plain,) = (BackEnd(profile).report(header, o).targets for o in (observed, formed))
    assert folded.aoa_deg == pytest.approx(22, abs=0.5)
    for key in ("aoa_deg", "aod_deg", "delay_s", "doppler_hz", "snr_db"):
        assert getattr(folded, key) == pytest.approx(getattr(plain, key), rel=1e-3)
