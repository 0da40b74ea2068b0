"""Sensing with AFDM: arrival angle, near-field range, departure angle, delay and Doppler.

The names here and in `gr_afdm.blocks` are the public interface. They load on first use, so that
the command line starts quickly.
"""

TYPE_CHECKING = False  # nothing is imported before the command has taken over Ctrl-C
if TYPE_CHECKING:
    from typing import Any

    from gr_afdm.calibration.result import Calibration, load_calibration
    from gr_afdm.errors import AfdmError
    from gr_afdm.estimation.bound import cramer_rao_bound
    from gr_afdm.estimation.interface import Estimator, make_estimator
    from gr_afdm.pipeline.jobs import calibrate, calibrate_poses, estimate, stitch, tensors
    from gr_afdm.recording.reader import open_recording
    from gr_afdm.report import Report, Target, Track
    from gr_afdm.settings.profile import Profile, load_profile
    from gr_afdm.settings.scene import Scene, load_scene
    from gr_afdm.tracking.tracker import Tracker

__all__ = [
    "AfdmError",
    "Calibration",
    "Estimator",
    "Profile",
    "Report",
    "Scene",
    "Target",
    "Track",
    "Tracker",
    "calibrate",
    "calibrate_poses",
    "cramer_rao_bound",
    "estimate",
    "load_calibration",
    "load_profile",
    "load_scene",
    "make_estimator",
    "open_recording",
    "stitch",
    "tensors",
]
_HOMES = (
    "errors",
    "report",
    "settings.profile",
    "settings.scene",
    "calibration.result",
    "estimation.interface",
    "estimation.bound",
    "recording.reader",
    "pipeline.jobs",
    "tracking.tracker",
)


def __getattr__(name: str) -> "Any":
    import importlib

    for home in _HOMES if name in __all__ else ():
        module = importlib.import_module(f"{__name__}.{home}")
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
