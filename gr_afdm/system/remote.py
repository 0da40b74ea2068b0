"""An object in a process of its own: the one way in which this package runs a child.

`multiprocessing` will not do: it forks even a process that has threads, or else runs the caller's
script again.
"""

import gc
import itertools
import logging
import mmap
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, Pipe
from typing import IO, Any

from gr_afdm.errors import AfdmError, log
from gr_afdm.system.children import python_command
from gr_afdm.system.tuning import BLAS_THREADS, keep_freed_memory

CLOSE_S = 10.0  # after which the process is killed


class _Line:
    """Carries one call at a time. An array that arrives is on loan until the next message."""

    def __init__(self, link: Connection, memory: int) -> None:
        self.link, self.lock = link, threading.Lock()
        size = os.fstat(memory).st_size
        self._memory = memoryview(mmap.mmap(memory, size) if size else bytearray())

    def send(self, message: object) -> None:
        ends = [0]

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            if (end := ends[-1] + buffer.raw().nbytes) >= len(self._memory):
                return True
            self._memory[ends[-1] : end] = buffer.raw()
            ends.append(end)
            return False

        self.link.send((pickle.dumps(message, 5, buffer_callback=in_band), ends))

    def receive(self) -> Any:
        data, ends = self.link.recv()
        return pickle.loads(data, buffers=map(self._memory.__getitem__, map(slice, ends, ends[1:])))


class ProcessEnded(AfdmError):
    """The process went away without an answer."""


class Remote:
    """Makes `kind(*arguments)` elsewhere. Its warnings and exceptions come out here.

    That process is a new Python with one BLAS thread, which Ctrl-C misses. It inherits the file
    descriptors in `kept`. The object is closed when this one is, and when either process is told to
    end or this one dies. If that one dies with it open, `orphaned` is called. `what` names the
    process in an error. Arrays of up to `shared_bytes` travel through shared memory.
    """

    def __init__(
        self,
        what: str,
        kind: Callable[..., Any],
        arguments: tuple[Any, ...],
        *,
        lines: int = 1,
        shared_bytes: int = 0,
        kept: tuple[int, ...] = (),
        orphaned: Callable[[], None] = lambda: None,
    ) -> None:
        links, far_ends = zip(*(Pipe() for _ in range(lines)), strict=True)
        with ExitStack() as stack:
            pairs = [
                (stack.enter_context(end).fileno(), stack.enter_context(shared_file(0)).fileno())
                for end in far_ends
            ]
            for _, memory in pairs:
                with suppress(OSError):  # a limit on the size of files
                    os.ftruncate(memory, shared_bytes)
            self._lines = [_Line(link, pair[1]) for link, pair in zip(links, pairs, strict=True)]
            self._child = subprocess.Popen(
                python_command(f"from {__name__} import serve; serve({pairs})"),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[*kept, *itertools.chain(*pairs)],
                env=os.environ | dict.fromkeys(BLAS_THREADS, "1"),
                start_new_session=True,
            )
        self._what, self._gone, self._settled = what, threading.Event(), threading.Event()
        threading.Thread(target=self._watch, args=(orphaned,), daemon=True).start()
        try:
            self.call(0, kind, *arguments)
        except BaseException:
            self.close()
            raise

    @property
    def pid(self) -> int:
        return self._child.pid

    def _watch(self, orphaned: Callable[[], None]) -> None:
        status = self._child.wait()
        self._gone.set()
        try:
            if status:
                orphaned()
        finally:
            self._settled.set()

    def submit(self, line: int, method: Any, *arguments: Any) -> None:
        """Start a call. Several may wait for their answers, if they share no memory."""
        with suppress(OSError):  # the lack of an answer says why
            self._lines[line].send((method, arguments))

    def has_answer(self, line: int) -> bool:
        return self._lines[line].link.poll()

    def answer(self, line: int) -> Any:
        """Return the result of the oldest call."""
        try:
            answer, trace, warnings = self._lines[line].receive()
        except (EOFError, OSError):
            self._gone.wait(1)
            status = self._child.returncode
            how = f"ended with status {status}" if status else "was told to end"
            hint = "Memory may have run out." if status == -signal.SIGKILL else "Run again."
            raise ProcessEnded(f"{self._what} {how}. {hint}") from None
        except BaseException:  # its answer would be taken for the next one
            self._lines[line].link.close()
            raise
        for warning in warnings:
            log.warning(warning)
        if trace:
            raise answer from RuntimeError(trace)
        return answer

    def call(self, line: int, method: Any, *arguments: Any) -> Any:
        """Return a method's result. Calls on different lines run at the same time."""
        with self._lines[line].lock:
            try:
                self.submit(line, method, *arguments)
            except BaseException:
                self._lines[line].link.close()
                raise
            return self.answer(line)

    def close(self) -> None:
        """Return when the object is closed, or `orphaned` is done. One Ctrl-C waits for that."""
        try:
            self._child.terminate()
            if not self._gone.wait(CLOSE_S):
                self._child.kill()
            self._settled.wait()
        except BaseException:
            self._settled.wait(CLOSE_S + 5)
            raise


def shared_file(size: int) -> IO[bytes]:
    """Return a nameless file for two processes to map. On Linux it is in memory."""
    in_memory = hasattr(os, "memfd_create")
    file = open(os.memfd_create("shared"), "r+b") if in_memory else tempfile.TemporaryFile()  # noqa: SIM115
    file.truncate(size)
    return file


class _Kept(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._messages: deque[str] = deque(maxlen=100)

    def emit(self, record: logging.LogRecord) -> None:
        self._messages.append(record.getMessage())

    def taken(self) -> list[str]:
        assert self.lock
        with self.lock:
            return [self._messages.popleft() for _ in range(len(self._messages))]


def serve(pairs: list[tuple[int, int]]) -> None:
    """Answer on each line in a thread, until told to end or until the parent has gone."""
    made: list[Any] = []
    kept, (waiting, waking) = _Kept(), os.pipe()
    log.addHandler(kept)
    keep_freed_memory()

    def result(method: Any, arguments: tuple[Any, ...]) -> tuple[Any, str]:
        try:
            if made:
                return getattr(made[0], method)(*arguments), ""
            made.append(method(*arguments))
            gc.freeze()  # so that a collection has next to nothing to look at
            return None, ""
        except Exception as error:
            return error, traceback.format_exc()

    def answer(line: _Line) -> None:
        try:
            with suppress(EOFError, OSError):
                while True:
                    request = line.receive()
                    with line.lock:
                        answered = result(*request)
                    line.send((*answered, kept.taken()))
        finally:
            os.write(waking, b".")

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    os.set_blocking(waking, False)
    signal.set_wakeup_fd(waking)  # it is written to, whichever thread the signal strikes
    signal.pthread_sigmask(signal.SIG_SETMASK, [])  # GNU Radio's threads pass on a blocking mask
    lines = [_Line(Connection(link), memory) for link, memory in pairs]
    for line in lines:
        threading.Thread(target=answer, args=(line,), daemon=True).start()
    os.read(waiting, 1)
    for line in lines:  # so that no call starts something after the close
        line.lock.acquire(timeout=CLOSE_S / 4)
    while made:
        made.pop().close()
    gc.unfreeze()
    gc.collect()  # a driver gives up its claim on a device only when it is freed
    sys.stderr.writelines(f"Warning: {message}\n" for message in kept.taken())
    sys.stderr.flush()
    os._exit(0)
