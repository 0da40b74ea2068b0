"""How long sweeps take, and what a second worker brings."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import table


def sweep(*options: str) -> tuple[float, float]:
    """Return a sweep's whole time in seconds, and its trials a second once under way."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gr_afdm", "sweep", "--out", folder, *options]
        log, began, seen = Path(folder) / "trials.jsonl", time.perf_counter(), {}
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as child:
            while child.poll() is None:
                if log.exists():
                    seen.setdefault(log.read_bytes().count(b"\n"), time.perf_counter())
                time.sleep(0.05)
    first, last = min(count for count in seen if count > 1), max(seen)
    return time.perf_counter() - began, (last - first) / (seen[last] - seen[first])


def main() -> None:
    quick, _ = sweep("--snr-db", "-10,10", "--trials", "3")
    one, two = (sweep("--trials", str(2 * n), "--workers", str(n))[1] for n in (1, 2))
    rows = [
        ["`--snr-db -10,10 --trials 3`", f"{quick:.0f} s"],
        ["The default sweep's 550 trials, at the rate of two workers", f"{550 / two / 60:.1f} min"],
        ["Two workers against one", f"{two / one:.2f}×"],
    ]
    table(["Sweep", "Result"], rows)
