"""UHD's Python module, and a device's clock through it."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

from gr_afdm.errors import AfdmError
from gr_afdm.radio.host import release_of, uhd_version
from gr_afdm.radio.interface import first_line

os.environ.setdefault("UHD_LOG_FASTPATH_DISABLE", "1")  # we count its O, U and L instead
os.environ.setdefault("UHD_LOG_CONSOLE_LEVEL", "warning")
try:
    import uhd
except ImportError as error:
    raise AfdmError(
        f"USRPs need UHD's Python module, which does not import ({first_line(error)}). Use "
        "scripts/run, or `apt install python3-uhd` and an environment with --system-site-packages."
    ) from None

Code, Event = uhd.types.RXMetadataErrorCode, uhd.types.TXMetadataEventCode

# The times in this package are generous choices. None was measured on a real device.
AHEAD_S = 0.2  # how far ahead timed commands are placed
PIECE_S = 0.02  # sent or received per call. UHD lets go of Python's lock meanwhile
SILENT_S = 3.0  # without samples, after which the link counts as lost


class Binding(NamedTuple):
    """What only a real device can make or fill. The stand-in brings its own.

    A `device` and a `graph` with the same arguments share one session from `host.ONE_SESSION` on.
    """

    release: tuple[int, ...] = release_of(uhd_version(uhd))
    device: Callable[[str], Any] = uhd.usrp.MultiUSRP
    graph: Callable[[str], Any] = uhd.rfnoc.RfnocGraph
    replay: Callable[[Any], Any] = uhd.rfnoc.ReplayBlockControl
    rx_metadata: Callable[[], Any] = uhd.types.RXMetadata
    async_metadata: Callable[[], Any] = uhd.types.TXAsyncMetadata


class Clock(NamedTuple):
    """A device's time, counted in samples. `keeper` is whatever has its `get_time_now`."""

    keeper: Any
    rate_hz: float
    frame: int  # in samples. Frames are sent and heard at multiples of it

    def now(self) -> int:
        return int(self.keeper.get_time_now().to_ticks(self.rate_hz))

    def soon(self, ahead_s: float = AHEAD_S) -> int:
        return self.now() + round(ahead_s * self.rate_hz)

    def next_frame(self, earliest: int = 0, ahead_s: float = AHEAD_S) -> int:
        """Return the first start of a frame that a command can still reach."""
        return -(-max(self.soon(ahead_s), earliest) // self.frame) * self.frame

    def spec(self, sample: int) -> Any:
        return uhd.types.TimeSpec.from_ticks(sample, self.rate_hz)

    def start_at(self, sample: int) -> Any:
        """Return the command that starts an endless stream on all channels at once."""
        command = uhd.types.StreamCMD(uhd.types.StreamMode.start_cont)
        command.stream_now, command.time_spec = False, self.spec(sample)
        return command
