"""`gr-afdm stitch`."""

from typing import Any

import click

from gr_afdm.cli import options
from gr_afdm.cli.outputs import Writing


@click.command("stitch", cls=Writing)
@click.argument("recordings", nargs=-1, required=True, metavar="REC...")
@options.stored_profile
@options.estimator
@options.outputs
def command(
    recordings: tuple[str, ...],
    profile: str | None,
    calibration: str | None,
    method: str,
    targets: int | None,
    **more: Any,
) -> None:
    """Join a subarray's stops into one large array, and report the static paths.

    Give one recording per stop, in the order of the rail.
    """
    from gr_afdm.cli.results import Results
    from gr_afdm.pipeline.chain import Pipeline
    from gr_afdm.pipeline.jobs import stitched
    from gr_afdm.recording.reader import each_once, open_recording

    stops = [open_recording(path) for path in each_once(recordings)]
    chosen = stops[0].profile(profile)
    results = Results(chosen.frozen(), "Reading stops", len(stops), **more)

    def work() -> None:
        done = stitched(
            Pipeline(chosen, calibration, method, targets), stops, results.progress.advance
        )
        results.see(done)
        results.print(done.report, len(stops))

    results.run(work)
