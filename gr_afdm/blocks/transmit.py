"""The transmitter: pilot, modulator, prefix, antenna switch."""

import itertools
from collections.abc import Iterator

import numpy as np

from gr_afdm.blocks.base import Block, Piece, ProfileLike, Tag, ends, last_of
from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, log
from gr_afdm.settings.profile import load_profile
from gr_afdm.waveform.daft import modulate
from gr_afdm.waveform.frame import switch
from gr_afdm.waveform.pilot import zadoff_chu
from gr_afdm.waveform.prefix import add_prefix

FRAMES_AT_ONCE = 64


class PilotSource(Block):
    """The Zadoff-Chu pilot, one vector of M per slot: `frames` frames, or without end if 0."""

    def __init__(self, profile: ProfileLike, frames: int = 0) -> None:
        if frames < 0:
            raise AfdmError(f"a pilot source cannot send {frames} frames. Give 0 for no end.")
        profile = load_profile(profile)
        super().__init__(profile, [], [profile.waveform.subcarriers])
        self._frames = frames

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        wave, antennas = self.profile.waveform, self.profile.tx.elements
        pilot = zadoff_chu(wave.subcarriers, wave.pilot_root).astype(np.complex64)
        for sent in itertools.count(0, FRAMES_AT_ONCE):
            last = 0 < self._frames <= sent + FRAMES_AT_ONCE
            slots = antennas * (self._frames - sent if last else FRAMES_AT_ONCE)
            yield Piece([np.tile(pilot, (slots, 1))], last_of(slots) if last else ())
            if last:
                return


class Modulator(Block):
    """Any DAFT-domain symbols to time samples, vectors of M."""

    def __init__(self, profile: ProfileLike) -> None:
        profile = load_profile(profile)
        super().__init__(profile, [profile.waveform.subcarriers], [profile.waveform.subcarriers])

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        wave = self.profile.waveform
        yield Piece([modulate(ports[0], wave.c1, wave.c2)], tuple(tags))


class PrefixAdder(Block):
    """Vectors of M time samples to oversampled, tapered slots with a chirp-periodic prefix."""

    def __init__(self, profile: ProfileLike) -> None:
        profile = load_profile(profile)
        super().__init__(profile, [profile.waveform.subcarriers], [profile.waveform.slot_samples])

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        symbols, wave = ports[0], self.profile.waveform
        if (symbols == symbols[0]).all():  # a pilot needs shaping only once
            slots = np.tile(add_prefix(symbols[0], wave), (len(symbols), 1))
        else:
            slots = add_prefix(symbols, wave)
        yield Piece([slots], tuple(tags))


class AntennaSwitch(Block):
    """Slots to one stream per antenna, in turn. It adds the marker that `direct_path` needs."""

    def __init__(self, profile: ProfileLike) -> None:
        profile = load_profile(profile)
        super().__init__(profile, [profile.waveform.slot_samples], [1] * profile.tx.elements)
        self._held = np.zeros((0, profile.waveform.slot_samples), np.complex64)

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        slots, antennas = np.concatenate([self._held, ports[0]]), self.profile.tx.elements
        whole = len(slots) - len(slots) % antennas
        self._held = slots[whole:]
        step = antennas * max(FRAMES_AT_ONCE // antennas, 1)
        for first in range(0, whole, step):
            streams = switch(slots[first : min(first + step, whole)], self.profile)
            last = ends(tags) and first + step >= whole
            yield Piece(list(streams), last_of(streams.shape[1]) if last else ())
        if ends(tags) and len(self._held):
            log.warning(f"the last {len(self._held)} slots make no whole frame and were not sent.")
