"""Gathering the slots that the data link needs, a batch of frames at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, cis, delay_ramp
from gr_afdm.settings.profile import Profile

# A batch shares one fit of the channel. Eight frames give it a ninth of a decibel on three paths;
# the upper limits are of delay and of memory.
FEWEST_FRAMES, MOST_FRAMES, MOST_BYTES = 8, 64, 64 << 20
GUARD_BINS = 8  # each side of the band: the largest Doppler that a profile allows


def spectrum_width(profile: Profile) -> int:
    """Return how many bins are kept of each slot."""
    wave = profile.waveform
    return min(wave.subcarriers + 2 * GUARD_BINS, wave.subcarriers * wave.oversampling)


class Batch(NamedTuple):
    """Unbroken frames. A slot is aligned by its frame's ramp, its own, and its phase."""

    spectra: Array  # [frame, slot, channel, bin]: the pilots, then the data. It is on loan
    by_frame: Array  # [frame, bin]
    by_slot: Array  # [slot, bin]
    phases: Array  # [frame, slot]

    @classmethod
    def of_aligned(cls, spectra: Array) -> "Batch":
        frames, slots, _, width = spectra.shape
        shapes = (frames, width), (slots, width), (frames, slots)
        return cls(spectra, *(np.ones(shape, np.complex64) for shape in shapes))

    def of_slots(self, some: slice) -> "Batch":
        return Batch(self.spectra[:, some], self.by_frame, self.by_slot[some], self.phases[:, some])

    def aligned(self, frames: list[int] | slice = slice(None)) -> Array:
        ramps = self.by_frame[frames, None] * self.by_slot * self.phases[frames, :, None]
        return np.asarray(self.spectra[frames] * ramps[:, :, None])


class LinkSlots:
    """Takes windows as a receiver cuts them, and gives each batch to `take`."""

    def __init__(self, profile: Profile, take: Callable[[Batch], None]) -> None:
        self._wave, self._take = profile.waveform, take
        slots = profile.tx.elements + profile.data_slots
        shape = slots, profile.rx.channels, spectrum_width(profile)
        self.frames = int(np.clip(MOST_BYTES // (8 * np.prod(shape)), 1, MOST_FRAMES))
        self._spectra = np.empty((2 * self.frames, *shape), np.complex64)
        self.held = 0

    def room(self, frames: int) -> Array:
        """Lend the spectra [frame, slot, channel, bin] of so many more frames, to be filled."""
        self.held += frames
        return self._spectra[self.held - frames : self.held]

    def is_due(self, interval_ends: bool) -> bool:
        return self.held >= (min(FEWEST_FRAMES, self.frames) if interval_ends else self.frames)

    def hand_over(
        self, by_frame: Array | float = 0, by_slot: Array | float = 0, cycles: Array | float = 0
    ) -> None:
        """Pass on what is held, with the delays in samples and the phases that align it."""
        spectra, self.held = self._spectra[: self.held], 0
        frames, slots, _, width = spectra.shape
        scale = width / (self._wave.subcarriers * self._wave.oversampling)
        if frames:
            phases = cis(2 * np.pi * np.broadcast_to(cycles, (frames, slots)))
            ramps = (
                delay_ramp(np.broadcast_to(delays, count) * scale, width)
                for delays, count in ((by_frame, frames), (by_slot, slots))
            )
            self._take(Batch(spectra, next(ramps), next(ramps), phases.astype(np.complex64)))
