"""Other users of the band. Each is a far source, and its level is against a path of 0 dB."""

from typing import Annotated

from pydantic import Field, field_validator

from gr_afdm.settings.paths import Decibels
from gr_afdm.settings.sections import Angle
from gr_afdm.settings.tables import Real, Table

Length = Annotated[Real, Field(ge=1e-5, le=1)]


class Bursts(Table):
    """Bursts of noise at random times, as Wi-Fi packets are to this receiver."""

    duty: Real = Field(ge=1e-6, le=1)  # the share of the time that it is on
    level_db: Decibels = 0.0  # while it is on, within the sampled band
    aoa_deg: Angle = 0.0
    bandwidth_hz: Real = Field(16.6e6, ge=1e3, le=1e13)  # 802.11a: 53 × 312.5 kHz
    length_s: tuple[Length, Length] = (1e-4, 2e-3)  # the shortest and the longest

    @field_validator("length_s")
    @classmethod
    def _in_order(cls, lengths: tuple[float, float]) -> tuple[float, float]:
        if lengths[0] > lengths[1]:
            raise ValueError("must give the shortest first")
        return lengths


class Tone(Table):
    """A steady carrier."""

    offset_hz: Real  # from the receiver's carrier
    level_db: Decibels = 0.0
    aoa_deg: Angle = 0.0
