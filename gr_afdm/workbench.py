"""What a notebook calls: reports from a scene or a file, the waveform, and pictures of them."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.estimation.interface import Method
from gr_afdm.pipeline.chain import Pipeline, Sensed
from gr_afdm.pipeline.jobs import CalibrationLike, ProfileLike
from gr_afdm.recording.reader import RecordingLike, open_recording
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.settings.scene import Scene, load_scene, namesake_scene, usual_scene
from gr_afdm.simulation.truth import with_truth
from gr_afdm.system.files import PathLike, expanded
from gr_afdm.waveform.daft import demodulate, modulate
from gr_afdm.waveform.frame import pilot_frame

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

USED_UP = "these reports have all been read. Call estimate or simulate again."


class Reports(Iterator[Report]):
    """Reports that are made as they are asked for, once. `plot` and `save` take the rest."""

    def __init__(self, profile: Profile, scene: Scene | None, made: Iterator[Sensed]) -> None:
        self._profile, self._scene, self._made = profile, scene, made

    def __next__(self) -> Report:
        report = next(self._made).report
        return with_truth(self._profile, self._scene, report) if self._scene else report

    def close(self) -> None:
        """Give up the rest, and with it any process that was making them."""
        self._made = iter(())

    def _rest(self) -> Iterator[Sensed]:
        if (first := next(self._made, None)) is None:
            raise AfdmError(USED_UP)
        yield first
        yield from self._made

    def plot(self, name: str | None = None, figure: "FigureBase | None" = None) -> "FigureBase":
        """Draw the `panels` of the last report, or the first track's `spectrogram`."""
        from gr_afdm.view.history import History

        if name not in (None, "panels", "spectrogram"):
            raise AfdmError(f"reports have no figure {name!r}. They have panels and spectrogram.")
        is_whole = name == "spectrogram"
        history = History(self._profile, self._scene, panels=not is_whole, spectrogram=is_whole)
        for sensed in self._rest():
            history.add(sensed)
        return (history.draw_spectrogram if is_whole else history.draw_panels)(figure)

    def save(
        self,
        *,
        tensor: PathLike | None = None,
        channel: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the files of `--save-tensor` and `--save-channel`."""
        from gr_afdm.view.export import ChannelFile, TensorFile

        wanted = [(TensorFile, tensor), (ChannelFile, channel)]
        if not (tensor or channel) or tensor == channel:
            raise AfdmError("save takes a file's name as tensor, another as channel, or both.")
        world = self._profile, self._scene
        files = [kind(expanded(path), *world, overwrite) for kind, path in wanted if path]
        with ExitStack() as stack:
            for file in files:
                stack.callback(file.close)
            for sensed in self._rest():
                for file in files:
                    file.add(sensed)


def estimate(
    recording: RecordingLike,
    profile: ProfileLike = None,
    *,
    calibration: CalibrationLike = None,
    method: Method = "ml",
    targets: int | None = None,
    correct: bool = False,
) -> Reports:
    """Return the reports of a recording or of channels, one per interval.

    `profile` may be left out if the file holds one. `targets` fixes the count, and `correct`
    takes the element responses from the profile's direct path.
    """
    opened = open_recording(recording)
    chosen = opened.profile(profile).in_one_place()
    pipeline = Pipeline(chosen, calibration, method, targets, correct).quickest()
    made = pipeline.sense(opened.for_front_end(chosen), opened.samples or math.inf)
    return Reports(pipeline.profile, opened.scene(chosen), made)


def simulate(
    profile: PathLike | Profile,
    scene: PathLike | Scene | None = None,
    *,
    reports: int = 1,
    calibration: CalibrationLike = None,
    method: Method = "ml",
    targets: int | None = None,
    correct: bool = False,
) -> Reports:
    """Return so many reports of a scene through the emulator, each with its truth."""
    from gr_afdm.simulation.chain import simulated
    from gr_afdm.simulation.rehearsal import emulate_rail

    chosen = load_profile(profile)
    namesake = namesake_scene(profile) if isinstance(profile, (str, os.PathLike)) else None
    world = load_scene(scene or namesake or usual_scene(chosen))
    pipeline = Pipeline(chosen, calibration, method, targets, correct).quickest()
    if not isinstance(reports, (int, np.integer)) or reports < 1:
        raise AfdmError(f"reports must be a whole number from 1, not {reports!r}.")
    if not chosen.rx.subarray:
        return Reports(
            pipeline.profile, world, islice(simulated(pipeline, world, reports), reports)
        )
    if reports > 1 or correct:
        raise AfdmError("a rail gives one report, and takes no `correct`.")
    return Reports(chosen.frozen(), world, iter([emulate_rail(pipeline, world)]))


def transmit(profile: PathLike | Profile, frames: int = 1) -> Array:
    """Return what the antennas send, [antenna, sample], at the profile's sample rate."""
    if not isinstance(frames, (int, np.integer)) or frames < 1:
        raise AfdmError(f"frames must be a whole number from 1, not {frames!r}.")
    return np.tile(pilot_frame(load_profile(profile)), frames)


def daft(samples: ArrayLike, c1: float, c2: float) -> Array:
    """Return the discrete affine Fourier transform along the last axis, Λc2 F Λc1 s: Eq. (2)."""
    return demodulate(np.array(samples, complex, ndmin=1, order="C"), c1, c2)


def idaft(symbols: ArrayLike, c1: float, c2: float) -> Array:
    """Return the time samples of DAFT-domain symbols, Λc1ᴴ Fᴴ Λc2ᴴ x: Eq. (1)."""
    return modulate(np.array(symbols, complex, ndmin=1, order="C"), c1, c2)


def plot(result: Any, name: str | None = None, figure: "FigureBase | None" = None) -> "FigureBase":
    """Draw reports, results or a calibration, into `figure` or a new one. `name` picks the plot."""
    from gr_afdm.calibration.result import Calibration
    from gr_afdm.evaluation.results import Results
    from gr_afdm.view import pictures

    if isinstance(result, (Reports, Results)):
        return result.plot(name, figure)
    if not isinstance(result, Calibration):
        raise AfdmError(
            "plot takes what estimate, simulate, calibrate, sweep, roc, papr or ambiguity returns, "
            "and not a list or one report of it."
        )
    names = ["responses"] + ["poses"] * bool(result.poses)
    if name not in (None, *names):
        raise AfdmError(f"this calibration has no figure {name!r}. It has {' and '.join(names)}.")
    if name == "poses":
        return pictures.pose_errors(result, figure)
    return pictures.element_responses(result, None, figure)
