"""`gr-afdm transmit`."""

from pathlib import Path

import click

from gr_afdm.cli import options
from gr_afdm.cli.outputs import Writing


@click.command("transmit", cls=Writing)
@options.profile(required=True)
@click.option(
    "--frames",
    type=click.IntRange(min=1),
    metavar="N",
    help="How many.  [default with --data: as many as the file needs]",
)
@options.data
@options.recording_out
@options.force
def command(profile: str, frames: int | None, data: Path | None, out: str, force: bool) -> None:
    """Write the transmitter's samples as SigMF, one channel per antenna.

    With --data it writes whole intervals, and the file starts again to fill the last. With the
    profile's report_every_s it writes whole bursts, each a capture.
    """
    import itertools
    from collections.abc import Iterator

    import numpy as np

    from gr_afdm.cli.progress import Progress
    from gr_afdm.dsp.arrays import Array
    from gr_afdm.dsp.stream import Gap
    from gr_afdm.errors import AfdmError
    from gr_afdm.link.files import SentFile
    from gr_afdm.link.transmitter import Transmitter
    from gr_afdm.recording.writer import Writer
    from gr_afdm.settings.profile import load_profile
    from gr_afdm.system.outputs import check_room
    from gr_afdm.waveform.frame import pilot_frame

    if not (frames or data):
        raise click.UsageError("give --frames, or --data for as many as a file needs.")
    chosen = load_profile(profile)
    writer = Writer(out, chosen, chosen.tx.elements, overwrite=force)
    size, period, count = chosen.frame_samples, chosen.period_samples, frames or 0
    file = SentFile(data, chosen) if data else None
    if file and not frames:
        count = chosen.samples_for(-(-file.count // chosen.frames)) // size
    elif file and count < file.count:
        raise AfdmError(f"{data} needs {file.count} frames. Raise --frames, or leave it out.")
    burst = chosen.burst_samples // size if period else count
    count += -count % burst
    check_room(writer.data, count * size * writer.sample_bytes)
    packets, frame = iter(file or ()), np.ascontiguousarray(pilot_frame(chosen).T)

    def pieces() -> Iterator[Array]:
        if file:
            return (piece.T for piece in Transmitter(chosen).frames(packets, burst))
        return itertools.repeat(frame, burst)

    def stream(progress: Progress) -> Iterator[Array | Gap]:
        for number in range(count // burst):
            if period and number:
                yield Gap(period - chosen.burst_samples, planned=True)
            yield from progress.through(pieces())

    with Progress("Writing", count * size) as progress:
        writer.write_whole(stream(progress))
    length = f"in {count // burst} bursts" if period else f"({count * chosen.frame_s:.3g} s)"
    carried = f", for a file of {file.count} packets" if file else ""
    click.echo(f"Wrote {count} frames {length}{carried}: {writer.meta}", err=True)
