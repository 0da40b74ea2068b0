"""Guiding `gr-afdm record` along a rail."""

import shlex
import subprocess
import sys

import click

from gr_afdm.cli import radio_options
from gr_afdm.errors import AfdmError
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.radio.station import Station
from gr_afdm.recording.reader import open_recording
from gr_afdm.recording.writer import Writer, file_pair
from gr_afdm.settings.profile import Profile
from gr_afdm.system.outputs import check_writable

RESUME = "Run again, without --force, to resume."


def _recorded(stem: str, profile: Profile) -> bool:
    """Return whether an earlier run of this sweep made this stop. A stop is written whole."""
    meta, _ = file_pair(stem)
    if not meta.exists():
        return False
    if open_recording(meta).profile().model_dump() != profile.model_dump():
        raise AfdmError(
            f"{meta} was recorded with other settings. Choose another --out, or --force."
        )
    return True


def _move(station: Station, number: int, command: str | None) -> None:
    profile = station.profile
    assert profile.rx.subarray is not None
    places = profile.rx_positions_m
    position_mm = f"{1e3 * (places[(number - 1) * profile.rx.subarray.step] - places[0]):.2f}"
    told = f"Stop {number} of {profile.rx.stops}: channel 0 at {position_mm} mm"
    if command:
        click.echo(f"{told}. Moving.", err=True)
        filled = command.replace("{stop}", str(number)).replace("{position_mm}", position_mm)
        if status := subprocess.run(filled, shell=True, stdout=sys.stderr).returncode:
            raise AfdmError(f"the move command exited {status} at stop {number}. {RESUME}")
    elif station.scene and not sys.stdin.isatty():
        click.echo(f"{told}.", err=True)
    else:
        click.echo(f"{told}. Move it there, step clear, and press Enter. ", err=True, nl=False)
        if not sys.stdin.readline():
            click.echo(err=True)
            raise AfdmError(f"input ended at stop {number}. {RESUME}")
    station.move(number - 1)


def sweep(
    station: Station, out: str, samples: int, command: str | None, only: int | None, force: bool
) -> None:
    """Record each stop that is still missing. The radio stays on, so its phases hold."""
    profile, count = station.profile, station.profile.rx.stops
    if only and only > count:
        raise click.UsageError(f"--stop is {only}, but the rail has {count} stops.")
    if samples < profile.samples_for(1):
        raise click.UsageError(
            f"--seconds is shorter than one interval, {profile.interval_s:.3g} s."
        )
    out = str(file_pair(out)[0].with_suffix(""))
    stems = {
        n: f"{out}-{n:0{max(len(str(count)), 2)}}"
        for n in ([only] if only else range(1, count + 1))
    }
    wanted = {n: stem for n, stem in stems.items() if force or only or not _recorded(stem, profile)}
    for stem in wanted.values():
        check_writable(file_pair(stem)[0], force)
    if not wanted:
        click.echo(f"All {count} stops are there already. --force records them again.", err=True)
    elif len(wanted) < len(stems):
        click.echo(f"Resuming: {len(stems) - len(wanted)} of {count} stops are done.", err=True)
    if wanted:
        radio_options.start(station)
    stale = [file for stem in wanted.values() for file in file_pair(stem)] * (force and not only)
    for number, stem in wanted.items():
        _move(station, number, command)
        pieces = list(station.receive(samples))
        try:
            Pipeline(profile).snapshot(pieces)  # find a bad stop while still at it
        except AfdmError as error:
            raise AfdmError(f"stop {number} was not kept: {error}") from None
        for file in stale:  # or a resumed sweep would take them for its own
            file.unlink(missing_ok=True)
        stale, keys = [], {"afdm:stop": number}
        Writer(stem, profile, profile.rx.channels, station.datatype, True, keys).write_whole(pieces)
    stops = shlex.quote(f"./{out}" if out.startswith("-") else out) + "-*.sigmf-meta"
    done = f"Stop {only} is done. With all {count}" if only else "Done. Next"
    click.echo(f"{done}: gr-afdm stitch {stops} --calibration FILE", err=True)
