"""`gr-afdm dataset`."""

from pathlib import Path

import click

from gr_afdm.cli import options
from gr_afdm.cli.outputs import Output, Writing, in_folder

INDEX = "index.csv"


@click.command("dataset", cls=Writing)
@options.profile(required=True)
@click.option(
    "--out", cls=Output, files=in_folder(INDEX), metavar="DIR", required=True, help="A folder."
)
@click.option("--scenes", type=click.IntRange(1, 10**6), default=10, show_default=True, metavar="N")
@click.option(
    "--reports",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    metavar="N",
    help="Tensors of each scene.",
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Of the first scene."
)
@options.force
def command(profile: str, out: Path, scenes: int, reports: int, seed: int, force: bool) -> None:
    """Save the tensors of random scenes, each with its truth.

    Each scene gets a file as --save-tensor writes it, and index.csv lists what is in each.
    """
    import math
    from itertools import islice

    from gr_afdm.channel.emulator import emulate
    from gr_afdm.cli.progress import Progress
    from gr_afdm.pipeline.chain import Pipeline, Sensed
    from gr_afdm.receiver.tensor import symbols_shape
    from gr_afdm.settings.profile import load_profile
    from gr_afdm.simulation.random_scenes import random_scene
    from gr_afdm.simulation.rehearsal import frames_at_most
    from gr_afdm.simulation.truth import with_truth
    from gr_afdm.system.outputs import check_room, check_writable, write_text
    from gr_afdm.view.export import TensorFile
    from gr_afdm.view.text import csv_lines

    chosen = load_profile(profile).in_one_place()
    files = {number: out / f"scene-{number:05}.npz" for number in range(seed, seed + scenes)}
    for path in files.values():
        check_writable(path, force)
    check_room(out / INDEX, 8 * math.prod(symbols_shape(chosen)) * reports * scenes)
    rows: list[list[object]] = [["file", "seed", "snr_db", "tensors", "kinds"]]
    try:
        with Progress("Scenes", scenes) as progress:
            for number, path in files.items():
                scene = random_scene(chosen, number)
                heard = emulate(chosen, scene, frames_at_most(chosen, scene, reports))
                file, count = TensorFile(path, chosen, scene, force), 0
                for header, observed, _ in islice(Pipeline(chosen).intervals(heard), reports):
                    file.add(Sensed(header, observed))
                    count += 1
                file.close()
                last = with_truth(chosen, scene, header)
                kinds = sorted(each.kind for each in last.true_tracks or last.truth or ())
                rows.append(
                    [path.name, number, round(scene.snr_db or 0, 2), count, " ".join(kinds)]
                )
                progress.advance()
    finally:
        if rows[1:]:
            write_text(out / INDEX, csv_lines(rows), force)
    click.echo(f"Wrote {scenes} scenes, which {out / INDEX} lists.", err=True)
