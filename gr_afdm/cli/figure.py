"""`gr-afdm figure`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gr_afdm.cli import options
from gr_afdm.cli.outputs import Output, Writing, in_folder

seed = click.option("--seed", type=click.IntRange(min=0), metavar="N", help="[default: 0]")


@click.group("figure")
def command() -> None:
    """Draw a figure of a waveform or a detector, and save its data."""


def _figure(name: str, *more: options.Decorator) -> Callable[[Any], Any]:
    files = in_folder("results.csv", "data.npz", f"{name}.png", f"{name}.pdf")
    return options.stacked(
        command.command(name, cls=Writing),
        click.option("--out", cls=Output, files=files, metavar="DIR", required=True),
        options.profile(default="paper", show_default=True),
        *more,
        options.force,
    )


def _save(make: Any, out: Path, force: bool, **given: Any) -> None:
    from gr_afdm.view.text import rows_as_text

    results = make(**{key: value for key, value in given.items() if value is not None})
    results.save(out, force)
    click.echo(rows_as_text(results, list(results[0])), nl=False)
    click.echo(f"Wrote the figure and its data in {out}", err=True)


@_figure("ambiguity", options.waveforms("the profile's own pilot"))
def ambiguity(**given: Any) -> None:
    """The ambiguity function, with its resolutions and side lobes."""
    from gr_afdm.evaluation.ambiguity import ambiguity

    _save(ambiguity, **given)


@_figure("papr", options.waveforms("all"), options.trials("Symbols.  [default: 20000]"), seed)
def papr(**given: Any) -> None:
    """The distribution of the peak-to-average power ratio."""
    from gr_afdm.evaluation.papr import papr

    _save(papr, **given)


@_figure(
    "roc",
    options.snrs("Integrated over the interval.  [default: 12,14,16]"),
    options.trials("For each SNR, and for noise alone.  [default: 400]"),
    click.option("--method", metavar="ml|FILE.py:Class", help="[default: ml]"),
    seed,
)
def roc(**given: Any) -> None:
    """Detection against false alarms, beside the theory for a known cell."""
    from gr_afdm.cli.progress import Progress
    from gr_afdm.evaluation.roc import TRIALS, roc

    def make(**keys: Any) -> Any:
        with Progress("Trials", given["trials"] or TRIALS) as progress:
            return roc(**keys, advance=progress.advance)

    _save(make, **given)
