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
    `time(n)` makes the `rx_time` of item n, for a flowgraph that starts again there.
    """

    ports: list[Array]
    tags: tuple[Tag, ...] = ()
    write: Callable[[Array, Array], object] | None = None
    time: Callable[[int], Tag] | None = None

    def copy(self) -> "Piece":
        return self._replace(ports=[items.copy() for items in self.ports])


class Block(gr.basic_block):
    """A block whose `process` takes whatever has arrived and yields whatever that completes.

    `inputs` and `outputs` give each port's vector length; every stream is complex. A source has
    no inputs, and its `process` is called once.

    GNU Radio stops and starts every block at `unlock()` as well, and a job goes on across that.
    """

    buffer_bytes = 16 << 20  # the default buffers are too small for Python to keep up
    borrows = True  # whether a job may read its input after its first piece
    unconsumed = 0  # items that are left in the input, so that its end does not end this block

    def __init__(self, profile: ProfileLike, inputs: list[int], outputs: list[int]) -> None:
        types = [
            [(np.complex64, (n,)) if n > 1 else np.complex64 for n in side]
            for side in (inputs, outputs)
        ]
        gr.basic_block.__init__(self, f"afdm_{type(self).__name__}", *types)
        self._failure = Failure(self)
        self.profile = load_profile(profile)
        self._lengths = inputs
        self._job: Iterator[Piece] | None = None if inputs else self._started()
        self._piece: Piece | None = None
        self._sent = 0  # of the piece
        self.finished = False  # a sink sets it to end its part of the graph
        self._taken = 0  # input items on loan to the job
        self._stopped_at: list[int] | None = None  # the counts of items
        self._needs_time = False
        self.set_tag_propagation_policy(gr.TPP_DONT)
        if outputs:
            self.set_log_level("error")  # or it tells standard output of the next line
            self.set_min_output_buffer(max(self.buffer_bytes // (8 * sum(outputs)), 2))

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        """Yield the output of the next items, [item, length] per port. They are only on loan."""
        raise NotImplementedError

    def close(self) -> None:
        """Called each time that the flowgraph stops."""

    def resume(self, is_broken: bool) -> None:
        """Called when it starts again. If `is_broken`, what was in the buffers has been lost."""

    def drop_job(self) -> None:
        """Forget the output that is still to come. A source starts its `process` again."""
        self._job, self._piece, self._sent = None if self._lengths else self._started(), None, 0

    def _started(self) -> Iterator[Piece]:
        yield from self.process([], [])

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [int(self._job is None)] * ninputs

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        try:
            return self._work(input_items, output_items)
        except BaseException as error:
            self._failure.set(error)
            return WORK_DONE

    def _work(self, input_items: list[Array], output_items: list[Array]) -> int:
        if self._job is None:
            if self.finished or not input_items:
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
        self._consume()
        return WORK_DONE if self.finished else made

    def _consume(self) -> None:
        if self._taken:
            self.consume_each(self._taken - self.unconsumed)
        self._taken = 0

    def _emit(self, piece: Piece, output_items: list[Array], made: int) -> int:
        """Write what fits of a piece after `made` items, and keep the rest for the next call."""
        sent, total = self._sent, len(piece.ports[0])
        count = min(total - sent, min(map(len, output_items), default=0) - made)
        tags = piece.tags
        if self._needs_time and piece.time and count:
            self._needs_time, tags = False, (*tags, piece.time(sent))
        for port, (items, buffer) in enumerate(zip(piece.ports, output_items, strict=False)):
            items, room = items[sent : sent + count], buffer[made : made + count]
            if piece.write:
                piece.write(items, room)
            else:
                room[:] = items.reshape(room.shape)
            for at, key, value in tags:
                if sent <= at < sent + count:
                    offset = self.nitems_written(port) + made + at - sent
                    self.add_item_tag(port, offset, pmt.intern(key), value)
        self._piece, self._sent = (None, 0) if sent + count == total else (piece, sent + count)
        return count

    def _items_passed(self) -> list[int]:
        """Return how many items each port has passed. New buffers count from 0."""
        ports = self.gateway.detail()
        read = [self.nitems_read(port) for port in range(ports.ninputs())]
        return read + [self.nitems_written(port) for port in range(ports.noutputs())]

    def start(self) -> bool:
        try:
            if self._stopped_at is not None:
                self._needs_time = True
                self.resume(self._items_passed() != self._stopped_at)
        except BaseException as error:
            self._failure.set(error)
        return True

    def _return_input(self) -> None:
        """Free a job from its input buffer, which may be gone at the next start."""
        if self._job and self._taken and self.borrows:
            self._piece = self._piece and self._piece.copy()
            self._job = iter([piece.copy() for piece in self._job])
        self._consume()
        self._stopped_at = self._items_passed()

    def stop(self) -> bool:
        try:
            try:
                self._return_input()
            finally:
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
