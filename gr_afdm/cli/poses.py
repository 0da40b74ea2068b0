"""Leading `gr-afdm calibrate --poses` from pose to pose."""

import sys
from typing import Any

import click

from gr_afdm.calibration.poses import AVERAGING_POSES, fit_poses, review
from gr_afdm.calibration.reference import LIVE_INTERVALS, Measurement, measure
from gr_afdm.calibration.result import Calibration
from gr_afdm.cli import options, radio_options
from gr_afdm.cli.progress import Progress
from gr_afdm.dsp.stream import Stream
from gr_afdm.errors import AfdmError
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.pipeline.jobs import from_poses, recorded_poses
from gr_afdm.radio.station import Station
from gr_afdm.settings.poses import Pose, read_poses
from gr_afdm.settings.profile import load_profile
from gr_afdm.settings.scene import in_open_space, load_scene


def from_recordings(
    table: str, profile: str | None, range_m: float | None, more: dict[str, Any]
) -> Calibration:
    chosen, opened = recorded_poses(
        table, profile, range_m, lambda path: options.opened((str(path),), profile, dict(more))[0]
    )
    with Progress("Calibrating", len(opened)) as progress:

        def stream_of(pose: Pose) -> Stream:
            progress.update(list(opened).index(pose))
            return opened[pose].stream(chosen)

        return from_poses(chosen, list(opened), stream_of)


def _take(station: Station, pose: Pose, told: str, is_averaged: bool) -> Measurement:
    """Have the arrays turned, and listen. At a terminal, a poor pose may be taken again."""
    profile = station.profile
    while True:
        if station.scene and not sys.stdin.isatty():
            click.echo(f"{told}, emulated in open space.", err=True)
        else:
            click.echo(
                f"{told}. Turn the arrays, step clear, and press Enter. ", err=True, nl=False
            )
            if not sys.stdin.readline():
                click.echo(err=True)
                raise AfdmError(f"input ended at pose {pose.name}. Nothing was written.")
        station.move(pose.path)
        try:
            heard = station.receive(profile.samples_for(LIVE_INTERVALS))
            return measure(profile, Pipeline(profile).snapshot(heard), pose.path, None, is_averaged)
        except AfdmError as error:
            if not sys.stdin.isatty():
                raise AfdmError(f"pose {pose.name}: {error}") from None
            click.echo(f"Not kept: {error}", err=True)


def from_radios(
    table: str, profile: str, range_m: float | None, more: dict[str, Any]
) -> Calibration:
    """The radios stay on throughout, so that their phases hold."""
    chosen = load_profile(profile)
    poses, measured = read_poses(table, True, chosen.tx.elements > 1, range_m), []
    review(chosen, [pose.path for pose in poses])
    if more["emulate"]:  # only its radios are wanted
        more["emulate"] = in_open_space(load_scene(more["emulate"]))
    with radio_options.station(chosen, more) as station:
        radio_options.start(station)
        for number, pose in enumerate(poses, 1):
            aod = f", AoD {pose.path.aod_deg:g}°" * (chosen.tx.elements > 1)
            told = f"Pose {number} of {len(poses)}: AoA {pose.path.aoa_deg:g}°{aod}"
            measured.append(_take(station, pose, told, len(poses) >= AVERAGING_POSES))
    return fit_poses(station.profile, measured, [pose.name for pose in poses])
