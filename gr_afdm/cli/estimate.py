"""`gr-afdm estimate`."""

from typing import Any

import click

from gr_afdm.cli import options
from gr_afdm.cli.outputs import Writing


@click.command("estimate", cls=Writing)
@click.argument("recordings", nargs=-1, required=True, metavar="REC...")
@options.stored_profile
@options.estimator
@options.correct
@options.outputs
@options.data_out
@options.live
@options.raw
def command(
    recordings: tuple[str, ...],
    profile: str | None,
    calibration: str | None,
    method: str,
    targets: int | None,
    correct: bool,
    **more: Any,
) -> None:
    """Report the targets in a recording, or in a file of channels.

    REC is SigMF (metadata, data, a stem, an archive or a collection), a file of GNU Radio's File
    Meta Sink, WAV, .npy, .npz or .mat. FILE.mat:NAME picks a variable. With --raw it may be a pipe,
    and - is standard input. Several are the channels of one recording, in order.
    """
    from gr_afdm.cli.results import Results
    from gr_afdm.errors import log

    recording, chosen = options.opened(recordings, profile, more)
    on_rail, chosen = chosen.rx.subarray is not None, chosen.in_one_place()
    pipeline = options.pipeline(chosen, calibration, method, targets, correct, outputs=more)
    results = Results(
        pipeline.profile,
        "Estimating",
        recording.samples or None,
        scene=recording.scene(chosen),
        **more,
    )
    made = pipeline.sense(
        recording.for_front_end(chosen), recording.samples or float("inf"), results.deliver
    )
    if on_rail:
        log.warning("this is one stop of a rail. For the rail's static paths, use stitch.")
    results.run(lambda: results.take(made, lambda: recording.samples and recording.samples_read))
