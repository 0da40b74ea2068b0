import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from helpers import SMALL, THREE, write_recording
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    """Four frames of three targets on a small array, with the profile inside."""
    return write_recording(tmp_path_factory.mktemp("shared") / "heard", SMALL, THREE, 4)
