"""The data link's table of a profile, and the sizes that follow from it."""

import math
from fractions import Fraction
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from gr_afdm.settings import limits
from gr_afdm.settings.tables import Count, Table, lower_case

SLOTS_PER_ANTENNA = 2  # by default: about two thirds of a frame then carry data
TAIL_BITS = 6  # that return the encoder, of constraint length 7, to its zero state
LEAST_PACKET_BYTES = 64  # so that the header and the CRC take about a third at most


def _modulation(value: Any) -> Any:
    return lower_case(value).replace("-", "") if isinstance(value, str) else value


def _rate(value: Any) -> Any:
    return {0.5: "1/2", 0.75: "3/4"}.get(value, value) if isinstance(value, float) else value


class Link(Table):
    """Data slots follow each frame's pilots. Antenna 0 sends them, and they hold one packet."""

    modulation: Annotated[Literal["qpsk", "16qam"], BeforeValidator(_modulation)] = "qpsk"
    code_rate: Annotated[Literal["1/2", "3/4"], BeforeValidator(_rate)] = "1/2"
    data_slots: Count | None = Field(None, ge=1, le=limits.DATA_SLOTS)

    @property
    def bits_per_symbol(self) -> int:
        return 2 if self.modulation == "qpsk" else 4

    def fewest_slots(self, subcarriers: int) -> int:
        """Return how many data slots the smallest packet takes."""
        bits = subcarriers * self.bits_per_symbol * Fraction(self.code_rate)
        return math.ceil((8 * LEAST_PACKET_BYTES + TAIL_BITS) / bits)

    def slots(self, antennas: int, subcarriers: int) -> int:
        usual = SLOTS_PER_ANTENNA * antennas
        return self.data_slots or min(max(usual, self.fewest_slots(subcarriers)), limits.DATA_SLOTS)

    def packet_bytes(self, symbols: int) -> int:
        """Return the size of the packet, with header and CRC, that so many symbols hold."""
        return (int(symbols * self.bits_per_symbol * Fraction(self.code_rate)) - TAIL_BITS) // 8
