"""Between streams of pieces and gaps, and GNU Radio's streams with `rx_time` tags."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pmt

from gr_afdm.blocks.base import RECEIVER_BUFFER_BYTES, Block, Piece, ProfileLike, Tag, ended
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap, Stream
from gr_afdm.errors import AfdmError
from gr_afdm.recording.reader import Recording, open_recording
from gr_afdm.system.files import PathLike

RX_TIME = "rx_time"  # as UHD's own source gives it: at the start, and after each overflow
BREAK = "afdm_break"  # a gap that is planned, or of unknown length


class Tagger:
    """Turns a stream, or each of its stretches in order, into pieces with a tag after each gap."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._position = rate_hz, 0
        self._gap: Gap | None = None

    def _time(self, first: int, at: int) -> Tag:
        whole, part = divmod((first + at) / self._rate_hz, 1)
        return Tag(at, RX_TIME, pmt.make_tuple(pmt.from_uint64(int(whole)), pmt.from_double(part)))

    def pause(self, seconds: float, period: int) -> None:
        """Skip so long, and then on to the next multiple of `period` samples."""
        lost = round(seconds * self._rate_hz) + 1
        lost += -(self._position + lost) % period
        self._position, self._gap = self._position + lost, Gap(lost).after(self._gap)

    def __call__(self, stream: Stream) -> Iterator[Piece]:
        for piece in stream:
            gap = self._gap
            if isinstance(piece, Gap):
                self._position, self._gap = self._position + (piece.lost or 0), piece.after(gap)
                continue
            time = partial(self._time, self._position)
            tags = [time(0)] if gap or not self._position else []
            if gap and (gap.planned or gap.lost is None):
                tags.append(Tag(0, BREAK, pmt.from_bool(gap.planned)))
            self._position, self._gap = self._position + len(piece), None if len(piece) else gap
            yield Piece([piece], tuple(tags), time=time)


class Untagger:
    """The reverse of a `Tagger`. It takes the `rx_time` tags of any source."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._seen = 0
        self.is_broken = False  # before the next samples
        self._stamp: tuple[int, int, float] | None = None  # a sample, and its time

    def _lost(self, sample: int, value: Any) -> int | None:
        """Return how many samples a time stamp shows to be missing; None if it cannot tell."""
        whole, part = pmt.to_python(value)
        before, self._stamp = self._stamp, (sample, whole, part)
        if before is None:
            return None if sample else 0
        seconds = whole - before[1] + (part - before[2])
        lost = round(seconds * self._rate_hz) - (sample - before[0])
        return lost if lost >= 0 else None

    def split(self, samples: Array, tags: list[Tag]) -> Iterator[Array | Gap]:
        first, breaks = 0, {0} if self.is_broken else set()
        self.is_broken = False
        for at in sorted(breaks | {tag.at for tag in tags if tag.key in (RX_TIME, BREAK)}):
            here = {tag.key: tag.value for tag in tags if tag.at == at}
            lost = self._lost(self._seen + at, here[RX_TIME]) if RX_TIME in here else None
            if lost != 0 or BREAK in here:
                yield samples[first:at]
                yield Gap(lost or None, BREAK in here and pmt.to_bool(here[BREAK]))
                first = at
        yield samples[first:]
        self._seen += len(samples)


class RecordingSource(Block):
    """A recording as vectors of one sample per channel. Each capture gets an `rx_time` tag."""

    buffer_bytes = RECEIVER_BUFFER_BYTES

    def __init__(self, recording: PathLike | Recording, profile: ProfileLike | None = None) -> None:
        opened = open_recording(recording)
        if not isinstance(opened, Recording):
            raise AfdmError(f"{opened.name} holds channels, and no samples. Give it to estimate.")
        chosen = opened.profile(profile)
        plain = opened.undecoded(chosen)  # decoding straight into the buffer saves a copy
        self._stream = plain[0] if plain else opened.stream(chosen)
        self._write = plain[1].decode if plain else None
        super().__init__(chosen, [], [opened.channels])

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        for piece in ended(Tagger(self.profile.waveform.sample_rate_hz)(self._stream)):
            yield piece._replace(write=self._write)
