import os
import subprocess

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from helpers import SMALL, THREE, write_recording
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

import gr_afdm.channel.channel
import gr_afdm.pipeline.jobs  # noqa: F401
from gr_afdm.system.compiled import load_kernels
from gr_afdm.system.tuning import keep_freed_memory

keep_freed_memory()  # as the commands do
load_kernels()  # or the first test after an edit would hear that they are being compiled
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws from the constants in whichever of our modules are loaded. That would make
# a test's examples depend on the tests that ran before it.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    """Four frames of three targets on a small array, with the profile inside."""
    return write_recording(tmp_path_factory.mktemp("shared") / "heard", SMALL, THREE, 4)


@pytest.fixture
def no_display():
    return {
        k: v
        for k, v in os.environ.items()
        if k not in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    }


@pytest.fixture(scope="session")
def display():
    """A virtual screen of our own."""
    arguments = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1280x1024x24"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as server:
        yield {"DISPLAY": f":{server.stdout.readline().strip()}", "QT_QPA_PLATFORM": "xcb"}
        server.terminate()
