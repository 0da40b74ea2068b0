"""`simulate` at each of the stated limits, and its refusal just past them."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from common import peak_mb, table

from gr_afdm import Report, load_profile, load_scene
from gr_afdm.settings import limits
from gr_afdm.simulation.truth import expected, pair

ADDRESS_SPACE = 18 << 30
PAPER, THREE = load_profile("paper"), load_scene("paper")
SMALL = PAPER.changed(rx={"elements": 64})


def toml(data: dict[str, Any]) -> str:
    def inline(value: Any) -> str:
        if isinstance(value, dict):
            pairs = (f"{key} = {inline(v)}" for key, v in value.items() if v is not None)
            return f"{{{', '.join(pairs)}}}"
        return (
            f"[{', '.join(map(inline, value))}]" if isinstance(value, list) else json.dumps(value)
        )

    return "".join(f"{key} = {inline(value)}\n" for key, value in data.items())


def simulate(profile: dict[str, Any], scene: dict[str, Any]) -> tuple[str, float, float]:
    """Return the command's report or its error, its seconds and its peak megabytes."""
    with tempfile.TemporaryDirectory() as folder, open(Path(folder) / "out", "w+") as out:
        for name, data in (("p.toml", profile), ("s.toml", scene)):
            (Path(folder) / name).write_text(toml(data))
        arguments = ["simulate", "--profile", "p.toml", "--scene", "s.toml", "--format", "jsonl"]
        began, peak = time.perf_counter(), 0.0
        with psutil.Popen(
            [sys.executable, "-m", "gr_afdm", *arguments],
            cwd=folder,
            stdout=out,
            stderr=subprocess.STDOUT,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE,) * 2),
        ) as child:
            while child.poll() is None:
                peak = max(peak, peak_mb(child))
                time.sleep(0.02)
        out.seek(0)
        lines = out.readlines()
        line = next((line for line in lines if line.startswith("{")), lines[-1])
        return line, time.perf_counter() - began, peak


def crowd(count: int, loud: int) -> list[dict[str, float]]:
    """Return paths all over the scene, of which the first `loud` stand out."""
    rng = np.random.default_rng(0)
    return [
        {
            "aoa_deg": rng.uniform(-60, 60),
            "aod_deg": rng.uniform(-60, 60),
            "delay_s": rng.uniform(1e-7, 1.1e-6),
            "gain_db": 0 if n < loud else -70,
        }
        for n in range(count)
    ]


def cases() -> dict[str, tuple[Any, Any]]:
    def slower(times: float, **more: float) -> Any:
        paths = [p.model_dump() | {"doppler_hz": p.doppler_hz / times} | more for p in THREE.path]
        return THREE.changed(path=paths)

    size, prefix, lab = (
        limits.SUBCARRIERS,
        limits.DELAY_TABLE // limits.SUBCARRIERS,
        load_profile("lab"),
    )
    long = {"subcarriers": size, "slot": size + 32, "c1": 9 / (2 * size)}
    frames = limits.INTERVAL_BYTES // (8 * 4 * lab.frame_samples)
    wide = limits.INTERVAL_BYTES // (8 * 401 * PAPER.frame_samples)
    return {
        "16,384 receive elements": (
            PAPER.changed(rx={"elements": limits.RX_ELEMENTS}),
            slower(1, range_m=200),
        ),
        "64 transmit elements": (PAPER.changed(tx={"elements": limits.TX_ELEMENTS}), THREE),
        "4,096 subcarriers": (PAPER.changed(waveform=long), slower(16)),
        f"4,096 subcarriers, prefix {prefix}": (
            SMALL.changed(waveform=long | {"prefix": prefix, "slot": size + prefix + 32}),
            slower(16),
        ),
        f"1 GiB: {wide} frames of `paper`": (
            PAPER.changed(processing={"frames_per_estimate": wide}),
            THREE,
        ),
        f"1 GiB: {frames:,} frames of `lab`": (
            lab.changed(processing={"frames_per_estimate": frames}),
            load_scene("bench"),
        ),
        "1,000 paths, 64 above the noise": (PAPER, THREE.changed(path=crowd(limits.PATHS, 64))),
    }


def main() -> None:
    rows = []
    for name, (profile, scene) in cases().items():
        both = (t.model_dump(mode="json", exclude_unset=True) for t in (profile, scene))
        line, seconds, peak = simulate(*both)
        outcome = line.strip()
        if line.startswith("{"):
            report = Report.from_dict({k: v for k, v in json.loads(line).items() if k != "truth"})
            truth = [p for p in expected(profile, scene, report.time_s) if p.gain_db > -60]
            found = len(pair(profile, list(report.targets), truth))
            outcome = f"{found} of {len(truth)} found, {len(report.targets) - found} false"
        rows.append([name, f"{seconds:.1f}", f"{peak:.0f}", outcome])
    past = PAPER.model_dump(mode="json", exclude_unset=True)
    past["rx"]["elements"] = limits.RX_ELEMENTS + 1
    line, seconds, peak = simulate(past, {})
    rows.append(
        [
            "One element too many",
            f"{seconds:.1f}",
            f"{peak:.0f}",
            "refused" if line.startswith("Error") else line,
        ]
    )
    table(["Job", "Seconds", "Peak MB", "Outcome"], rows)
