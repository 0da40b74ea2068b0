"""Runs `python -m gr_afdm` in a copy of a Python that has made the slow imports already.

The tests run hundreds of commands, and each would spend a second on importing the same libraries.
"""

import gc
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path

# None of these starts a thread, or reads a variable that a test sets.
IMPORTED = (
    "cli.commands",
    "cli.drawings",
    "cli.results",
    "radio.station",
    "recording.writer",
    "pipeline.jobs",
    "simulation.rehearsal",
    "tracking.tracker",
)


@cache
def _server():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__], text=True, start_new_session=True, **pipes)


def run(arguments, cwd=None, figures=True):
    """Return what `subprocess.run` would. A sweep's `figures` take ten seconds to draw."""
    server = _server()
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/out", f"{folder}/err"]
        job = [arguments, str(cwd or os.getcwd()), dict(os.environ), files, figures]
        try:
            print(json.dumps(job), file=server.stdin, flush=True)
            status = int(server.stdout.readline())
        except BaseException:  # a test's time is up
            _server.cache_clear()
            os.killpg(server.pid, signal.SIGKILL)
            raise
        return subprocess.CompletedProcess(arguments, status, *(Path(f).read_text() for f in files))


def _become(arguments, cwd, environment, files, figures):
    for number, file in enumerate([os.devnull, *files]):
        opened = os.open(file, os.O_RDWR | os.O_CREAT)
        os.dup2(opened, number)
        os.close(opened)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    if not figures:
        import_module("gr_afdm.evaluation.figures").figures = lambda *_: ()
    sys.path[0], sys.argv[1:] = cwd, arguments
    runpy.run_module("gr_afdm", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    for name in IMPORTED:
        import_module(f"gr_afdm.{name}")
    import_module("gr_afdm.system.compiled").load_kernels()
    gc.freeze()
    for line in sys.stdin:
        if not (child := os.fork()):
            _become(*json.loads(line))  # which exits
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
