"""Jobs that join the emulator to the receiver: how long to send, and a whole rail measurement."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from gr_afdm.calibration.reference import calibrate_snapshot
from gr_afdm.calibration.result import Calibration
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.dsp.stream import Stream
from gr_afdm.errors import log
from gr_afdm.pipeline.chain import Pipeline, Sensed
from gr_afdm.pipeline.jobs import known_path
from gr_afdm.receiver.synchroniser import LONGEST_SKIP_FRAMES
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene, in_open_space

CABLE_SNR_DB = 30.0  # what a splitter gives with the gains of a bench
LONGEST_LOSS = 10**8  # samples; a simulation does not wait for the end of a longer one


def frames_at_most(profile: Profile, scene: Scene, reports: int) -> int:
    """Return enough frames for `reports` intervals in spite of losses and of noise at the start.

    They may give more intervals than that.
    """
    frames, size = frames_to_send(profile, scene, reports), profile.frame_samples
    start = scene.faults.start_sample
    if profile.period_samples:  # a loss spoils one burst, and a late transmitter a few
        spoiled = len(scene.faults.lost) + math.ceil(max(-start, 0) / profile.period_samples)
        return frames_to_send(profile, scene, reports + spoiled)
    if profile.free_running and start < 0:  # a search that heard nothing rests for about as long
        frames += min(-start // size + 4, LONGEST_SKIP_FRAMES) + 4
    for first, count in sorted(scene.faults.lost):
        if first + start < frames * size and 0 < count <= LONGEST_LOSS:
            frames += math.ceil(count / size) + profile.frames + 8 * profile.free_running
    return frames


def cable_calibration(profile: Profile, scene: Scene) -> Calibration:
    """Return the calibration that the scene's radios would get from a cabled splitter."""
    cable = in_open_space(
        scene,
        path=[{"aoa_deg": 0, "delay_s": 0}],
        snr_db=CABLE_SNR_DB,
        faults={"coupling_db": None},  # a cable bypasses the antennas
    )
    part = profile.at_one_stop()
    heard = emulate(part, cable, frames_at_most(part, cable, 1))
    snapshot, cable_m = Pipeline(part).snapshot(heard), 0 if scene.faults.latency_s else None
    return calibrate_snapshot(part, snapshot, known_path(0, 0, None), cable_m)


def emulate_rail(
    pipeline: Pipeline, scene: Scene, advance: Callable[[], None] = lambda: None
) -> Sensed:
    """Return what a sweep of the profile's rail finds. `advance` is called after each stop."""
    profile, faults = pipeline.profile, scene.faults
    if not pipeline.calibration and (
        faults.element_gain_db
        or faults.element_phase_deg
        or faults.element_delay_s
        or faults.filter_spread_percent
    ):
        calibration = cable_calibration(profile, scene)
        log.info(f"Calibrated on an emulated cable: residual {calibration.residual_db:.0f} dB.")
        pipeline = replace(pipeline, calibration=calibration)
    frames = frames_at_most(profile, scene, 1) + profile.free_running

    def stops() -> Iterator[tuple[str, Stream]]:
        for stop in range(profile.rx.stops):
            yield "emulated", emulate(profile, scene, frames, stop)
            advance()

    return pipeline.stitch(stops())
