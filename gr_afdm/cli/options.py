"""Options that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gr_afdm.cli.outputs import Output, received_files, recording_files

Decorator = Callable[[Any], Any]


class Finite(click.FloatRange):
    """A number in a range. Plain `FloatRange` lets NaN through."""

    name = "number"

    def _describe_range(self) -> str:
        return "" if self.min is None else super()._describe_range()

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        number = float(super().convert(value, param, ctx))
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


def stacked(*decorators: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def profile(**settings: Any) -> Decorator:
    settings.setdefault("help", "A profile's file, or a shipped name.")
    return click.option("--profile", metavar="P", **settings)


def numbers(text: str, option: str) -> list[float]:
    try:
        listed = [float(word) for word in text.replace("−", "-").split(",")]
    except ValueError:
        listed = [math.nan]
    if not all(map(math.isfinite, listed)):
        raise click.UsageError(f"{option} takes numbers with commas between, not {text!r}.")
    return list(dict.fromkeys(listed))


def words(_context: Any, _option: Any, text: str | None) -> list[str] | None:
    return None if text is None else [word.strip() for word in text.split(",")]


def snrs(text: str) -> Decorator:
    def parsed(_context: Any, _option: Any, given: str | None) -> list[float] | None:
        return None if given is None else numbers(given, "--snr-db")

    return click.option("--snr-db", callback=parsed, metavar="A,B,…", help=text)


def trials(text: str) -> Decorator:
    return click.option("--trials", type=click.IntRange(min=1), metavar="N", help=text)


def waveforms(default: str) -> Decorator:
    text = f"Side by side, of afdm, ofdm, ocdm, otfs; or all.  [default: {default}]"
    return click.option("--waveforms", callback=words, metavar="A,B,…", help=text)


stored_profile = profile(help="A profile's file or shipped name.  [default: the recording's own]")
force = click.option("--force", is_flag=True, help="Replace output files that exist.")
correct = click.option(
    "--correct", is_flag=True, help="Correct element responses from the profile's [direct_path]."
)
calibration = click.option(
    "--calibration", metavar="FILE", help="Element responses from `calibrate`."
)
estimator = stacked(
    calibration,
    click.option(
        "--method",
        default="ml",
        show_default=True,
        metavar="ml|cpd|FILE.py:Class",
        help="Maximum likelihood, the paper's method, or your own.",
    ),
    click.option(
        "--targets",
        type=click.IntRange(min=1),
        metavar="Q",
        help="Report this many targets.  [default: find the count]",
    ),
)
outputs = stacked(
    click.option(
        "--format",
        "form",
        type=click.Choice(["table", "jsonl", "csv", "tracks-csv"], case_sensitive=False),
        default="table",
        show_default=True,
        help="How reports are printed. csv has a row per target, tracks-csv per track.",
    ),
    click.option(
        "--plot",
        cls=Output,
        help="Save a picture of the last report, or a .gif of all.",
    ),
    click.option("--save-tensor", cls=Output, help="Save the tensors: .npz or .mat."),
    click.option("--save-channel", cls=Output, help="Save a file of channels: .npz or .mat."),
    force,
)
live = stacked(
    click.option("--view", is_flag=True, help="Show the live view."),
    click.option(
        "--spectrogram",
        cls=Output,
        help="Save a track's micro-Doppler: .npz, .mat or .png.",
    ),
    click.option(
        "--track",
        type=click.IntRange(min=1),
        metavar="ID",
        help="Whose micro-Doppler.  [default: the first]",
    ),
    click.option(
        "--publish",
        metavar="tcp://IP:PORT",
        help="Send each report as JSON on a ZeroMQ PUB socket.",
    ),
)
data = click.option(
    "--data", type=Path, metavar="FILE", help="Send this file. It needs [link] in the profile."
)
data_out = click.option(
    "--data-out", cls=Output, files=received_files, help="Save the file that arrives."
)
recording_out = click.option(
    "--out",
    cls=Output,
    files=recording_files,
    type=str,
    required=True,
    metavar="STEM",
    help="Writes STEM.sigmf-meta and -data.",
)
raw = stacked(
    click.option(
        "--raw", metavar="TYPE", help="The files or pipes are bare samples: cf32, ci16, sc16 …"
    ),
    click.option(
        "--raw-channels",
        type=click.IntRange(min=1),
        metavar="N",
        help="Interleaved channels in each raw file.  [default: 1]",
    ),
    click.option(
        "--raw-rate-hz",
        type=Finite(min=1),
        metavar="HZ",
        help="The files' true sample rate.  [default: the stated one, or the profile's]",
    ),
)


def pipeline(profile: Any, *settings: Any, outputs: dict[str, Any]) -> Any:
    """Return the quickest pipeline whose `outputs` still hold every frame."""
    from gr_afdm.pipeline.chain import Pipeline

    is_saved = any(outputs[name] for name in ("save_tensor", "save_channel", "spectrogram"))
    whole = Pipeline(profile, *settings)
    return whole if is_saved else whole.quickest()


def opened(paths: tuple[str, ...], profile: str | None, options: dict[str, Any]) -> Any:
    """Return the recording and the profile that a command's arguments name."""
    from gr_afdm.recording.reader import open_recording
    from gr_afdm.settings.profile import load_profile

    datatype, channels, rate_hz = (options.pop(k) for k in ("raw", "raw_channels", "raw_rate_hz"))
    if channels and not datatype:
        raise click.UsageError("--raw-channels goes with --raw TYPE.")
    given = load_profile(profile) if profile else None
    rate_hz = rate_hz or (given.waveform.sample_rate_hz if given and datatype else None)
    recording = open_recording(paths, raw=datatype, raw_channels=channels or 1, raw_rate_hz=rate_hz)
    return recording, recording.profile(given)
