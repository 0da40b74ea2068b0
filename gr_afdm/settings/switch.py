"""An RF switch on a USRP's GPIO, which gives one transmit channel to each antenna in turn."""

import math
from typing import Annotated

from pydantic import Field, model_validator

from gr_afdm.settings.sections import Waveform
from gr_afdm.settings.tables import Count, Real, Table

# The commands in the queue must last through a pause of the host. Linux lets a thread wait for
# 20 ms or so on busy cores: benchmarks/paced.py.
LEAST_QUEUED_S = 0.03
SPARE_COMMANDS = 5  # of the queue, which also starts and stops the receiver
# The samples pass the interpolation filters and the DAC after their time stamp, and the pins do
# not. This is an allowance, not measured on a real device.
TX_DELAY_S = 5e-6


class Switch(Table):
    """Bit n of an antenna's code goes to `pins[n]` of the GPIO `bank`."""

    bank: str
    pins: tuple[Annotated[Count, Field(ge=0)], ...] = Field(min_length=1, max_length=32)
    codes: tuple[Annotated[Count, Field(ge=0)], ...] = Field(min_length=2)
    settle_s: Real = Field(ge=0, le=1)

    @model_validator(mode="after")
    def _distinct(self) -> "Switch":
        for name, values in (("pins", self.pins), ("codes", self.codes)):
            if len(set(values)) < len(values):
                raise ValueError(f"has the same number twice in {name}")
        if max(self.codes) >> len(self.pins):
            raise ValueError(f"has the code {max(self.codes)}, too large for {len(self.pins)} pins")
        return self

    @property
    def mask(self) -> int:
        return sum(1 << pin for pin in self.pins)

    @property
    def outputs(self) -> list[int]:
        """The bank's value for each antenna."""
        return [
            sum((code >> bit & 1) << pin for bit, pin in enumerate(self.pins))
            for code in self.codes
        ]

    def frames_queued(self, queue: int) -> int:
        """Return how many frames' commands fit in a queue of that depth."""
        return max(queue - SPARE_COMMANDS, 0) // len(self.codes)

    def check(self, wave: Waveform, antennas: int, device: str, queue: int) -> None:
        """Raise a ValueError if the switch cannot keep to the frame."""
        if len(self.codes) != antennas:
            raise ValueError(
                f"radio.switch.codes has {len(self.codes)} codes, but tx.elements is {antennas}"
            )
        used = wave.prefix + wave.subcarriers
        settled = used + math.ceil((self.settle_s + TX_DELAY_S) * wave.bandwidth_hz)
        if wave.slot < settled:
            raise ValueError(
                f"the slots leave {(wave.slot - used) / wave.bandwidth_hz:.3g} s between symbols, "
                f"too little for radio.switch.settle_s. Raise waveform.slot to {settled} or more"
            )
        if (frames := self.frames_queued(queue)) < 3:  # the one on the air, and two to catch up
            raise ValueError(
                f"the {device} queues {queue} timed commands, too few to switch {antennas} antennas"
            )
        slots = frames * (antennas + 1)
        if wave.slot < (least := math.ceil(LEAST_QUEUED_S * wave.bandwidth_hz / slots)):
            needed = math.ceil(LEAST_QUEUED_S / wave.slot_s * antennas / (antennas + 1))
            raise ValueError(
                f"the switch would overfill the {device}'s command queue: {1e3 * LEAST_QUEUED_S:g} "
                f"ms take {needed} commands, and {frames * antennas} fit. Raise waveform.slot to "
                f"{least} or more, and waveform.subcarriers with it"
            )
