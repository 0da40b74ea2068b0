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
    from gr_afdm.evaluation.ambiguity import ambiguity
    from gr_afdm.evaluation.papr import papr
    from gr_afdm.evaluation.roc import roc
    from gr_afdm.evaluation.sweep import sweep
    from gr_afdm.pipeline.jobs import calibrate, calibrate_poses, stitch, tensors
    from gr_afdm.recording.reader import open_recording
    from gr_afdm.report import Report, Target, Track
    from gr_afdm.settings.profile import Profile, load_profile
    from gr_afdm.settings.scene import Scene, load_scene
    from gr_afdm.simulation.random_scenes import random_scene
    from gr_afdm.simulation.sionna import scene_from_sionna
    from gr_afdm.tracking.tracker import Tracker
    from gr_afdm.workbench import daft, estimate, idaft, plot, simulate, transmit

_NAMES = {
    "calibration.result": "Calibration load_calibration",
    "errors": "AfdmError",
    "estimation.bound": "cramer_rao_bound",
    "estimation.interface": "Estimator make_estimator",
    "evaluation.ambiguity": "ambiguity",
    "evaluation.papr": "papr",
    "evaluation.roc": "roc",
    "evaluation.sweep": "sweep",
    "pipeline.jobs": "calibrate calibrate_poses stitch tensors",
    "recording.reader": "open_recording",
    "report": "Report Target Track",
    "settings.profile": "Profile load_profile",
    "settings.scene": "Scene load_scene",
    "simulation.random_scenes": "random_scene",
    "simulation.sionna": "scene_from_sionna",
    "tracking.tracker": "Tracker",
    "workbench": "daft estimate idaft plot simulate transmit",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> "Any":
    import importlib

    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
