"""The lab profile from a 16-bit file, by `estimate` and through the flowgraph."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from common import peak_mb, table

from gr_afdm import load_profile, load_scene
from gr_afdm.channel.emulator import emulate
from gr_afdm.recording.writer import Writer

PROFILE = load_profile("lab")
FLOWGRAPH = """
import sys
from gr_afdm import blocks
from gr_afdm.blocks.graphs import Graph
from gr_afdm.pipeline.chain import Pipeline
graph, source = Graph(), blocks.RecordingSource(sys.argv[1])
graph.receive(source, Pipeline(source.profile), lambda r: print(len(r.targets), flush=True))
blocks.run(graph)
"""


def record(stem: Path, seconds: float) -> None:
    """Write the walker's scene. Emulation is slow, so a stretch that joins smoothly is repeated."""
    frames, scene = 4 * PROFILE.frames, load_scene("bench")
    stretch_s = frames * PROFILE.frame_s
    paths = [
        p.model_dump() | {"doppler_hz": round(p.doppler_hz * stretch_s) / stretch_s}
        for p in scene.path
    ]
    ppm = round(8000 * stretch_s) / stretch_s / PROFILE.waveform.carrier_hz * 1e6
    faults = {"clock_ppm": ppm, "sample_clock_ppm": 0, "bits": 12, "dc_offset_db": -30}
    heard = np.concatenate(
        list(emulate(PROFILE, scene.changed(path=paths, faults=faults), frames + 2))
    )
    stretch = heard[: frames * PROFILE.frame_samples]
    Writer(stem, PROFILE, 4, "ci16_le").write_whole(
        itertools.repeat(stretch, round(seconds / stretch_s))
    )


def measure(command: list[str]) -> tuple[float, float, int]:
    """Return signal seconds per second from the first report on, peak megabytes, and reports."""
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        times, peak = [], 0.0
        for _ in child.stdout:
            times.append(time.perf_counter())
            if len(times) % 20 == 0:
                peak = max(peak, peak_mb(child))
    if child.returncode:
        raise RuntimeError(f"{command} failed")
    return (len(times) - 1) * PROFILE.interval_s / (times[-1] - times[0]), peak, len(times)


def main() -> None:
    rows = []
    for seconds in (2, 20):
        with tempfile.TemporaryDirectory() as folder:
            stem = Path(folder) / "walk"
            record(stem, seconds)
            os.sync()
            commands = {
                "estimate": ["-m", "gr_afdm", "estimate", str(stem), "--format", "jsonl"],
                "flowgraph": ["-c", FLOWGRAPH, str(stem)],
            }
            for name, arguments in commands.items():
                runs = np.array([measure([sys.executable, *arguments]) for _ in range(5)])
                speeds = ", ".join(f"{speed:.2f}×" for speed in sorted(runs[:, 0]))
                rows.append([name, seconds, int(runs[0, 2]), speeds, f"{runs[:, 1].max():.0f}"])
    table(["Way", "Seconds", "Reports", "Speed against real time, five runs", "Peak MB"], rows)
