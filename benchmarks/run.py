"""Usage: .venv/bin/python benchmarks/run.py [PART ...]. Without a part, all of them run."""

import importlib
import os
import sys

from gr_afdm.system.tuning import keep_freed_memory

PARTS = {
    "accuracy": "accuracy.main",
    "speed": "speed.main",
    "largest": "largest.main",
    "realtime": "realtime.main",
    "paced": "paced.main",
    "latency": "latency.main",
    "tracking": "tracking.main",
    "roads": "roads.main",
    "streets": "streets.main",
    "monostatic": "monostatic.main",
    "link": "link.main",
    "monitors": "monitors.main",
    "faults": "faults.main",
    "rooms": "rooms.main",
    "rail": "rail.main",
    "sweeps": "sweeps.main",
    "soak": "faults.soak",
    "long": "long_run.main",
    "fuzz": "fuzz.main",
}

if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    keep_freed_memory()
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Error: there is no part {unknown.pop()}. Choose from {', '.join(PARTS)}.")
    for part in sys.argv[1:] or PARTS:
        print(f"\n## {part}", flush=True)
        module, function = PARTS[part].split(".")
        getattr(importlib.import_module(module), function)()
