"""`gr-afdm simulate`."""

from pathlib import Path
from typing import Any

import click

from gr_afdm.cli import options
from gr_afdm.cli.outputs import Writing

MOST_ROUNDS = 5  # of a file that is not yet whole: enough for 1,000 packets if a fifth are lost


@click.command("simulate", cls=Writing)
@options.profile(default="paper", show_default=True)
@click.option(
    "--scene", metavar="S", help="A scene's file or shipped name.  [default: one that suits]"
)
@click.option(
    "--reports",
    type=click.IntRange(min=1),
    metavar="N",
    help="How many.  [default: 1, or as --data needs; with --view, no end]",
)
@click.option("--snr-db", type=options.Finite(), metavar="DB", help="In place of the scene's.")
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="In place of the scene's.")
@options.estimator
@options.correct
@options.outputs
@options.data
@options.data_out
@options.live
def command(
    profile: str,
    scene: str | None,
    reports: int | None,
    snr_db: float | None,
    seed: int | None,
    calibration: str | None,
    method: str,
    targets: int | None,
    correct: bool,
    data: Path | None,
    **more: Any,
) -> None:
    """Run the whole chain through the emulator, and show truth beside estimates.

    A profile with [link] carries --data, or else random bytes.
    """
    from gr_afdm.cli.results import Results
    from gr_afdm.errors import log
    from gr_afdm.link.files import SentFile
    from gr_afdm.receiver.link_slots import FEWEST_FRAMES
    from gr_afdm.settings.profile import load_profile
    from gr_afdm.settings.scene import load_scene, namesake_scene, usual_scene
    from gr_afdm.simulation.chain import simulated
    from gr_afdm.simulation.rehearsal import emulate_rail

    chosen = load_profile(profile)
    changes = {
        key: value for key, value in (("snr_db", snr_db), ("seed", seed)) if value is not None
    }
    world = load_scene(scene or namesake_scene(profile) or usual_scene(chosen)).changed(**changes)
    pipeline = options.pipeline(chosen, calibration, method, targets, correct, outputs=more)

    if more["data_out"] and not data:
        raise click.UsageError("--data-out goes with --data FILE.")
    if chosen.rx.subarray:
        if data:
            raise click.UsageError("a rail carries no --data.")
        if correct or more["view"] or reports not in (None, 1):
            raise click.UsageError("a rail gives one report: no --reports, --view or --correct.")
        results = Results(
            chosen.frozen(), "Moving along", chosen.rx.stops, scene=world, compare=True, **more
        )

        def sweep() -> None:
            done = emulate_rail(pipeline, world, results.progress.advance)
            results.see(done)
            results.print(done.report, chosen.rx.stops)

        results.run(sweep)
        return

    file = SentFile(data, chosen) if data else None
    count = most = reports or (None if more["view"] else 1)
    until_whole = bool(more["data_out"] and not (reports or more["view"]))
    if file and count and not reports:
        rounds = MOST_ROUNDS if until_whole else 1
        count, most = -(-(rounds * file.count + FEWEST_FRAMES) // chosen.frames), None
    results = Results(
        pipeline.profile,
        "Simulating",
        None if until_whole else count,
        most=most,
        until_whole=until_whole,
        scene=world,
        compare=True,
        **more,
    )
    made = simulated(pipeline, world, count, iter(file) if file else None, results.deliver)
    results.run(lambda: results.take(made))
    if most and not results.stop.is_set():
        log.warning(f"the scene's faults left only {results.count} of {count} reports.")
