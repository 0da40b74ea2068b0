"""The faults of a scene's radios."""

from typing import Annotated

from pydantic import Field

from gr_afdm.settings.paths import Decibels
from gr_afdm.settings.tables import Count, Real, Table

Ppm = Annotated[Real, Field(ge=-200, le=200)]
Samples = Annotated[Count, Field(ge=0, le=10**15)]


class Faults(Table):
    """What real radios add. Sample counts are at the sample rate."""

    clock_ppm: Ppm = 0.0  # the receiver's oscillator runs this much fast
    sample_clock_ppm: Ppm | None = None  # if its converter has an oscillator of its own
    start_sample: Count = Field(0, ge=-(10**9), le=10**9)  # below zero: noise comes first
    latency_s: Real = Field(0.0, ge=0, le=1)  # of the filters and cables, on every channel
    element_gain_db: Real = Field(0.0, ge=0, le=40)  # the three are uniform within ± this
    element_phase_deg: Real = Field(0.0, ge=0, le=180)
    element_delay_s: Real = Field(0.0, ge=0)
    coupling_db: Real | None = Field(None, ge=-200, le=-6)  # between neighbouring antennas
    filter_spread_percent: Real | None = Field(None, ge=0, le=30)  # of each channel's cut-off
    element_seed: Count | None = Field(None, ge=0)  # draws those five; by default the scene's
    phase_noise_hz: Real = Field(0.0, ge=0, le=1e6)  # linewidth between the two oscillators
    dc_offset_db: Decibels | None = None  # relative to a path of 0 dB
    iq_gain_db: Real = Field(0.0, ge=-20, le=20)
    iq_phase_deg: Real = Field(0.0, ge=-45, le=45)
    bits: Count | None = Field(None, ge=1, le=24)
    headroom_db: Decibels = 14.0  # of the converter's full scale over the mean received power
    rail_error_m: Real = Field(0.0, ge=0, le=1)  # each stop along the rail, each end across it
    switch_isolation_db: Real = Field(40.0, ge=0, le=200)  # of a profile's RF switch
    lost: tuple[tuple[Samples, Samples], ...] = ()  # first sample and count of each loss
