"""`gr-afdm calibrate`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from gr_afdm.cli import options, radio_options
from gr_afdm.cli.outputs import Output, Writing

ANGLE = options.Finite(-90, 90)


@click.command("calibrate", cls=Writing)
@click.argument("recordings", nargs=-1, metavar="[REC]...")
@options.stored_profile
@click.option("--aoa-deg", type=ANGLE, metavar="A", help="The known path's angle at the receiver.")
@click.option("--aod-deg", type=ANGLE, metavar="D", help="Its angle at the transmitter.")
@click.option(
    "--range-m",
    type=options.Finite(min=1e-3),
    metavar="R",
    help="Its whole length, which with a shared clock gives the latency.  [default: far]",
)
@click.option("--cable", is_flag=True, help="The path is a combiner and a splitter.")
@click.option(
    "--poses",
    metavar="FILE",
    help="Several known paths, to fit the coupling too: a CSV file, or `nine` with a radio.",
)
@click.option("--out", cls=Output, required=True, help="The result, as JSON.")
@click.option("--plot", cls=Output, help="Draw the responses, or the poses' errors.")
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
    from gr_afdm.view.text import describe_calibration

    if cable and (aoa_deg, aod_deg) != (None, None):
        raise click.UsageError("a cable has no angles. Leave out --cable or those.")
    if poses and (cable or recordings or (aoa_deg, aod_deg) != (None, None)):
        raise click.UsageError("--poses names the recordings and the angles. Give no others.")
    if ".sigmf" in out.suffix:
        raise click.UsageError("--out needs a file of its own, such as calibration.json.")
    if plot:
        from gr_afdm.view import pictures

        pictures.check_picture(plot)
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
    angles = (aoa_deg, chosen.rx), (aod_deg, chosen.tx)
    if not cable and any(angle is None and site.elements > 1 for angle, site in angles):
        raise click.UsageError("give the known path's --aoa-deg and --aod-deg, or --cable.")
    if cable and range_m and chosen.free_running:
        raise click.UsageError(
            "a cable's --range-m gives the latency, and so needs a shared clock."
        )
    path = known_path(aoa_deg or 0, aod_deg or 0, None if cable else range_m)
    cable_m = range_m if cable else None

    with ExitStack() as stack:
        if live:
            station = stack.enter_context(radio_options.station(chosen, more))
            radio_options.start(station)
            if station.scene and station.scene.leakage:
                click.echo("Emulating the known path alone, in open space.", err=True)
                station.move(known_path(path.aoa_deg, path.aod_deg, range_m))
            chosen, samples = station.profile, chosen.samples_for(LIVE_INTERVALS)
            stream = station.receive(samples)
        else:
            samples, stream = recording.samples, recording.stream(chosen)
        progress = stack.enter_context(Progress("Calibrating", samples or None, "samples"))
        snapshot = Pipeline(chosen).snapshot(progress.through(stream))
    write(result := calibrate_snapshot(chosen, snapshot, path, cable_m))
    if plot:
        corrected = snapshot._replace(spectra=snapshot.spectra * result.weights(chosen))
        after = calibrate_snapshot(chosen, corrected, path)
        pictures.save(pictures.element_responses(result, after), plot, force)
