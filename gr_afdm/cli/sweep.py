"""`gr-afdm sweep`."""

import hashlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gr_afdm.cli import options

if TYPE_CHECKING:
    from gr_afdm.evaluation.ber.settings import BerSettings
    from gr_afdm.evaluation.settings import Settings

SNRS_DB, BER_SNRS_DB = tuple(range(-30, 21, 5)), tuple(range(0, 21, 5))


def _numbers(text: str, option: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.replace("−", "-").split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise click.UsageError(f"{option} takes numbers with commas between, not {text!r}.")
    return list(dict.fromkeys(numbers))


def _suited(settings: "Settings", chosen: bool) -> list[str]:
    """Return the methods that can run at every point. One that was asked for must."""
    from gr_afdm.channel.emulator import Channel
    from gr_afdm.errors import AfdmError, collected_warnings, log
    from gr_afdm.evaluation.trials import own_sources, pipeline_for
    from gr_afdm.pipeline.chain import Pipeline

    points = settings.points[: len(settings.values) or 1]
    with collected_warnings():  # the trials give them again
        for profile, scene in map(settings.at, points):
            Channel(profile, scene)  # refuses a path later than the prefix
            pipeline = Pipeline(profile, settings.calibration, correct=settings.correct)
            pipeline.front_end()
            pipeline.back_end()
    sources, suited = own_sources(settings.methods), []
    for name in settings.methods:
        try:
            with collected_warnings():
                for point in points:
                    pipeline_for(settings, point, name, sources.get(name)).back_end()
        except AfdmError as error:
            if chosen:
                raise AfdmError(f"cannot sweep {name}: {error}") from None
            log.warning(f"leaving out {name}: {error}")
        else:
            suited.append(name)
    return suited


def _settings(given: dict[str, Any]) -> "Settings":
    from gr_afdm.calibration.result import load_calibration
    from gr_afdm.evaluation.baselines import METHODS
    from gr_afdm.evaluation.settings import Settings, needs_emulator
    from gr_afdm.settings.profile import load_profile
    from gr_afdm.settings.scene import load_scene, usual_scene
    from gr_afdm.settings.tables import validate

    profile = load_profile(given["profile"] or "paper")
    scene = load_scene(given["scene"] or usual_scene(profile))
    snrs = _numbers(given["snr_db"], "--snr-db") if given["snr_db"] else None
    data: dict[str, Any] = {
        "version": 1,
        "profile": profile,
        "scene": scene,
        "snr_db": snrs or SNRS_DB,
    }
    key, _, values = (given["vary"] or "").strip().lower().partition("=")
    if given["vary"]:
        if len(snrs or ()) > 1:
            raise click.UsageError("--vary takes the SNR's place on the axis. Give one --snr-db.")
        data |= {"vary": key.strip(), "values": _numbers(values, "--vary KEY=")}
        data["snr_db"] = snrs or [scene.snr_db or 0]
    if given["calibration"]:
        data["calibration"] = load_calibration(given["calibration"])
    if given["correct"]:
        data["correct"] = True
    emulated = needs_emulator(profile, scene) or key.startswith("faults") or given["calibration"]
    names = [name.strip() for name in given["methods"].split(",")] if given["methods"] else METHODS
    data |= {
        "source": given["source"] or ("emulator" if emulated else "paper"),
        "methods": list(dict.fromkeys(name if ":" in name else name.lower() for name in names)),
        "trials": given["trials"] or 50,
        "seed": given["seed"] or 0,
    }
    data["methods"] = _suited(validate(Settings, data, "sweep"), bool(given["methods"]))
    return validate(Settings, data, "sweep")


def _ber_settings(given: dict[str, Any]) -> "BerSettings":
    from typing import get_args

    from gr_afdm.channel.channel import Channel
    from gr_afdm.evaluation.ber.settings import BerSettings, Method, bare_link
    from gr_afdm.evaluation.ber.trials import drawn_paths
    from gr_afdm.settings.profile import load_profile
    from gr_afdm.settings.scene import Scene, load_scene
    from gr_afdm.settings.tables import validate

    for key in ("vary", "source", "calibration", "correct"):
        if given[key]:
            raise click.UsageError(f"--{key} does not go with --ber.")
    names = given["methods"].lower().split(",") if given["methods"] else get_args(Method)
    data = {
        "version": 1,
        "study": "ber",
        "profile": bare_link(given["profile"] and load_profile(given["profile"])),
        "scene": load_scene(given["scene"]) if given["scene"] else None,
        "methods": list(dict.fromkeys(name.strip() for name in names)),
        "snr_db": _numbers(given["snr_db"], "--snr-db") if given["snr_db"] else BER_SNRS_DB,
        "trials": given["trials"] or 50,
        "seed": given["seed"] or 0,
    }
    settings = validate(BerSettings, data, "sweep --ber")
    Channel(settings.profile, Scene(path=tuple(drawn_paths(settings, 0))))  # refuses a late path
    return settings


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
@click.option(
    "--snr-db", metavar="A,B,…", help="[default: -30 to 20 in steps of 5; with --ber, from 0]"
)
@click.option("--trials", type=click.IntRange(min=1), metavar="N", help="A point.  [default: 50]")
@click.option(
    "--methods",
    metavar="A,B,…",
    help="Of ml, cpd, als, music-aoa, luo-subspace, cs, aml, refined-pc, omp-aod, music-aod, and "
    "your own as FILE.py:Class. With --ber: afdm, ofdm, afdm-measured, ofdm-measured, "
    "afdm-ep.  "
    "[default: all]",
)
@click.option(
    "--vary", metavar="KEY=A,B,…", help="Sweep a setting, as rx.elements or link.data_slots."
)
@click.option(
    "--source",
    type=click.Choice(["paper", "sphere", "emulator"], case_sensitive=False),
    help="The paper's tensor model, the same with exact wavefronts, or samples.  [default: paper]",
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
    from gr_afdm.evaluation.settings import Settings
    from gr_afdm.evaluation.studies import RESULTS, study_of
    from gr_afdm.evaluation.trials import warnings_in
    from gr_afdm.view.text import render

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
    made = _ber_settings if given["ber"] else _settings
    settings, sources = load_settings(repeat) if repeat else made(given), dict[str, str]()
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
    columns = study_of(settings).shown
    rows = [
        [row["method"], *("-" if row.get(key) is None else f"{row[key]:.3g}" for key in columns)]
        for row in folder.finish()
    ]
    click.echo(render(["method", *columns], rows), nl=False)
    for warning in warnings_in([folder.done[key] for key in sorted(folder.done)]):
        log.warning(warning)
    if isinstance(settings, Settings) and settings.source == "paper" and "ml" in settings.methods:
        click.echo(
            "The paper's model has Fresnel wavefronts, so ml, which fits real ones, shows a floor "
            "in AoA for near targets. --source sphere has none.",
            err=True,
        )
    click.echo(f"Wrote {out / RESULTS} and the figures beside it.", err=True)
