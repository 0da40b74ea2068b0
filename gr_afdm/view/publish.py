"""Reports over the network: one JSON object a message, on a ZeroMQ PUB socket."""

import re

import zmq

from gr_afdm.errors import AfdmError
from gr_afdm.report import Report
from gr_afdm.view.formats import Formatter

QUEUED = 1000  # reports that wait for a slow subscriber. It loses the later ones
LINGER_MS = 500  # for the last reports to leave


class Publisher:
    """Binds at once. Sending never waits."""

    def __init__(self, address: str, formatter: Formatter | None = None) -> None:
        named = re.fullmatch(r"tcp://[^/\s]+:(\d+)|ipc://.+", address)
        if not named or not 0 < int(named[1] or 1) < 65536:
            raise AfdmError(f"cannot publish on {address!r}. Write it as tcp://127.0.0.1:5555.")
        self._formatter, self._context = formatter or Formatter("jsonl"), zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm, self._socket.linger = QUEUED, LINGER_MS
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise AfdmError(
                f"cannot publish on {address}: {zmq.strerror(error.errno or 0)}. Give a free port "
                "on one of this computer's IP addresses, such as 127.0.0.1."
            ) from None

    def send(self, report: Report) -> None:
        self._socket.send_string(self._formatter(report).rstrip())

    def close(self) -> None:
        self._socket.close()
        self._context.term()
