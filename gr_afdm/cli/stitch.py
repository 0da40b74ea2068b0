"""`gr-afdm stitch`."""

from typing import Any

import click

from gr_afdm.cli import options


@click.command("stitch")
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
    from gr_afdm.offline import stitched
    from gr_afdm.recording.dataset import DATA, META
    from gr_afdm.recording.reader import open_recording

    # A pattern such as stop-* names both files of each stop.
    paths = [
        p for p in recordings if not (p.endswith(DATA) and p[: -len(DATA)] + META in recordings)
    ]
    stops = [open_recording(path) for path in paths]
    chosen = stops[0].profile(profile)
    results = Results(chosen.frozen(), "Reading stops", len(stops), **more)

    def work() -> None:
        done = stitched(stops, chosen, calibration, method, targets, results.progress.advance)
        results.see(*done)
        results.print(done.report, len(stops))

    results.run(work)
