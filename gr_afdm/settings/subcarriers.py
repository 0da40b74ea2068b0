"""What stands for the waveform when the input is a channel's frequency response."""

from typing import Any

from pydantic import Field

from gr_afdm.settings import limits
from gr_afdm.settings.sections import Waveform
from gr_afdm.settings.tables import Count, Real, lower_case

NO_PILOT = (
    "the profile's [waveform] has only a carrier, which serves a file of channels. Samples need "
    "its other keys too: `gr-afdm profiles --show lab` prints them."
)
LONGEST_PREFIX = 128  # that is searched unasked: a limit of cost


class Subcarriers(Waveform):
    """An OFDM symbol of ones on the `measured` bins, which all antennas send at once.

    What is heard of it is the frequency response. So every stage after the receiver serves a file
    of channels as it serves the pilot. Until a file has been seen, only the carrier is real.
    """

    bandwidth_hz: Real = 20e6
    subcarriers: Count = Field(2 * limits.PREFIX, ge=8)
    c1: Real = 0.0
    c2: Real = 0.0
    prefix: Count = Field(1, ge=1)
    slot: Count = 3 * limits.PREFIX
    measured: tuple[int, ...] = ()  # signed bins
    snapshot_s: Real = 1.0  # from one to the next

    @property
    def slot_s(self) -> float:
        return 0.0

    @property
    def used(self) -> int:
        return len(self.measured)


def waveform_of(table: Any) -> Any:
    """Return a profile's `[waveform]` as `Subcarriers`, if it describes no pilot."""
    keys = set(map(lower_case, table)) if isinstance(table, dict) else set()
    is_grid = "measured" in keys or keys in ({"carrier_hz"}, {"carrier_hz", "prefix"})
    return Subcarriers.model_validate(table) if is_grid else table
