"""`gr-afdm sweep`."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gr_afdm.cli import options

if TYPE_CHECKING:
    from gr_afdm.evaluation.settings import Settings
    from gr_afdm.evaluation.studies import AnySettings


def _settings(ber: bool, vary: str | None, **given: Any) -> "AnySettings":
    from gr_afdm.evaluation.planning import Request, ber_settings, sensing_settings

    if vary:
        key, _, values = vary.partition("=")
        given["vary"] = key, options.numbers(values, "--vary KEY=")
    asked = Request(**{key: value for key, value in given.items() if value is not None})
    return ber_settings(asked) if ber else sensing_settings(asked)


def _with_own_code(settings: "Settings", repeat: Path | None) -> tuple["Settings", dict[str, str]]:
    """Return the settings with the hashes of the methods that are users' files, and their text."""
    from gr_afdm.errors import log
    from gr_afdm.evaluation.baselines import METHODS
    from gr_afdm.evaluation.trials import own_sources
    from gr_afdm.system.consent import require_consent

    for name in settings.methods if repeat else ():
        require_consent(name, METHODS, f"the sweep in {repeat}")
    sources = own_sources(settings.methods)
    hashes = tuple(hashlib.sha256(text.encode()).hexdigest() for text in sources.values())
    if repeat and hashes != settings.method_files:
        log.warning(f"{', '.join(sources)} has changed since {repeat}, so results may differ.")
    return settings.model_copy(update={"method_files": hashes}), sources


@click.command("sweep")
@click.option("--out", type=Path, required=True, metavar="DIR", help="Run again to resume.")
@click.option("--ber", is_flag=True, help="Draw the data link's error rates, for AFDM and OFDM.")
@options.profile(help="A profile's file or shipped name.  [default: paper]")
@click.option(
    "--scene", metavar="S", help="A scene's file or shipped name.  [default: one that suits]"
)
@options.snrs("[default: -30 to 20 in steps of 5; with --ber, from 0]")
@options.trials("A point.  [default: 50]")
@click.option(
    "--methods",
    callback=options.words,
    metavar="A,B,…",
    help="Of ml, cpd, als, music-aoa, luo-subspace, cs, aml, refined-pc, omp-aod, music-aod, and "
    "your own as FILE.py:Class. With --ber: afdm, ofdm, ocdm, otfs, each with -measured, and "
    "afdm-ep.  [default: all; with --waveforms, ml]",
)
@options.waveforms("the profile's own pilot")
@click.option(
    "--vary", metavar="KEY=A,B,…", help="Sweep a setting, as rx.elements or link.data_slots."
)
@click.option(
    "--source",
    type=click.Choice(["paper", "sphere", "emulator"], case_sensitive=False),
    help="The paper's tensor model, the same with exact wavefronts, or samples.  [default: paper, "
    "unless the scene needs the emulator]",
)
@options.calibration
@options.correct
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="[default: 0]")
@click.option(
    "--repeat", type=Path, metavar="DIR", help="Take all the above from an earlier sweep."
)
@click.option("--workers", type=click.IntRange(1, 256), metavar="N", help="[default: one a core]")
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster.")
@options.force
def command(
    out: Path,
    repeat: Path | None,
    workers: int | None,
    scheduler: str | None,
    force: bool,
    **given: Any,
) -> None:
    """Draw each method's errors against SNR, with the Cramér-Rao bound.

    With --ber the channel is three random Rayleigh paths, or else the paths of --scene.
    """
    from gr_afdm.cli.progress import Progress
    from gr_afdm.errors import log
    from gr_afdm.evaluation.cluster import connected, run_all
    from gr_afdm.evaluation.folder import load_settings, opened_folder
    from gr_afdm.evaluation.results import RESULTS
    from gr_afdm.evaluation.settings import Settings
    from gr_afdm.evaluation.studies import study_of
    from gr_afdm.evaluation.trials import warnings_in
    from gr_afdm.view.text import rows_as_text

    if workers and scheduler:
        raise click.UsageError("--workers is for a local cluster, not for --scheduler.")
    if repeat and any(value is not None and value is not False for value in given.values()):
        raise click.UsageError(
            "--repeat takes every setting from the earlier sweep. Give no others."
        )
    if (
        repeat
        and force
        and out.resolve() == (repeat if repeat.is_dir() else repeat.parent).resolve()
    ):
        raise click.UsageError(f"{repeat} is read here, so --force does not replace it.")
    settings, sources = load_settings(repeat) if repeat else _settings(**given), dict[str, str]()
    if isinstance(settings, Settings):
        settings, sources = _with_own_code(settings, repeat)
    folder = click.get_current_context().with_resource(opened_folder(out, settings, force))
    waiting, total = folder.waiting(), settings.trials * len(settings.points)
    if len(waiting) < total:
        click.echo(f"Resuming: {total - len(waiting)} of {total} trials are done.", err=True)
    if waiting:
        with connected(scheduler, workers) as client, Progress("Trials", total) as progress:
            progress.update(total - len(waiting))

            def take(trial: dict[str, Any]) -> None:
                folder.add(trial)
                progress.advance()

            run_all(client, settings, sources, waiting, take)
    click.echo(rows_as_text(folder.finish(), ["method", *study_of(settings).shown]), nl=False)
    for warning in warnings_in([folder.done[key] for key in sorted(folder.done, key=repr)]):
        log.warning(warning)
    if isinstance(settings, Settings) and settings.source == "paper" and "ml" in settings.methods:
        click.echo(
            "The paper's model has Fresnel wavefronts, so ml, which fits real ones, shows a floor "
            "in AoA for near targets. --source sphere has none.",
            err=True,
        )
    click.echo(f"Wrote {out / RESULTS} and the figures beside it.", err=True)
