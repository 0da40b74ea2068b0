"""Each USRP profile against the paced device: a person in the room, and the live view open."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import tomli_w
from common import table

from gr_afdm import Profile, Scene, estimate, load_profile, load_scene

NAMES = ("b210-2x2", "x310-switched", "x310-twinrx", "n310-4x4", "x410-4x4")
SECONDS, STALL_S, STALLS = 60, 0.3, 5
FILE_BYTES = 150_000_000  # more than the link carries in that time


def in_the_room(name: str) -> Profile:
    room, keys = load_profile("room"), {"position_m", "facing_deg"}
    sites = {"tx": room.tx.model_dump(include=keys), "rx": room.rx.model_dump(include=keys)}
    return load_profile(name).changed(**sites)


def one_person() -> Scene:
    scene = load_scene("room")
    return scene.changed(person=[scene.person[0].model_dump(exclude_unset=True)], wifi=[])


def started(profile: Profile, folder: Path, job: str, *more: str) -> psutil.Popen:
    for name, settings in (("profile", profile), ("scene", one_person())):
        keys = settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        (folder / f"{name}.toml").write_text(tomli_w.dumps(keys), encoding="utf-8")
    command = f"-m gr_afdm {job} --profile profile.toml --emulate scene.toml --paced"
    return psutil.Popen(
        [sys.executable, *command.split(), *more],
        cwd=folder,
        env=os.environ | {"QT_QPA_PLATFORM": "offscreen"},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )


def family(child: psutil.Popen) -> tuple[psutil.Process, list[psutil.Process]]:
    """Return the radio's process, and the others."""
    radio = max(child.children(), key=psutil.Process.create_time)  # it starts after the estimator's
    return radio, [child, *(p for p in child.children() if p != radio)]


def cpu_s(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def steady(name: str, folder: Path, *more: str) -> list[Any]:
    profile = in_the_room(name)
    with started(profile, folder, "run", "--view", "--format", "jsonl", *more) as child:
        reports = [json.loads(child.stdout.readline())]
        radio, others = family(child)
        before = np.array([time.monotonic(), cpu_s([radio]), cpu_s(others)])
        while time.monotonic() < before[0] + SECONDS:
            reports.append(json.loads(child.stdout.readline()))
        seconds, *used = np.array([time.monotonic(), cpu_s([radio]), cpu_s(others)]) - before
        child.terminate()
        child.stdout.read()
    share = min((len(reports) - 1) * profile.interval_s / seconds, 1)
    return [
        f"`{name}`" + " with a long file" * bool(more),
        f"{profile.rx.channels} × {profile.waveform.sample_rate_hz / 1e6:g}",
        *(reports[-1]["radio"][key] for key in ("overflows", "underflows", "late")),
        f"{share:.0%}",
        f"{np.mean([bool(report['targets']) for report in reports]):.0%}",
        f"{used[0] / seconds:.2f}",
        f"{used[1] / seconds / share:.1f}",
    ]


def stalled(name: str, which: str, folder: Path) -> list[Any]:
    """Stop one process now and then while recording, and count the intervals without a report.

    Estimating afterwards keeps a slow computer's skipped intervals out of the count.
    """
    profile, data = in_the_room(name), folder / "heard.sigmf-data"
    data.unlink(missing_ok=True)
    more = "--out", data.name, "--force", "--seconds", str(2 * STALLS + 1)
    with started(profile, folder, "record", *more) as child:
        while not (data.exists() and data.stat().st_size):
            time.sleep(0.1)
        victim = family(child)[0] if which == "radio's" else child
        for _ in range(STALLS):
            time.sleep(1.5)
            victim.send_signal(signal.SIGSTOP)
            time.sleep(STALL_S)
            victim.send_signal(signal.SIGCONT)
    times_s = [report.time_s for report in estimate(data)]
    lost = (times_s[-1] - times_s[0]) / profile.interval_s + 1 - len(times_s)
    return [f"`{name}`", which, f"{STALL_S / profile.interval_s:.1f}", f"{abs(lost) / STALLS:.1f}"]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "long").write_bytes(np.random.default_rng(0).bytes(FILE_BYTES))
        headings = ["Intervals reported", "With the person", "Cores, radio", "Cores, the rest"]
        table(
            ["Profile", "MS/s", "Overflows", "Underflows", "Late", *headings],
            [steady(name, folder) for name in (*NAMES, "link")]
            + [steady("link", folder, "--data", "long")],
        )
        table(
            ["Profile", "Process stopped", "Intervals stalled", "Intervals lost"],
            [stalled(name, which, folder) for name in NAMES[:2] for which in ("main", "radio's")],
        )
