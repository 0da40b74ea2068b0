"""What a driver must offer, and what the drivers share."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.frame import DATA_PEAK, pilot_frame

DRIVERS = {"usrp": "gr_afdm.radio.usrp.driver:Usrp", "pluto": "gr_afdm.radio.pluto:Pluto"}
LOOPED_FRAMES = 4  # a Pluto's buffer holds a multiple of so many, which keeps its DMA's alignment
SETTLE_S = 0.1  # for an AD936x's DC and I/Q loops. A generous choice, not measured
PEAK = 0.7  # of full scale; the rest is room for the radio's own filters


class Radio(Protocol):
    """One device. `Radio(profile, address, ends)` connects, sets up and reads back, silently.

    `ends` holds "tx", "rx" or both. Samples have a full scale of 1.
    """

    counts: Counter[str]  # of "overflows", "underflows" and "late"

    def transmit(self, frame: Array) -> None:
        """Start sending [antenna, sample], one frame or several, over and over, and return."""

    def check(self) -> None:
        """Raise whatever has stopped the transmitter."""

    def receive(self) -> Iterator[Array | Gap]:
        """Yield samples [sample, channel] until the iterator is closed."""

    def close(self) -> None:
        """Stop the transmitter first, then release the device. It must not raise."""


@runtime_checkable
class Streaming(Protocol):
    """What a radio offers as well if it can send any samples."""

    def send(self, samples: Array) -> bool:
        """Queue a copy of [antenna, sample]. Return False if there was no room for a moment."""

    def finish(self) -> bool:
        """Fall silent after what is queued. Return whether that has been on the air."""


def drive(profile: Profile) -> float:
    """Return the factor that brings the peak of the pilot, or of any data, to `PEAK`."""
    return PEAK / max(float(np.abs(pilot_frame(profile)).max()), DATA_PEAK * bool(profile.link))


def pause_until(moment_s: float) -> Iterator[Gap]:
    """Wait for a time of the monotonic clock. The empty gaps let a reader stop meanwhile."""
    while (left_s := moment_s - time.monotonic()) > 0:
        time.sleep(min(left_s, 0.05))
        yield Gap(0, planned=True)


def confirm(what: str, wanted: float | str, got: float | str, within: float = 0.0) -> None:
    """Refuse a setting that the device did not take. Most clip one without a word."""
    if isinstance(wanted, str) or isinstance(got, str):
        taken, told = wanted == got, f"{got}, not {wanted}"
    else:
        taken, told = abs(got - wanted) <= within, f"{got:.10g}, not {wanted:.10g}"
    if not taken:
        raise AfdmError(
            f"the radio set {what} to {told}. Nothing was sent. Check the profile's [radio] tables "
            "against this device."
        )


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")
