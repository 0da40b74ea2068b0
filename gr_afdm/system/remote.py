"""An object in a process of its own. Arrays travel through shared memory."""

import gc
import logging
import mmap
import os
import pickle
import signal
import sys
import tempfile
import threading
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any

from gr_afdm.errors import AfdmError, log
from gr_afdm.system.children import started
from gr_afdm.system.tuning import keep_freed_memory

SHARED_BYTES = 32 << 20  # for each line. What does not fit goes through the socket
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
            if (end := ends[-1] + buffer.raw().nbytes) > len(self._memory):
                return True
            self._memory[ends[-1] : end] = buffer.raw()
            ends.append(end)
            return False

        self.link.send((pickle.dumps(message, 5, buffer_callback=in_band), ends))

    def receive(self) -> Any:
        data, ends = self.link.recv()
        return pickle.loads(data, buffers=map(self._memory.__getitem__, map(slice, ends, ends[1:])))


class Remote:
    """Makes `kind(*arguments)` elsewhere. Its warnings and exceptions come out here.

    The object is closed when this one is, and when either process is told to end or this one dies.
    If that one dies with it open, `orphaned` is called. `what` names the process in an error.
    """

    def __init__(
        self,
        what: str,
        kind: Callable[..., Any],
        arguments: tuple[Any, ...],
        lines: int = 1,
        orphaned: Callable[[], None] = lambda: None,
    ) -> None:
        links, far_ends = zip(*(Pipe() for _ in range(lines)), strict=True)
        memories = [_shared_memory() for _ in range(lines)]
        pairs = [(end.fileno(), memory) for end, memory in zip(far_ends, memories, strict=True)]
        self._what, self._lines = what, list(map(_Line, links, memories))
        self._child = started(
            f"from {__name__} import serve; serve({pairs})",
            [descriptor for pair in pairs for descriptor in pair],
        )
        for end, memory in zip(far_ends, memories, strict=True):
            end.close()
            os.close(memory)
        self._gone, self._settled = threading.Event(), threading.Event()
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

    def call(self, line: int, method: Any, *arguments: Any) -> Any:
        """Return a method's result. Calls on different lines run at the same time."""
        chosen = self._lines[line]
        with chosen.lock:
            try:
                chosen.send((method, arguments))
                answer, trace, warnings = chosen.receive()
            except (EOFError, OSError):
                self._gone.wait(1)
                status = self._child.returncode
                how = f"ended with status {status}" if status else "was told to end"
                raise AfdmError(f"{self._what} {how}. Run again.") from None
            except BaseException:  # its answer would be taken for the next one
                chosen.link.close()
                raise
        for warning in warnings:
            log.warning(warning)
        if trace:
            raise answer from RuntimeError(trace)
        return answer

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


def _shared_memory() -> int:
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("line")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    with suppress(OSError):  # a limit on the size of files
        os.ftruncate(descriptor, SHARED_BYTES)
    return descriptor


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
