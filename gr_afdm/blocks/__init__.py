"""GNU Radio blocks: thin wrappers that adapt the NumPy steps to the scheduler.

Each takes a profile, as a `Profile`, a file or a shipped name. Start a flowgraph with `run`.
"""

import os

from gr_afdm.errors import AfdmError

os.environ.setdefault("GR_CONF_LOG_LOG_FILE", "stderr")  # its default would mix with the results
os.environ.setdefault("GR_CONF_LOG_LOG_LEVEL", "error")
try:
    import gnuradio.gr  # noqa: F401
except ImportError as error:
    raise AfdmError(
        f"this needs GNU Radio, which does not import here ({str(error).strip().splitlines()[0]}). "
        "Use scripts/run from a clone, or `apt install gnuradio` and a virtual environment made by "
        "`/usr/bin/python3 -m venv --system-site-packages`."
    ) from None

from gr_afdm.blocks.calibrate import Calibrator
from gr_afdm.blocks.channel import ChannelEmulator
from gr_afdm.blocks.packets import PacketEncoder
from gr_afdm.blocks.ports import sizes
from gr_afdm.blocks.radio import RadioSink, RadioSource
from gr_afdm.blocks.receive import Demodulator, PrefixRemover, Synchroniser, TensorBuffer
from gr_afdm.blocks.running import run
from gr_afdm.blocks.sense import Estimator, ReportSink, Tracker
from gr_afdm.blocks.streams import RecordingSource
from gr_afdm.blocks.transmit import AntennaSwitch, Modulator, PilotSource, PrefixAdder
from gr_afdm.blocks.view import LiveView

__all__ = [
    "AntennaSwitch",
    "Calibrator",
    "ChannelEmulator",
    "Demodulator",
    "Estimator",
    "LiveView",
    "Modulator",
    "PacketEncoder",
    "PilotSource",
    "PrefixAdder",
    "PrefixRemover",
    "RadioSink",
    "RadioSource",
    "RecordingSource",
    "ReportSink",
    "Synchroniser",
    "TensorBuffer",
    "Tracker",
    "run",
    "sizes",
]
