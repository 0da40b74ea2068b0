"""`gr-afdm transmit`."""

import click

from gr_afdm.cli import options


@click.command("transmit")
@options.profile(required=True)
@click.option("--frames", type=click.IntRange(min=1), required=True, metavar="N", help="How many.")
@click.option("--out", required=True, metavar="STEM", help="Writes STEM.sigmf-meta and -data.")
@options.force
def command(profile: str, frames: int, out: str, force: bool) -> None:
    """Write the transmitter's samples as SigMF, one channel per antenna.

    With the profile's report_every_s it writes whole bursts, each a capture.
    """
    from collections.abc import Iterator

    import numpy as np

    from gr_afdm.cli.progress import Progress
    from gr_afdm.dsp.arrays import Array
    from gr_afdm.dsp.stream import Gap
    from gr_afdm.recording.writer import Writer
    from gr_afdm.settings.profile import load_profile
    from gr_afdm.system.files import check_room
    from gr_afdm.waveform.frame import pilot_frame

    chosen = load_profile(profile)
    writer = Writer(out, chosen, chosen.tx.elements, overwrite=force)
    frame = np.ascontiguousarray(pilot_frame(chosen).T)
    burst, period = chosen.burst_samples // len(frame), chosen.period_samples
    frames += -frames % burst if period else 0
    check_room(writer.data, frames * frame.nbytes)

    def stream(progress: Progress) -> Iterator[Array | Gap]:
        for number in range(frames):
            if period and number and number % burst == 0:
                yield Gap(period - chosen.burst_samples, planned=True)
            yield frame
            progress.advance()

    with Progress("Writing", frames) as progress:
        writer.write_whole(stream(progress))
    length = f"in {frames // burst} bursts" if period else f"({frames * chosen.frame_s:.3g} s)"
    click.echo(f"Wrote {frames} frames {length}: {writer.meta}", err=True)
