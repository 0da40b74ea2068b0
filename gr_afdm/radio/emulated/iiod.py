"""An iiod server on 127.0.0.1. It speaks libiio 0.x's text protocol to unmodified clients."""

import errno
import socket
import socketserver
import threading
from contextlib import suppress
from typing import Any

from gr_afdm.errors import AfdmError
from gr_afdm.radio.emulated.ad936x import TX_CORE, Ad936x
from gr_afdm.radio.emulated.air import Air


class _Connection(socketserver.StreamRequestHandler):
    """A request is a line; a reply starts with a decimal line, negative for an errno."""

    server: "Server"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        self._core, self._mask, self._channels = "", "", 0
        self.server.sockets.add(self.request)
        try:
            with suppress(ConnectionError, AfdmError):  # the air keeps its error for the station
                for line in self.rfile:
                    command, *words = line.decode(errors="replace").split() or [""]
                    if command == "EXIT":
                        return
                    if command:
                        self._answer(command, words)
        finally:
            self.server.sockets.discard(self.request)
            self._close()

    def _answer(self, command: str, words: list[str]) -> None:
        try:
            reply = getattr(self, f"_do_{command.lower()}")(*words)
        except ConnectionError:
            raise
        except OSError as error:
            reply = b"%d\n" % -(error.errno or errno.EIO)
        except (AttributeError, TypeError, ValueError):
            reply = b"%d\n" % -errno.EINVAL
        self.wfile.write(reply)

    def _close(self) -> None:
        if self._core == TX_CORE:
            self.server.radio.air.repeat(None)
        self._core = ""

    @staticmethod
    def _text(text: str) -> bytes:
        return b"%d\n%s\n" % (len(text.encode()), text.encode())

    def _do_print(self) -> bytes:
        return self._text(self.server.radio.xml())

    def _do_version(self) -> bytes:
        return b"0.25.gr-afdm\n"

    def _do_timeout(self, _milliseconds: str) -> bytes:
        return b"0\n"

    def _do_set(self, _core: str, _what: str, count: str) -> bytes:
        self.server.radio.kernel_buffers = int(count)
        return b"0\n"

    def _do_read(self, *key: str) -> bytes:
        return self._text(self.server.radio.read(key) + "\0")

    def _do_write(self, *words: str) -> bytes:
        value = self.rfile.read(int(words[-1]))
        self.server.radio.write(words[:-1], value.rstrip(b"\0").decode())
        return b"%d\n" % len(value)

    def _do_open(self, core: str, samples: str, mask: str, cyclic: str = "") -> bytes:
        channels = int(mask, 16).bit_count() // 2
        self.server.radio.open(core, int(samples), channels, bool(cyclic))
        self._core, self._mask, self._channels = core, mask, channels
        return b"0\n"

    def _do_close(self, _core: str) -> bytes:
        self._close()
        return b"0\n"

    def _do_readbuf(self, core: str, size: str) -> bytes:
        if core != self._core:
            raise OSError(errno.EBADF, "not open")
        data = self.server.radio.refill(int(size) // (4 * self._channels), self._channels)
        return b"%d\n%s\n%s" % (len(data), self._mask.encode(), data)

    def _do_writebuf(self, core: str, size: str) -> bytes:
        if core != self._core:
            raise OSError(errno.EBADF, "not open")
        self.wfile.write(b"0\n")
        self.server.radio.push(self.rfile.read(int(size)), self._channels)
        return b"%d\n" % int(size)


class Server(socketserver.ThreadingTCPServer):
    """Serves one emulated device on a free port while it is used as a context."""

    daemon_threads = True

    def __init__(self, air: Air, name: str) -> None:
        super().__init__(("127.0.0.1", 0), _Connection)
        self.radio = Ad936x(air, name)
        self.sockets: set[socket.socket] = set()
        self.uri = f"ip:127.0.0.1:{self.server_address[1]}"

    def __enter__(self) -> "Server":
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: Any) -> None:
        self.unplug()

    def unplug(self) -> None:
        """Drop every connection and take no more."""
        self.shutdown()
        self.server_close()
        for connection in list(self.sockets):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
