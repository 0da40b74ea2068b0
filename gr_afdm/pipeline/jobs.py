"""The jobs that start from recordings. They need no GNU Radio."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from gr_afdm.calibration.elements import calibrate_snapshot
from gr_afdm.calibration.result import Calibration, load_calibration, weights_for
from gr_afdm.calibration.snapshot import Snapshot, average
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Stream
from gr_afdm.errors import AfdmError, log, named
from gr_afdm.estimation.interface import Method
from gr_afdm.pipeline.back_end_process import make_back_end
from gr_afdm.rail.stitching import Stitched, stitch_snapshots
from gr_afdm.receiver.interval import intervals
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.synchroniser import make_receiver
from gr_afdm.recording.reader import Recording, open_recording
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import DirectPath
from gr_afdm.settings.tables import validate
from gr_afdm.system.background import ahead
from gr_afdm.system.files import PathLike

RecordingLike: TypeAlias = PathLike | Sequence[PathLike] | Recording
ProfileLike: TypeAlias = PathLike | Profile | None
CalibrationLike: TypeAlias = PathLike | Calibration | None


def sense(
    recording: Recording,
    profile: Profile,
    calibration: CalibrationLike,
    method: Method,
    targets: int | None,
    correct: bool,
) -> Iterator[tuple[Report, Observation]]:
    """Check the arguments, and return a recording's reports, each with what it came from."""
    recording.check(profile)
    receiver = make_receiver(profile, weights_for(profile, calibration))
    sensor = make_back_end(profile, method, targets, correct, recording.samples)
    made = ahead(intervals(receiver, recording.stream(profile)))
    return ((sensor.report(header, observed), observed) for header, observed, _ in made)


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
    return (report for report, _ in sense(opened, chosen, calibration, method, targets, correct))


def tensors(
    recording: RecordingLike, profile: ProfileLike = None, *, calibration: CalibrationLike = None
) -> Iterator[Array]:
    """Return a recording's tensors: (Nr, M, Nt), after a frame axis if there are several frames."""
    opened = open_recording(recording)
    chosen = opened.profile(profile)
    receiver = make_receiver(chosen, weights_for(chosen, calibration))
    return (interval.observed.tensor() for interval in intervals(receiver, opened.stream(chosen)))


def snapshot_of(profile: Profile, stream: Stream, calibration: CalibrationLike = None) -> Snapshot:
    """Return the mean of a stream of a scene that does not move."""
    return average(intervals(make_receiver(profile, weights_for(profile, calibration)), stream))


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
    return calibrate_snapshot(chosen, snapshot_of(chosen, opened.stream(chosen)), path)


def stitched(
    recordings: Sequence[Recording],
    profile: Profile,
    calibration: CalibrationLike,
    method: Method,
    targets: int | None,
    advance: Callable[[], None] = lambda: None,
) -> Stitched:
    """Return the report and the tensor of a rail's stops. `advance` is called after each."""
    if profile.rx.subarray is None:
        raise AfdmError("stitch needs a profile with subarray = { channels, step } under [rx].")
    for recording in recordings:
        recording.check(profile)
    _check_numbers(recordings, profile.rx.stops)
    loaded = load_calibration(calibration) if calibration else None
    weights_for(profile, loaded)
    if loaded is None:
        log.warning("without --calibration, real radios give wrong angles and false paths here.")
    stops = []
    for number, recording in enumerate(recordings, 1):
        try:
            stops.append(snapshot_of(profile, recording.stream(profile), loaded))
        except AfdmError as error:
            raise AfdmError(f"stop {number} ({recording.name}): {error}") from None
        advance()
    names = [recording.name for recording in recordings]
    return stitch_snapshots(profile, stops, names, method, targets, loaded)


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
    return stitched(opened, opened[0].profile(profile), calibration, method, targets).report
