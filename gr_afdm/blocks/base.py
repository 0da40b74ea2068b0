"""What makes a Python block safe: failures that end the run, and output that waits for room."""

import json
import os
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pmt
from gnuradio import gr

from gr_afdm.blocks.running import Failure
from gr_afdm.dsp.arrays import Array
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.system.tuning import keep_freed_memory

WORK_DONE = -1
PATIENCE_S = 0.02  # one call gathers pieces for this long
RECEIVER_BUFFER_BYTES = 32 << 20  # each call of a block costs, and the receiver has a deadline
END = "afdm_end"  # tags a finite stream's last item
COUNTS = "afdm_counts"  # tags a radio's stream with its overflows and so on, when they change
INTERVAL = "afdm_interval"  # tags an interval's first item with its report, as yet without targets

ProfileLike = str | os.PathLike[str] | Profile


def to_tag(header: Report) -> Any:
    """Return a report as a tag's value: JSON in bytes, since GNU Radio never frees a string."""
    text = json.dumps(header.to_dict()).encode()
    return pmt.init_u8vector(len(text), list(text))


def from_tag(value: Any) -> Report:
    """Return the report that `to_tag` made."""
    return Report.from_dict(json.loads(bytes(pmt.u8vector_elements(value))))


class Tag(NamedTuple):
    at: int  # within its piece
    key: str
    value: Any


class Piece(NamedTuple):
    """Items for each output port, and their tags.

    `write(items, room)` may do a last step straight into the output buffer, in place of a copy.
    """

    ports: list[Array]
    tags: tuple[Tag, ...] = ()
    write: Callable[[Array, Array], object] | None = None


class Block(gr.basic_block):
    """A block whose `process` takes whatever has arrived and yields whatever that completes.

    `inputs` and `outputs` give each port's vector length; every stream is complex. A source has
    no inputs, and its `process` is called once.
    """

    buffer_bytes = 16 << 20  # the default buffers are too small for Python to keep up

    def __init__(self, profile: ProfileLike, inputs: list[int], outputs: list[int]) -> None:
        types = [
            [(np.complex64, (n,)) if n > 1 else np.complex64 for n in side]
            for side in (inputs, outputs)
        ]
        gr.basic_block.__init__(self, f"afdm_{type(self).__name__}", *types)
        self._failure = Failure(self)
        keep_freed_memory()
        self.profile = load_profile(profile)
        self._lengths = inputs
        self._job: Iterator[Piece] | None = None if inputs else self._started()
        self._piece: Piece | None = None
        self._sent = 0  # of the piece
        self.finished = False  # a sink sets it to end its part of the graph
        self._taken = 0  # input items on loan to the job
        self.set_tag_propagation_policy(gr.TPP_DONT)
        if outputs:
            self.set_log_level("error")  # or it tells standard output of the next line
            self.set_min_output_buffer(max(self.buffer_bytes // (8 * sum(outputs)), 2))

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        """Yield the output of the next items, [item, length] per port. They are only on loan."""
        raise NotImplementedError

    def close(self) -> None:
        """Called once when the flowgraph stops."""

    def _started(self) -> Iterator[Piece]:
        yield from self.process([], [])

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [1] * ninputs  # input is consumed only when its job is done, so some is there

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        try:
            return self._work(input_items, output_items)
        except BaseException as error:
            self._failure.set(error)
            return WORK_DONE

    def _work(self, input_items: list[Array], output_items: list[Array]) -> int:
        if self._job is None:
            if not input_items:
                return WORK_DONE
            self._taken = min(map(len, input_items))
            first = self.nitems_read(0)
            tags = [
                Tag(tag.offset - first, pmt.symbol_to_string(tag.key), tag.value)
                for tag in self.get_tags_in_window(0, 0, self._taken)
            ]
            pairs = zip(input_items, self._lengths, strict=True)
            ports = [items[: self._taken].reshape(-1, length) for items, length in pairs]
            self._job = self.process(ports, sorted(tags, key=lambda tag: tag.at))
        made, until = 0, time.monotonic() + PATIENCE_S
        while piece := self._piece or next(self._job, None):
            made += self._emit(piece, output_items, made)
            if self._piece or time.monotonic() > until:
                return made
        self._job = None
        if input_items:
            self.consume_each(self._taken)
        return WORK_DONE if self.finished else made

    def _emit(self, piece: Piece, output_items: list[Array], made: int) -> int:
        """Write what fits of a piece after `made` items, and keep the rest for the next call."""
        sent, total = self._sent, len(piece.ports[0])
        count = min(total - sent, min(map(len, output_items), default=0) - made)
        for port, (items, buffer) in enumerate(zip(piece.ports, output_items, strict=False)):
            items, room = items[sent : sent + count], buffer[made : made + count]
            if piece.write:
                piece.write(items, room)
            else:
                room[:] = items.reshape(room.shape)
            for at, key, value in piece.tags:
                if sent <= at < sent + count:
                    offset = self.nitems_written(port) + made + at - sent
                    self.add_item_tag(port, offset, pmt.intern(key), value)
        self._piece, self._sent = (None, 0) if sent + count == total else (piece, sent + count)
        return count

    def stop(self) -> bool:
        try:
            self.close()
        except BaseException as error:
            self._failure.set(error)
        return True


def ends(tags: list[Tag]) -> bool:
    """Return whether these items are a stream's last."""
    return any(tag.key == END for tag in tags)


def last_of(count: int) -> tuple[Tag, ...]:
    """Return the tags of a piece of `count` items that ends its stream."""
    return (Tag(count - 1, END, pmt.PMT_T),)


def ended(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Yield pieces, with the tag that ends a stream on the last item."""
    held = None
    for piece in pieces:
        if len(piece.ports[0]):
            if held:
                yield held
            held = piece
    if held:
        yield held._replace(tags=held.tags + last_of(len(held.ports[0])))
