"""The jobs that start from recordings. They need no GNU Radio."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from gr_afdm.calibration.elements import calibrate_snapshot
from gr_afdm.calibration.result import Calibration
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Stream
from gr_afdm.errors import AfdmError, log, named
from gr_afdm.estimation.interface import Method
from gr_afdm.pipeline.chain import Pipeline, Sensed
from gr_afdm.recording.reader import Recording, open_recording
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import DirectPath
from gr_afdm.settings.tables import validate
from gr_afdm.system.files import PathLike

RecordingLike: TypeAlias = PathLike | Sequence[PathLike] | Recording
ProfileLike: TypeAlias = PathLike | Profile | None
CalibrationLike: TypeAlias = PathLike | Calibration | None


def estimate(
    recording: RecordingLike,
    profile: ProfileLike = None,
    *,
    calibration: CalibrationLike = None,
    method: Method = "ml",
    targets: int | None = None,
    correct: bool = False,
) -> Iterator[Report]:
    """Return the reports of a recording, one per interval, made as they are asked for.

    `profile` may be left out if the recording holds one. `targets` fixes the count, and `correct`
    takes the element responses from the profile's direct path.
    """
    opened = open_recording(recording)
    chosen = opened.profile(profile).in_one_place()
    pipeline = Pipeline(chosen, calibration, method, targets, correct)
    return (sensed.report for sensed in pipeline.sense(opened.stream(chosen), opened.samples))


def tensors(
    recording: RecordingLike,
    profile: ProfileLike = None,
    *,
    calibration: CalibrationLike = None,
    correct: bool = False,
) -> Iterator[Array]:
    """Return a recording's tensors: (Nr, M, Nt), after a frame axis if there are several frames."""
    opened = open_recording(recording)
    chosen = opened.profile(profile)
    return Pipeline(chosen, calibration, correct=correct).tensors(opened.stream(chosen))


def known_path(aoa_deg: float, aod_deg: float, range_m: float | None) -> DirectPath:
    """Return a calibration's reference path, checked."""
    keys = {"aoa_deg": aoa_deg, "aod_deg": aod_deg, "range_m": range_m}
    return validate(DirectPath, keys, "the reference path")


def calibrate(
    recording: RecordingLike,
    profile: ProfileLike = None,
    *,
    aoa_deg: float,
    aod_deg: float,
    range_m: float | None = None,
) -> Calibration:
    """Return the element responses from a recording of one known, still path.

    Without `range_m` the path is far. A cabled splitter is a far path at 0° and 0°.
    """
    path, opened = known_path(aoa_deg, aod_deg, range_m), open_recording(recording)
    chosen = opened.profile(profile)
    return calibrate_snapshot(chosen, Pipeline(chosen).snapshot(opened.stream(chosen)), path)


def stitched(
    pipeline: Pipeline, recordings: Sequence[Recording], advance: Callable[[], None] = lambda: None
) -> Sensed:
    """Return what the recordings of a rail's stops see together. `advance` is called after each."""
    profile = pipeline.profile
    if profile.rx.subarray is None:
        raise AfdmError("stitch needs a profile with subarray = { channels, step } under [rx].")
    for recording in recordings:
        recording.check(profile)
    _check_numbers(recordings, profile.rx.stops)
    if pipeline.responses is None:
        log.warning("without --calibration, real radios give wrong angles and false paths here.")

    def stops() -> Iterator[tuple[str, Stream]]:
        for recording in recordings:
            yield recording.name, recording.stream(profile)
            advance()

    return pipeline.stitch(stops())


def _check_numbers(recordings: Sequence[Recording], count: int) -> None:
    """Hold recordings that `record` numbered to the order of the rail."""
    numbers = [recording.stop for recording in recordings]
    if not all(isinstance(number, int) for number in numbers):
        return
    for place, recording in enumerate(recordings):
        if recording.stop in numbers[:place]:
            raise AfdmError(f"{recording.name} repeats stop {recording.stop}. Give each stop once.")
    if missing := [number for number in range(1, count + 1) if number not in numbers]:
        raise AfdmError(
            f"{named('stop', missing)} missing, of {count}. Run record again to resume."
        )
    for place, recording in enumerate(recordings, 1):
        if recording.stop != place:
            raise AfdmError(
                f"the stops are out of order: {recording.name} is stop {recording.stop}, but was "
                f"given as stop {place}."
            )


def stitch(
    recordings: Sequence[RecordingLike],
    profile: ProfileLike = None,
    *,
    calibration: CalibrationLike = None,
    method: Method = "ml",
    targets: int | None = None,
) -> Report:
    """Return the static paths that a subarray's stops, in the order of the rail, see together."""
    if isinstance(recordings, str) or not recordings:
        raise AfdmError("stitch needs a list of recordings, one for each stop.")
    opened = [open_recording(recording) for recording in recordings]
    return stitched(
        Pipeline(opened[0].profile(profile), calibration, method, targets), opened
    ).report
