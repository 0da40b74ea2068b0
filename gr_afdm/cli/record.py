"""`gr-afdm record`."""

from pathlib import Path
from typing import Any

import click

from gr_afdm.cli import options, radio_options
from gr_afdm.cli.outputs import Writing


@click.command("record", cls=Writing)
@options.profile(required=True)
@radio_options.radios("rx")
@options.recording_out
@click.option("--reports", type=click.IntRange(min=1), metavar="N", help="Enough for so many.")
@click.option("--seconds", type=options.Finite(min=1e-6), metavar="S", help="For so long.")
@click.option(
    "--move-command",
    metavar="COMMAND",
    help="On a rail: run this before each stop, with {stop} and {position_mm} filled in.",
)
@click.option("--stop", type=click.IntRange(min=1), metavar="K", help="On a rail: this stop only.")
@options.data
@options.force
def command(
    profile: str,
    out: str,
    reports: int | None,
    seconds: float | None,
    move_command: str | None,
    stop: int | None,
    data: Path | None,
    force: bool,
    **more: Any,
) -> None:
    """Record SigMF with the profile inside, until Ctrl-C or for as long as asked.

    With a rail profile it guides the sweep, writes STEM-01, STEM-02 …, and resumes where an
    earlier run ended.
    """
    from gr_afdm.cli.progress import Progress
    from gr_afdm.cli.rail import sweep
    from gr_afdm.recording.writer import Writer, scene_key
    from gr_afdm.settings.profile import load_profile
    from gr_afdm.system.outputs import check_room

    if reports and seconds:
        raise click.UsageError("give --reports or --seconds, not both.")
    chosen = load_profile(profile)
    file = radio_options.file_to_send(data, chosen, more)
    rate_hz = chosen.waveform.sample_rate_hz
    samples = chosen.samples_in(seconds) if seconds else reports and chosen.samples_for(reports)
    with radio_options.station(chosen, more) as station:
        if chosen.rx.subarray:
            return sweep(station, out, samples or chosen.samples_for(1), move_command, stop, force)
        if move_command or stop:
            raise click.UsageError("--move-command and --stop need a profile with rx.subarray.")
        keys = scene_key(station.scene) if station.scene and not station.paced else None
        writer = Writer(out, station.profile, chosen.rx.channels, station.datatype, force, keys)
        check_room(writer.data, (samples or 0) * writer.sample_bytes)
        check_file = radio_options.start(station, file)
        try:
            with Progress("Recording", samples, "samples") as progress:
                writer.write_live(progress.through(station.receive(samples or float("inf"))))
            check_file()
        finally:
            if writer.samples and not writer.failed:
                counts = station.counts
                click.echo(
                    f"Wrote {writer.samples / rate_hz:.3g} s to {writer.meta}. Overflows: "
                    f"{counts.overflows}, skipped intervals: {counts.skipped_intervals}.",
                    err=True,
                )
