"""The transmitter: pilot, modulator, prefix, antenna switch."""

import itertools
from collections.abc import Iterator

import numpy as np

from gr_afdm.blocks.base import Block, Piece, ProfileLike, Tag, ends, last_of
from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, log
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.waveform import pilot as pilots
from gr_afdm.waveform.daft import modulate
from gr_afdm.waveform.frame import idle_symbols, switch
from gr_afdm.waveform.prefix import add_cyclic_prefix, add_prefix

FRAMES_AT_ONCE = 64
LINK_BUFFER_BYTES = 2 << 20  # a PDU waits behind all that the transmitter's buffers hold


class Sending(Block):
    """A block of the transmitter. After a break, all of them go on from the start of a frame."""

    borrows = False

    def __init__(self, profile: Profile, inputs: list[int], outputs: list[int]) -> None:
        if profile.link:
            self.buffer_bytes = LINK_BUFFER_BYTES
        super().__init__(profile, inputs, outputs)

    def resume(self, is_broken: bool) -> None:
        if is_broken:
            self.drop_job()


class PilotSource(Sending):
    """The Zadoff-Chu pilot, one vector of M per slot: `frames` frames, or without end if 0.

    With `[link]`, idle data slots follow the pilots of each frame.
    """

    def __init__(self, profile: ProfileLike, frames: int = 0) -> None:
        if frames < 0:
            raise AfdmError(f"a pilot source cannot send {frames} frames. Give 0 for no end.")
        profile = load_profile(profile)
        super().__init__(profile, [], [profile.waveform.subcarriers])
        self._frames = frames

    def resume(self, is_broken: bool) -> None:
        if is_broken:
            self._sent -= self._sent % (self.profile.tx.elements + self.profile.data_slots)

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        wave, antennas = self.profile.waveform, self.profile.tx.elements
        pilot = pilots.pilot(wave).astype(np.complex64)
        frame = np.vstack([np.tile(pilot, (antennas, 1)), idle_symbols(self.profile)])
        for sent in itertools.count(0, FRAMES_AT_ONCE):
            last = 0 < self._frames <= sent + FRAMES_AT_ONCE
            slots = np.tile(frame, (self._frames - sent if last else FRAMES_AT_ONCE, 1))
            yield Piece([slots], last_of(len(slots)) if last else ())
            if last:
                return


class Modulator(Sending):
    """Any DAFT-domain symbols to time samples, vectors of M."""

    def __init__(self, profile: ProfileLike) -> None:
        profile = load_profile(profile)
        super().__init__(profile, [profile.waveform.subcarriers], [profile.waveform.subcarriers])

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        wave = self.profile.waveform
        yield Piece([modulate(ports[0], wave.c1, wave.c2)], tuple(tags))


class PrefixAdder(Sending):
    """Vectors of M time samples to oversampled, tapered slots with a chirp-periodic prefix."""

    def __init__(self, profile: ProfileLike) -> None:
        profile = load_profile(profile)
        super().__init__(profile, [profile.waveform.subcarriers], [profile.waveform.slot_samples])

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        symbols, wave = ports[0], self.profile.waveform
        if self.profile.link:
            slots = add_cyclic_prefix(symbols, wave)
        elif (symbols == symbols[0]).all():  # a pilot needs shaping only once
            slots = np.tile(add_prefix(symbols[0], wave), (len(symbols), 1))
        else:
            slots = add_prefix(symbols, wave)
        yield Piece([slots], tuple(tags))


class AntennaSwitch(Sending):
    """Slots to one stream per antenna, in turn. It adds the marker that `direct_path` needs."""

    def __init__(self, profile: ProfileLike) -> None:
        profile = load_profile(profile)
        super().__init__(profile, [profile.waveform.slot_samples], [1] * profile.tx.elements)
        self._held = np.zeros((0, profile.waveform.slot_samples), np.complex64)

    def drop_job(self) -> None:
        super().drop_job()
        self._held = self._held[:0]

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        slots = np.concatenate([self._held, ports[0]])
        each = self.profile.tx.elements + self.profile.data_slots
        whole = len(slots) - len(slots) % each
        self._held = slots[whole:]
        step = each * max(FRAMES_AT_ONCE // self.profile.tx.elements, 1)
        for first in range(0, whole, step):
            streams = switch(slots[first : min(first + step, whole)], self.profile)
            last = ends(tags) and first + step >= whole
            yield Piece(list(streams), last_of(streams.shape[1]) if last else ())
        if ends(tags) and len(self._held):
            log.warning(f"the last {len(self._held)} slots make no whole frame and were not sent.")
