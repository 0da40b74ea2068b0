"""`gr-afdm calibrate`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from gr_afdm.cli import options, radio_options

ANGLE = options.Finite(-90, 90)


@click.command("calibrate")
@click.argument("recordings", nargs=-1, metavar="[REC]...")
@options.stored_profile
@click.option("--aoa-deg", type=ANGLE, metavar="A", help="The known path's angle at the receiver.")
@click.option("--aod-deg", type=ANGLE, metavar="D", help="Its angle at the transmitter.")
@click.option(
    "--range-m", type=options.Finite(min=1e-3), metavar="R", help="Its length.  [default: far]"
)
@click.option("--cable", is_flag=True, help="The path is a combiner and a splitter.")
@click.option(
    "--poses",
    metavar="FILE",
    help="Several known paths, to fit the coupling too: a CSV file, or `nine` with a radio.",
)
@click.option("--out", type=Path, required=True, metavar="FILE", help="The result, as JSON.")
@click.option("--plot", type=Path, metavar="FILE", help="Draw the responses, or the poses' errors.")
@options.force
@options.raw
@radio_options.radios("rx")
def command(
    recordings: tuple[str, ...],
    profile: str | None,
    aoa_deg: float | None,
    aod_deg: float | None,
    range_m: float | None,
    cable: bool,
    poses: str | None,
    out: Path,
    plot: Path | None,
    force: bool,
    **more: Any,
) -> None:
    """Measure each element's response from one known, still path, or from several poses.

    Give a recording or --poses, or a radio to listen with.
    """
    from gr_afdm.calibration.reference import LIVE_INTERVALS, calibrate_snapshot
    from gr_afdm.calibration.result import Calibration
    from gr_afdm.cli.progress import Progress
    from gr_afdm.pipeline.chain import Pipeline
    from gr_afdm.pipeline.jobs import known_path
    from gr_afdm.settings.profile import load_profile
    from gr_afdm.system.files import check_writable
    from gr_afdm.view.text import describe_calibration

    if cable and (aoa_deg, aod_deg, range_m) != (None, None, None):
        raise click.UsageError("a cable has no angles or range. Leave out --cable or those.")
    if poses and (cable or recordings or (aoa_deg, aod_deg) != (None, None)):
        raise click.UsageError("--poses names the recordings and the angles. Give no others.")
    if out == plot or ".sigmf" in out.suffix:
        raise click.UsageError("--out needs a file of its own, such as calibration.json.")
    check_writable(out, force)
    if plot:
        from gr_afdm.view import pictures

        pictures.check_picture(plot, force)
    live = radio_options.given(more)
    if (live == bool(recordings) and not poses) or (
        live and (not profile or any(more[key] for key in more if "raw" in key))
    ):
        raise click.UsageError("give a recording, or else --profile with --address or --emulate.")

    def write(result: Calibration) -> None:
        result.save(out, force)
        click.echo(describe_calibration(result), nl=False)
        click.echo(f"Wrote {out}", err=True)

    if poses:
        from gr_afdm.cli.poses import from_radios, from_recordings

        write(
            result := (from_radios if live else from_recordings)(
                poses, profile or "", range_m, more
            )
        )
        if plot:
            pictures.save(pictures.pose_errors(result), plot, force)
        return
    if live:
        chosen = load_profile(profile or "")
    else:
        recording, chosen = options.opened(recordings, profile, more)
    if not cable and (aoa_deg is None or (aod_deg is None and chosen.tx.elements > 1)):
        raise click.UsageError("give the known path's --aoa-deg and --aod-deg, or --cable.")
    path = known_path(aoa_deg or 0, aod_deg or 0, range_m)

    with ExitStack() as stack:
        if live:
            station = stack.enter_context(radio_options.station(chosen, more))
            radio_options.start(station)
            chosen, samples = station.profile, chosen.samples_for(LIVE_INTERVALS)
            stream = station.receive(samples)
        else:
            samples, stream = recording.samples, recording.stream(chosen)
        progress = stack.enter_context(Progress("Calibrating", samples or None, "samples"))
        snapshot = Pipeline(chosen).snapshot(progress.through(stream))
    write(result := calibrate_snapshot(chosen, snapshot, path))
    if plot:
        corrected = snapshot._replace(spectra=snapshot.spectra * result.weights(chosen))
        after = calibrate_snapshot(chosen, corrected, path)
        pictures.save(pictures.element_responses(result, after), plot, force)
