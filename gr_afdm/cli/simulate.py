"""`gr-afdm simulate`."""

from typing import Any

import click

from gr_afdm.cli import options


@click.command("simulate")
@options.profile(default="paper", show_default=True)
@click.option(
    "--scene", metavar="S", help="A scene's file or shipped name.  [default: one that suits]"
)
@click.option(
    "--reports",
    type=click.IntRange(min=1),
    metavar="N",
    help="How many.  [default: 1; with --view, no end]",
)
@click.option("--snr-db", type=options.Finite(), metavar="DB", help="In place of the scene's.")
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="In place of the scene's.")
@options.estimator
@options.correct
@options.outputs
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
    **more: Any,
) -> None:
    """Run the whole flowgraph through the emulator, and show truth beside estimates."""
    from gr_afdm.cli.results import Results
    from gr_afdm.errors import log
    from gr_afdm.pipeline.chain import Pipeline
    from gr_afdm.settings.profile import load_profile
    from gr_afdm.settings.scene import load_scene, namesake_scene, usual_scene
    from gr_afdm.simulation.rehearsal import emulate_rail, frames_at_most

    chosen = load_profile(profile)
    changes = {
        key: value for key, value in (("snr_db", snr_db), ("seed", seed)) if value is not None
    }
    world = load_scene(scene or namesake_scene(profile) or usual_scene(chosen)).changed(**changes)
    pipeline = Pipeline(chosen, calibration, method, targets, correct)

    if chosen.rx.subarray:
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

    from gr_afdm import blocks
    from gr_afdm.blocks.graphs import Graph, watch_intervals

    count = reports or (None if more["view"] else 1)
    results = Results(chosen, "Simulating", count, most=count, scene=world, compare=True, **more)
    graph = Graph()
    heard = graph.emulate(chosen, world, frames_at_most(chosen, world, count) if count else 0)
    estimator = graph.receive(heard, pipeline, results.print)
    if results.wants_intervals:
        watch_intervals(estimator, results.see)
    results.run(lambda: blocks.run(graph, results.stop.is_set))
    if count and not results.stop.is_set():
        log.warning(f"the scene's faults left only {results.count} of {count} reports.")
