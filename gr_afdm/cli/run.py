"""`gr-afdm run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from gr_afdm.cli import options, radio_options
from gr_afdm.cli.outputs import Writing

if TYPE_CHECKING:
    from gr_afdm.link.files import SentFile
    from gr_afdm.radio.station import Station

SILENT_S = 15.0  # with --reports, how long to wait for the next


def _transmit_only(station: "Station", seconds: float | None, file: "SentFile | None") -> None:
    import time

    context = click.get_current_context()
    for option in context.command.params:
        ours = option.name in (*radio_options.KEYS, "profile", "seconds", "data")
        if (
            not ours
            and context.get_parameter_source(option.name or "") is ParameterSource.COMMANDLINE
        ):
            raise click.UsageError(f"{option.opts[0]} is for a receiver, not for --only tx.")
    check_file = radio_options.start(station, file)
    click.echo("Transmitting. Ctrl-C stops it.", err=True)
    until = time.monotonic() + (seconds or float("inf"))
    while time.monotonic() < until:
        station.check()
        check_file()
        time.sleep(0.05)
    counts = station.counts
    click.echo(f"Stopped. Underflows: {counts.underflows}, late: {counts.late}.", err=True)


def _needs_correcting(station: "Station") -> bool:
    """Return whether the direct path must set phases that change at each start, and can."""
    from gr_afdm.errors import log

    ends: Any = ("tx", "rx") if station.profile.channels("tx") > 1 else ("rx",)
    fickle = [end for end in ends if (device := station.device(end)) and not device.phases_repeat]
    if fickle and not (station.profile.direct_path or station.scene):
        log.warning(
            f"the {getattr(station.profile.radio, fickle[0]).device} starts with other phases each "
            "time, so no calibration holds and the angles will be wrong. Give [direct_path] in the "
            "profile, and they are corrected from it."
        )
    return bool(fickle and station.profile.direct_path)


def _why_no_report(seconds: float | None, is_slow: bool) -> str:
    if not seconds:
        return "no report came before the radio's stream ended; try `gr-afdm doctor`."
    if is_slow:
        return (
            f"no report came in {seconds:g} s. An emulated radio is slower than real time, so "
            "allow longer, or give --reports."
        )
    return f"no report came in {seconds:g} s. Allow longer, or try `gr-afdm doctor`."


@click.command("run", cls=Writing)
@options.profile(required=True)
@radio_options.radios("tx", "rx")
@click.option("--reports", type=click.IntRange(min=1), metavar="N", help="Stop after so many.")
@click.option(
    "--seconds",
    type=options.Finite(min=1e-3),
    metavar="S",
    help="Stop after so long, by the wall clock.",
)
@options.estimator
@options.correct
@options.outputs
@options.data
@options.data_out
@options.live
def command(
    profile: str,
    reports: int | None,
    seconds: float | None,
    calibration: str | None,
    method: str,
    targets: int | None,
    correct: bool,
    data: Path | None,
    **more: Any,
) -> None:
    """Sense live, on radios or their emulators, until Ctrl-C.

    --data is sent over and over. With --data-out, and no other limit, the run ends when the file is
    whole. No driver has been run on a real radio yet. Transmit only where you may.
    """
    import time

    from gr_afdm.cli.results import Results
    from gr_afdm.errors import AfdmError
    from gr_afdm.radio.live import sense_live
    from gr_afdm.receiver.synchroniser import NO_SIGNAL
    from gr_afdm.settings.profile import load_profile

    chosen = load_profile(profile)
    if more["data_out"] and not data and (more["emulate"] or not more["only"]):
        raise click.UsageError("--data-out needs --data here, as no other host transmits.")
    if more["data_out"] and more["paced"]:
        raise click.UsageError("--data-out does not go with --paced, whose receiver hears no data.")
    file = radio_options.file_to_send(data, chosen, more)
    with radio_options.station(chosen, more) as station:
        if "rx" not in station.addresses:
            return _transmit_only(station, seconds, file)

        chosen = station.profile.in_one_place()
        correct = correct or _needs_correcting(station)
        pipeline = options.pipeline(chosen, calibration, method, targets, correct, outputs=more)
        results = Results(
            pipeline.profile,
            "Sensing",
            reports,
            most=reports,
            until_whole=not (reports or seconds),
            scene=station.scene,
            **more,
        )
        last = (0, 0.0, 0.0)  # the count of reports; the seconds run and heard at the latest

        def finished() -> bool:
            nonlocal last
            check_file()
            now = time.monotonic() - began
            if results.count != last[0]:
                last = (results.count, now, station.received_s)
            silent = (
                now - last[1] > SILENT_S and station.received_s - last[2] > 8 * chosen.interval_s
            )
            if reports and silent:
                raise AfdmError(NO_SIGNAL)
            return results.stop.is_set() or now > (seconds or float("inf"))

        made = sense_live(station, pipeline, finished, results.deliver)
        check_file = radio_options.start(station, file)
        began = time.monotonic()
        results.run(lambda: results.take(made))
        if not results.count and not results.stop.is_set():
            raise AfdmError(_why_no_report(seconds, bool(station.scene and not station.paced)))
        if station.paced:
            counts = station.counts
            click.echo(
                f"Intervals reported: {results.count}, skipped: {counts.skipped_intervals}. "
                f"Overflows: {counts.overflows}, underflows: {counts.underflows}, late: "
                f"{counts.late}.",
                err=True,
            )
