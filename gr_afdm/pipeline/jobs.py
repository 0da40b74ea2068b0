"""The jobs that start from recordings. They need no GNU Radio."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from gr_afdm.calibration.poses import AVERAGING_POSES, fit_poses, review
from gr_afdm.calibration.reference import calibrate_snapshot, measure
from gr_afdm.calibration.result import Calibration
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Stream
from gr_afdm.errors import AfdmError, log, named
from gr_afdm.estimation.interface import Method
from gr_afdm.pipeline.chain import Pipeline, Sensed
from gr_afdm.recording.reader import Opened, RecordingLike, open_recording
from gr_afdm.report import Report
from gr_afdm.settings.poses import Pose, read_poses
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.settings.sections import DirectPath
from gr_afdm.settings.tables import validate
from gr_afdm.system.files import PathLike

ProfileLike: TypeAlias = PathLike | Profile | None
CalibrationLike: TypeAlias = PathLike | Calibration | None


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
    cable_m: float | None = None,
) -> Calibration:
    """Return the element responses from a recording of one known, still path.

    Without `range_m` the path is far. A cabled splitter is a far path at 0° and 0°. With a
    shared clock, `range_m` or a cable's electrical length `cable_m` gives the latency too.
    """
    path, opened = known_path(aoa_deg, aod_deg, range_m), open_recording(recording)
    chosen = opened.profile(profile)
    if cable_m is not None and (range_m or chosen.free_running):
        raise AfdmError("cable_m gives the latency of a shared clock, in place of range_m.")
    snapshot = Pipeline(chosen).snapshot(opened.stream(chosen))
    return calibrate_snapshot(chosen, snapshot, path, cable_m)


def from_poses(
    profile: Profile, poses: Sequence[Pose], stream_of: Callable[[Pose], Stream]
) -> Calibration:
    """Return the calibration from several poses, each heard in its turn."""
    review(profile, [pose.path for pose in poses])
    measured = []
    for pose in poses:
        try:
            snapshot = Pipeline(profile).snapshot(stream_of(pose))
            measured.append(
                measure(profile, snapshot, pose.path, None, len(poses) >= AVERAGING_POSES)
            )
        except AfdmError as error:
            raise AfdmError(f"pose {pose.name}: {error}") from None
    return fit_poses(profile, measured, [pose.name for pose in poses])


def recorded_poses(
    table: PathLike,
    profile: ProfileLike,
    range_m: float | None,
    opener: Callable[[PathLike], Opened] = open_recording,
) -> tuple[Profile, dict[Pose, Opened]]:
    """Return the profile and the recordings of a table of poses, all checked."""
    given = load_profile(profile) if profile else None
    poses = read_poses(table, False, bool(given and given.tx.elements > 1), range_m)
    opened = {pose: opener(pose.recording or "") for pose in poses}
    chosen = opened[poses[0]].profile(given)
    if chosen.tx.elements > 1 and not given and not any(pose.path.aod_deg for pose in poses):
        read_poses(table, False, True, range_m)  # only now is it known that aod_deg is needed
    for recording in opened.values():
        recording.check(chosen)
    return chosen, opened


def calibrate_poses(poses: PathLike, profile: ProfileLike = None) -> Calibration:
    """Return the responses and the coupling from a CSV file of poses and their recordings."""
    chosen, opened = recorded_poses(poses, profile, None)
    return from_poses(chosen, list(opened), lambda pose: opened[pose].stream(chosen))


def stitched(
    pipeline: Pipeline, recordings: Sequence[Opened], advance: Callable[[], None] = lambda: None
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


def _check_numbers(recordings: Sequence[Opened], count: int) -> None:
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
