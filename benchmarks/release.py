"""The last release, in a process of its own, so that one run measures it beside this code.

Run as a script, this file is that process. It needs the project's git history.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections import deque
from functools import cache
from pathlib import Path
from typing import Any

from gr_afdm import Profile, Report, Target, load_profile, load_scene, make_estimator
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import collected_warnings
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.observation import Observation
from gr_afdm.system.tuning import keep_freed_memory

COMMIT = "74cc4ed"
ROOT = Path(__file__).parent.parent


class Current:
    """This code's estimator, and its back end with the tracker. Each call also gives its time."""

    def __init__(self, profile: Profile) -> None:
        pipeline = Pipeline(profile)
        self._estimator, self._back_end = make_estimator(profile), pipeline.back_end()
        # The release's back end holds its tracker.
        self._tracker = pipeline.tracker() if hasattr(pipeline, "tracker") else lambda same: same

    def estimate(self, tensor: Array) -> tuple[list[Target], float]:
        started = time.perf_counter()
        return self._estimator.estimate(tensor), time.perf_counter() - started

    def report(self, header: Report, observed: Observation) -> tuple[Report, float]:
        started = time.perf_counter()
        return self._tracker(self._back_end.report(header, observed)), time.perf_counter() - started

    def emulate(self, name: str, reports: int) -> float:
        """Return the time for so many reports' samples of a shipped profile and its scene."""
        profile, scene, started = load_profile(name), load_scene(name), time.perf_counter()
        deque(emulate(profile, scene, frames_to_send(profile, scene, reports)), maxlen=0)
        return time.perf_counter() - started


@cache
def checkout() -> Path:
    """Return the release's files. They are kept, as its kernels take half a minute to compile."""
    if not (folder := ROOT / ".venv" / f"release-{COMMIT}").exists():
        part = tempfile.mkdtemp(dir=folder.parent)
        files = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", part], input=files, check=True)
        os.rename(part, folder)
    return folder


@cache
def _server(_parent: int) -> subprocess.Popen[bytes]:
    environment = os.environ | {"PYTHONPATH": str(checkout())}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__], env=environment, **pipes)


def _ask(*request: Any) -> Any:
    server = _server(os.getpid())
    pickle.dump(request, server.stdin, protocol=5)
    server.stdin.flush()
    return pickle.load(server.stdout)


class Released:
    """`Current` as the release has it. A process uses one at a time."""

    def __init__(self, profile: Profile) -> None:
        _ask("start", profile.model_dump(exclude_unset=True))

    def estimate(self, tensor: Array) -> tuple[list[Target], float]:
        return _ask("estimate", tensor)

    def report(self, header: Report, observed: Observation) -> tuple[Report, float]:
        return _ask("report", header, observed)

    def emulate(self, name: str, reports: int) -> float:
        return _ask("emulate", name, reports)


def _serve() -> None:
    keep_freed_memory()
    with collected_warnings():
        while sys.stdin.buffer.peek(1):
            name, *arguments = pickle.load(sys.stdin.buffer)
            if name == "start":
                own, answer = Current(Profile(**arguments[0])), None
            else:
                answer = getattr(own, name)(*arguments)
            pickle.dump(answer, sys.stdout.buffer)
            sys.stdout.flush()


if __name__ == "__main__":
    _serve()
