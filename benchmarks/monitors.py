"""What share of the time from a file to its reports the monitors take, on one core."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from common import table

from gr_afdm import Profile, Scene, load_profile, load_scene
from gr_afdm.calibration.drift import Drift
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.integrity.monitor import Monitors
from gr_afdm.integrity.samples import Zeros
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.recording.reader import open_recording
from gr_afdm.recording.writer import Writer

REPORTS = 25
WATCHED = ((Monitors, "check"), (Zeros, "see"), (Drift, "check"))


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
