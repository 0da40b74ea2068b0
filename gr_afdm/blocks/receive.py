"""The receiver up to the tensor: prefix removal or synchronisation, demodulator, tensor buffer."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pmt

from gr_afdm.blocks.base import (
    COUNTS,
    INTERVAL,
    RECEIVER_BUFFER_BYTES,
    Block,
    Piece,
    ProfileLike,
    Tag,
    ends,
    to_tag,
)
from gr_afdm.blocks.packets import PDUS, to_pdu
from gr_afdm.blocks.streams import Untagger
from gr_afdm.calibration.result import Calibration
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError
from gr_afdm.link.messages import Inbox
from gr_afdm.link.packets import Packet
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.interval import Interval
from gr_afdm.receiver.symbols import from_band
from gr_afdm.receiver.tensor import symbols_shape
from gr_afdm.report import RadioCounts
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.system.files import PathLike
from gr_afdm.waveform.daft import demodulate

PAGE_SAMPLES = 512  # an item that is no whole number of memory pages gets a huge buffer
WAITING_TENSORS = 4


def tensor_length(profile: Profile) -> int:
    """Return the length of a tensor on a stream: [frame, tx, rx, M], then padding."""
    return -(-math.prod(symbols_shape(profile)) // PAGE_SAMPLES) * PAGE_SAMPLES


def _buffer_bytes(profile: Profile) -> int:
    """Return the room after a receiver's block. More than a few tensors only empties the cache."""
    return min(RECEIVER_BUFFER_BYTES, max(8 * WAITING_TENSORS * tensor_length(profile), 1 << 20))


class _FrontEnd(Block):
    """Vectors of one sample per channel to vectors of M time samples, [frame, tx, channel].

    With `[link]` the data is decoded here too, and leaves the port `pdus`.
    """

    sync: str
    other: str

    def __init__(
        self, profile: ProfileLike, calibration: PathLike | Calibration | None = None
    ) -> None:
        profile = load_profile(profile).in_one_place()
        if profile.processing.sync != self.sync:
            raise AfdmError(
                f'the profile has processing.sync = "{profile.processing.sync}", which needs the '
                f"{self.other} block in place of {type(self).__name__}."
            )
        self.buffer_bytes = _buffer_bytes(profile)
        super().__init__(profile, [profile.rx.channels], [profile.waveform.subcarriers])
        self.message_port_register_out(PDUS)
        pipeline, self._inbox = Pipeline(profile, calibration), Inbox()
        self._receiver = pipeline.front_end(pipeline.link(self._deliver) if profile.link else None)
        self._counts: RadioCounts | None = None
        self._untagger = Untagger(profile.waveform.sample_rate_hz)

    def _deliver(self, packet: Packet) -> None:
        if whole := self._inbox.add(packet):
            self.message_port_pub(PDUS, to_pdu(whole))

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        for tag in tags:
            if tag.key == COUNTS:
                self._counts = RadioCounts(**pmt.to_python(tag.value))
        for interval in self._intervals(ports[0], tags):
            spectra = interval.observed.spectra()
            tag = Tag(0, INTERVAL, to_tag(replace(interval.header, radio=self._counts)))
            yield Piece([spectra.reshape(-1, spectra.shape[3])], (tag,), from_band)

    def resume(self, is_broken: bool) -> None:
        self._untagger.is_broken |= is_broken

    def _intervals(self, samples: Array, tags: list[Tag]) -> Iterator[Interval]:
        front = self._receiver
        for piece in self._untagger.split(samples, tags):
            yield from front.gap(piece) if isinstance(piece, Gap) else front.push(piece)
        if ends(tags):
            yield from front.finish()


class PrefixRemover(_FrontEnd):
    """For `shared_clock`: cuts slots by counting, and removes their prefix and oversampling."""

    sync, other = "shared_clock", "Synchroniser"


class Synchroniser(_FrontEnd):
    """For `direct_path`: finds and follows the frames, then does as `PrefixRemover` does."""

    sync, other = "direct_path", "PrefixRemover"


class Demodulator(Block):
    """Time samples to DAFT-domain symbols, vectors of M."""

    def __init__(self, profile: ProfileLike) -> None:
        profile = load_profile(profile)
        self.buffer_bytes = _buffer_bytes(profile)
        super().__init__(profile, [profile.waveform.subcarriers], [profile.waveform.subcarriers])

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        wave = self.profile.waveform
        yield Piece(ports, tuple(tags), lambda rows, room: demodulate(rows, wave.c1, wave.c2, room))


class TensorBuffer(Block):
    """Vectors of M symbols to one item per interval; see `tensor_length`."""

    def __init__(self, profile: ProfileLike) -> None:
        profile = load_profile(profile).at_one_stop()
        self.buffer_bytes = min(_buffer_bytes(profile), Block.buffer_bytes)
        super().__init__(profile, [profile.waveform.subcarriers], [tensor_length(profile)])
        self._item = np.zeros((1, tensor_length(profile)), np.complex64)
        *rows, size = symbols_shape(profile)
        self._rows = self._item[0, : math.prod(rows) * size].reshape(-1, size)
        self._filled = 0
        self._header: tuple[Tag, ...] = ()
        self._is_lost = False  # it waits for the next interval's header

    def resume(self, is_broken: bool) -> None:
        if is_broken:
            self._filled, self._is_lost = 0, self._is_lost or bool(self._header)

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        headers, at = {tag.at: tag for tag in tags if tag.key == INTERVAL}, 0
        if self._is_lost:
            at, self._is_lost = min(headers, default=len(ports[0])), not headers
        while at < len(ports[0]):
            if not self._filled:
                self._header = (headers[at]._replace(at=0),) if at in headers else ()
            rows = ports[0][at:][: len(self._rows) - self._filled]
            whole = rows.size == self._item.size  # and so without padding
            if not whole:
                self._rows[self._filled :][: len(rows)] = rows
            at, self._filled = at + len(rows), (self._filled + len(rows)) % len(self._rows)
            if not self._filled:
                yield Piece([rows.reshape(1, -1) if whole else self._item], self._header)
