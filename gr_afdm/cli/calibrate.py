"""`gr-afdm calibrate`."""

from pathlib import Path
from typing import Any

import click

from gr_afdm.cli import options

ANGLE = options.Finite(-90, 90)


@click.command("calibrate")
@click.argument("recordings", nargs=-1, required=True, metavar="REC...")
@options.stored_profile
@click.option("--aoa-deg", type=ANGLE, metavar="A", help="The known path's angle at the receiver.")
@click.option("--aod-deg", type=ANGLE, metavar="D", help="Its angle at the transmitter.")
@click.option(
    "--range-m", type=options.Finite(min=1e-3), metavar="R", help="Its length.  [default: far]"
)
@click.option("--cable", is_flag=True, help="The path is a combiner and a splitter.")
@click.option("--out", type=Path, required=True, metavar="FILE", help="The result, as JSON.")
@options.force
@options.raw
def command(
    recordings: tuple[str, ...],
    profile: str | None,
    aoa_deg: float | None,
    aod_deg: float | None,
    range_m: float | None,
    cable: bool,
    out: Path,
    force: bool,
    **more: Any,
) -> None:
    """Measure each element's gain, phase and delay from one known, still path."""
    from gr_afdm.calibration.elements import calibrate_still
    from gr_afdm.cli.progress import Progress
    from gr_afdm.files import check_writable
    from gr_afdm.offline import known_path, still_of
    from gr_afdm.output import describe_calibration

    if cable and (aoa_deg, aod_deg, range_m) != (None, None, None):
        raise click.UsageError("a cable has no angles or range. Leave out --cable or those.")
    check_writable(out, force)
    recording, chosen = options.opened(recordings, profile, more)
    if not cable and (aoa_deg is None or (aod_deg is None and chosen.tx.elements > 1)):
        raise click.UsageError("give the known path's --aoa-deg and --aod-deg, or --cable.")
    path = known_path(aoa_deg or 0, aod_deg or 0, range_m)

    with Progress("Calibrating", recording.samples) as progress:
        still = still_of(chosen, progress.through(recording.stream(chosen)))
    result = calibrate_still(chosen, still, path)
    result.save(out, force)
    click.echo(describe_calibration(result), nl=False)
    click.echo(f"Wrote {out}", err=True)
