"""`gr-afdm transmit`."""

import click

from gr_afdm.cli import options


@click.command("transmit")
@options.profile(required=True)
@click.option("--frames", type=click.IntRange(min=1), required=True, metavar="N", help="How many.")
@click.option("--out", required=True, metavar="STEM", help="Writes STEM.sigmf-meta and -data.")
@options.force
def command(profile: str, frames: int, out: str, force: bool) -> None:
    """Write the transmitter's samples as SigMF, one channel per antenna."""
    from collections.abc import Iterator

    import numpy as np

    from gr_afdm.cli.progress import Progress
    from gr_afdm.dsp.arrays import Array
    from gr_afdm.recording.writer import Writer
    from gr_afdm.settings.profile import load_profile
    from gr_afdm.system.files import check_room
    from gr_afdm.waveform.frame import pilot_frame

    chosen = load_profile(profile)
    writer = Writer(out, chosen, chosen.tx.elements, overwrite=force)
    frame = np.ascontiguousarray(pilot_frame(chosen).T)
    check_room(writer.data, frames * frame.nbytes)

    def stream(progress: Progress) -> Iterator[Array]:
        for _ in range(frames):
            yield frame
            progress.advance()

    with Progress("Writing", frames) as progress:
        writer.write_whole(stream(progress))
    click.echo(f"Wrote {frames} frames ({frames * chosen.frame_s:.3g} s): {writer.meta}", err=True)
