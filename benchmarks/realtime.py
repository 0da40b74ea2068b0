"""Three people in a room from a 16-bit file, by `estimate` and through the flowgraph."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import tomli_w
from common import peak_mb, table
from random_rooms import PROFILE, calibration_of, random_room
from scipy import fft

from gr_afdm.channel.emulator import emulate
from gr_afdm.recording.writer import Writer

SECONDS, RUNS = (3, 30), 3
FLOOR_VALUES, FLOOR_PIECE = 160_000_000, 1 << 18  # a second; what stays in the cache
FLOWGRAPH = f"""
import sys
sys.path.append({str(Path(__file__).parents[1] / "tests")!r})
from gr_afdm import blocks
from graphs import Graph
from gr_afdm.pipeline.chain import Pipeline
graph, source = Graph(), blocks.RecordingSource(sys.argv[1])
graph.receive(source, Pipeline(source.profile, sys.argv[2]).quickest(), lambda _: print(flush=True))
blocks.run(graph)
"""


def floor(data: Path) -> float:
    """Return one core's time for a second of samples: to complex64, then 512-point FFTs."""
    values = np.fromfile(data, "<i2", FLOOR_VALUES)
    values = values[: len(values) - len(values) % 1024]
    started = time.perf_counter()
    for at in range(0, len(values), FLOOR_PIECE):
        fft.fft(values[at : at + FLOOR_PIECE].astype("f4").view("c8").reshape(-1, 512))
    return (time.perf_counter() - started) * FLOOR_VALUES / len(values)


def warm(data: Path) -> None:
    """Read a file into the page cache, or the disk would be timed."""
    with open(data, "rb", buffering=0) as file:
        while file.read(1 << 24):
            pass


def measure(
    command: list[str],
    data: Path,
    interval_s: float = PROFILE.interval_s,
    lines: list[bytes] | None = None,
) -> list[float]:
    """Return the time per second of signal, whole and from the first report on, and the floor.

    The peak in megabytes and the count of reports follow. `lines` gets what is printed.
    """
    warm(data)
    before, started = floor(data), time.perf_counter()
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        times, peak = [], 0.0
        for line in child.stdout:
            times.append(time.perf_counter())
            if lines is not None:
                lines.append(line)
            if len(times) % 15 == 0:
                peak = max(peak, peak_mb(child))
    if child.returncode:
        raise RuntimeError(f"{command} failed")
    whole = (time.perf_counter() - started) / (len(times) * interval_s)
    steady = (times[-1] - times[0]) / ((len(times) - 1) * interval_s)
    return [whole, steady, (before + floor(data)) / 2, peak, len(times)]


def three_people(folder: str, seconds: float) -> tuple[Path, str]:
    """Write a recording and its calibration."""
    scene, calibration = random_room(0, 3, max(SECONDS)), f"{folder}/calibration.json"
    calibration_of(scene).save(calibration)
    writer = Writer(f"{folder}/walk", PROFILE, 4, "ci16_le")
    writer.write_whole(emulate(PROFILE, scene, round(seconds / PROFILE.frame_s)))
    os.sync()
    return writer.data, calibration


def without_limit(folder: str) -> str:
    keys = PROFILE.model_dump(mode="json", exclude_unset=True)
    del keys["processing"]["max_doppler_hz"]
    (file := Path(folder, "unlimited.toml")).write_text(tomli_w.dumps(keys), encoding="utf-8")
    return str(file)


def spread(values: np.ndarray) -> str:
    return f"{np.median(values):.2f}× ({values.min():.2f} to {values.max():.2f})"


def main() -> None:
    os.environ["QT_QPA_PLATFORM"] = "offscreen"  # which paints all the same
    rows = []
    for seconds in SECONDS:
        with tempfile.TemporaryDirectory() as folder:
            data, calibration = three_people(folder, seconds)
            stem = str(data)
            options = ["--calibration", calibration, "--format", "jsonl"]
            unlimited = ["--profile", without_limit(folder)]
            commands = {
                "estimate": ["-m", "gr_afdm", "estimate", stem, *options],
                "estimate, no limit": ["-m", "gr_afdm", "estimate", stem, *options, *unlimited],
                "estimate --view": ["-m", "gr_afdm", "estimate", stem, *options, "--view"],
                "flowgraph": ["-c", FLOWGRAPH, stem, calibration],
            }
            rounds = [  # in turn, so that all see the same machine
                [measure([sys.executable, *arguments], data) for arguments in commands.values()]
                for _ in range(RUNS)
            ]
            for name, runs in zip(commands, np.swapaxes(rounds, 0, 1), strict=True):
                whole, steady, floors, peaks, _ = np.transpose(runs)
                ratios = map(spread, (steady / floors, whole / floors, 1 / steady))
                floors_s = f"{floors.min():.2f} to {floors.max():.2f}"
                rows.append([name, seconds, floors_s, *ratios, f"{peaks.max():.0f}"])
    headings = ["Time over the floor", "With start-up", "Speed against real time", "Peak MB"]
    table(["Way", "Seconds", "Floor, s", *headings], rows)
