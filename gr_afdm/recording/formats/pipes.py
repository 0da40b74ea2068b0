"""Bare samples from standard input and named pipes.

One program may feed several pipes, and open and fill them in any order. So all are opened without
waiting, and while one is waited for, the others are emptied into memory.
"""

import fcntl
import os
import select
import stat
import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, Once
from gr_afdm.recording.dataset import Read, warn_of_odd_bytes

STDIN = ("-", "/dev/stdin")
PIPE_BYTES = 1 << 20  # the most that Linux lets a user's pipe hold by default
BACKLOG_BYTES = 256 << 20  # over all pipes: 0.4 s of four channels of cf32 at 20 MS/s
NOTICE_S = 3.0  # of silence before a warning: longer than a flowgraph takes to start
PATIENCE_S = 60.0  # before giving up: time to start the source by hand, and load its FPGA


def is_pipe(name: str) -> bool:
    with suppress(OSError, ValueError):
        return name in STDIN or stat.S_ISFIFO(os.stat(name).st_mode)
    return False


def shown(name: str) -> str:
    return "standard input" if name in STDIN else name


@dataclass
class _Pipe:
    name: str
    descriptor: int
    held: bytearray = field(default_factory=bytearray)
    started: bool = False
    ended: bool = False
    used: bool = False


class Pipes:
    """The pipes of one recording."""

    def __init__(self) -> None:
        self._pipes: dict[int, _Pipe] = {}
        self._once = Once()

    def add(self, path: str, width: int) -> Read:
        """Open a pipe of samples that are `width` bytes each, and return its reader."""
        name = shown(path)
        try:
            descriptor = os.dup(0) if path in STDIN else os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise AfdmError(f"cannot read {name}: {error.strerror}.") from None
        weakref.finalize(self, os.close, descriptor)
        if os.isatty(descriptor):
            raise AfdmError(f"{name} is a terminal. Pipe samples into it, or name a file.")
        if any(os.path.sameopenfile(descriptor, other) for other in self._pipes):
            raise AfdmError(f"{name} is given twice. For interleaved channels, use --raw-channels.")
        with suppress(OSError, AttributeError):  # fewer, longer reads where the system allows
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        pipe = self._pipes[descriptor] = _Pipe(name, descriptor)
        return lambda counts: self._read(pipe, counts, width)

    def _read(self, pipe: _Pipe, counts: Iterable[int], width: int) -> Iterator[Array]:
        if pipe.used:
            raise AfdmError(f"{pipe.name} can be read only once. Save it to a file first.")
        pipe.used = True
        for count in counts:
            self._wait(pipe, count * width)
            if not pipe.started:
                raise AfdmError(f"{pipe.name} is empty: it ended before any sample came.")
            raw = pipe.held[: count * width]
            del pipe.held[: count * width]
            samples, odd = divmod(len(raw), width)
            warn_of_odd_bytes(pipe.name, odd)
            yield np.frombuffer(raw, np.uint8, samples * width).reshape(samples, width)

    def _wait(self, pipe: _Pipe, count: int) -> None:
        """Return when a pipe has `count` bytes ready, or has ended."""
        heard = time.monotonic()
        while len(pipe.held) < count and not pipe.ended:
            others = [p for p in self._pipes.values() if p is not pipe and not p.ended]
            full = sum(len(other.held) for other in others) >= BACKLOG_BYTES
            poll = select.poll()
            for open_pipe in [pipe] if full else [pipe, *others]:
                poll.register(open_pipe.descriptor, select.POLLIN)
            for descriptor, _ in poll.poll(1000 * NOTICE_S):
                self._drain(self._pipes[descriptor])
                heard = time.monotonic() if descriptor == pipe.descriptor else heard
            self._judge_silence(pipe, time.monotonic() - heard, full)

    def _drain(self, pipe: _Pipe) -> None:
        try:
            data = os.read(pipe.descriptor, PIPE_BYTES)
        except BlockingIOError:
            return
        except OSError as error:
            raise AfdmError(f"cannot read {pipe.name}: {error.strerror}.") from None
        pipe.held += data
        pipe.started, pipe.ended = pipe.started or bool(data), not data

    def _judge_silence(self, pipe: _Pipe, silent_s: float, others_full: bool) -> None:
        """A source that has started may pause for ever, unless it is stuck on another pipe."""
        if silent_s >= PATIENCE_S and others_full:
            raise AfdmError(
                f"{pipe.name} is silent while the other pipes are {BACKLOG_BYTES >> 20} MB ahead. "
                "Write the channels in turn, a piece at a time, or save them to files."
            )
        if silent_s >= PATIENCE_S and not pipe.started:
            raise AfdmError(
                f"no sample came from {pipe.name} in {PATIENCE_S:g} s. Start the program that "
                "writes to it."
            )
        if silent_s >= NOTICE_S:
            self._once.warn("silence", f"waiting for samples from {pipe.name}.")
