"""What share of the time the monitors take, and how often they see wrong cables."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
from common import in_parallel, table
from random_rooms import PROFILE, calibration_of, random_room

from gr_afdm import Profile, Scene, load_profile, load_scene
from gr_afdm.calibration.drift import Drift
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.errors import collected_warnings
from gr_afdm.integrity.monitor import Monitors
from gr_afdm.integrity.oscillators import Oscillators
from gr_afdm.integrity.samples import Zeros
from gr_afdm.pipeline.back_end import BackEnd
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.recording.reader import open_recording
from gr_afdm.recording.writer import Writer

REPORTS = 25
WATCHED = (
    (Monitors, "findings"),
    (Zeros, "see"),
    (Drift, "check"),
    (Oscillators, "noticed"),
    (BackEnd, "_causes"),
)
ROOMS, SOUND_ROOMS = range(4000, 4400), range(7100, 7200)  # no threshold was set on these
WIRINGS = {  # what each does to the calibrated receive channels
    "Sound": np.eye(4),
    "Reversed": np.eye(4)[::-1],
    "The middle two swapped": np.eye(4)[[0, 2, 1, 3]],
    "The first two swapped": np.eye(4)[[1, 0, 2, 3]],
    "One inverted": np.diag([1, -1, 1, 1]),
}


def shares(profile: Profile, scene: Scene) -> list[str]:
    """Return the monitors' time in the first report, and their share of all the others."""
    pipeline, spent, marks = Pipeline(profile), [0.0], []

    def timing(method: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            started = time.perf_counter()
            result = method(*arguments)
            spent[0] += time.perf_counter() - started
            return result

        return timed

    with ExitStack() as stack:
        stem = stack.enter_context(tempfile.TemporaryDirectory()) + "/heard"
        datatype = "ci16_le" if profile.free_running else "cf32_le"
        Writer(stem, profile, profile.rx.channels, datatype).write_whole(
            emulate(profile, scene, frames_to_send(profile, scene, REPORTS))
        )
        for kind, name in WATCHED:
            stack.enter_context(patch.object(kind, name, timing(getattr(kind, name))))
        back_end = pipeline.back_end()
        for header, observed, _ in pipeline.intervals(open_recording(stem).stream(profile)):
            back_end.report(header, observed)
            marks.append((spent[0], time.perf_counter()))
    (first, began), (last, ended) = marks[0], marks[-1]
    return [f"{first * 1e3:.0f}", f"{(last - first) / (ended - began):.1%}"]


def flagged_wirings(seed: int) -> list[bool]:
    """Return, for each wiring, whether an empty room's first report is flagged."""
    profile = PROFILE.changed(processing={"frames_per_estimate": 8})
    scene = random_room(seed, 1, 1).changed(person=[], wifi=[])
    with collected_warnings():
        pipeline = Pipeline(profile, calibration_of(scene, profile=profile))
        heard = emulate(profile, scene, frames_to_send(profile, scene, 1))
        header, observed, _ = next(pipeline.intervals(heard))
        return [
            bool(pipeline.back_end().report(header, observed.mixed(np.eye(4), wiring)).flags)
            for wiring in WIRINGS.values()
        ]


def sound_room(seed: int) -> tuple[list[bool], bool]:
    """Return which reports of a room with people are flagged, and whether anything was said."""
    scene = random_room(seed, 1 + (seed + seed // 3) % 3, 2)
    pipeline = Pipeline(PROFILE, calibration_of(scene))
    heard = emulate(PROFILE, scene, frames_to_send(PROFILE, scene, REPORTS))
    with collected_warnings() as said:
        back_end = pipeline.back_end()
        reports = [back_end.report(*interval[:2]) for interval in pipeline.intervals(heard)]
    return [bool(report.flags) for report in reports], bool(said)


def show_sound_rooms() -> None:
    flags, said = zip(*in_parallel(sound_room, [(seed,) for seed in SOUND_ROOMS]), strict=True)
    rows = [[str(len(said)), f"{np.mean(np.concatenate(flags)):.2%}", str(sum(said))]]
    table(["Sound rooms", "Reports flagged", "Rooms with a warning"], rows)


def main() -> None:
    room = load_profile("room")
    surveyed = room.changed(direct_path={"aoa_deg": -45, "aod_deg": 45, "range_m": 6})
    jobs = {
        "`room`": (room, "room"),
        "`room` with `[direct_path]`": (surveyed, "room"),
        "`lab`": (load_profile("lab"), "lab"),
        "`road`": (load_profile("road"), "road"),
        "`paper`": (load_profile("paper"), "paper"),
    }
    rows = [[name, *shares(profile, load_scene(scene))] for name, (profile, scene) in jobs.items()]
    table(["Profile and scene", "In the first report, ms", "Share of the time after it"], rows)
    flagged = np.mean(in_parallel(flagged_wirings, [(seed,) for seed in ROOMS]), axis=0)
    rows = [[name, f"{share:.1%}"] for name, share in zip(WIRINGS, flagged, strict=True)]
    table(["Receive cables", "Rooms flagged"], rows)
    show_sound_rooms()
