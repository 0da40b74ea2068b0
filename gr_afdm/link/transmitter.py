"""From packets to the symbols of data slots, and to whole frames."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.link.coding import Code
from gr_afdm.link.packets import Packet, Packets
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.frame import data_frames, idle_symbols

PIECE_SAMPLES = 1 << 20  # on all antennas, made at once


class Transmitter:
    """Gives each frame the next packet, or leaves it idle if there is none."""

    def __init__(self, profile: Profile) -> None:
        self._profile, self._packets, self._code = profile, Packets(profile), Code(profile)

    def symbols(self, packets: Iterable[Packet], frames: int) -> Array:
        """Return the DAFT-domain symbols [frame, data slot, M] of the next frames."""
        symbols = np.tile(idle_symbols(self._profile), (frames, 1, 1))
        if packed := [self._packets.pack(packet) for packet in islice(packets, frames)]:
            symbols[: len(packed)] = self._code.encode(np.array(packed))
        return symbols

    def frames(self, packets: Iterator[Packet], count: float) -> Iterator[Array]:
        """Yield `count` frames, several at a time, as [antenna, sample]."""
        profile = self._profile
        step = max(PIECE_SAMPLES // (profile.frame_samples * profile.tx.elements), 1)
        while count > 0:
            yield data_frames(profile, self.symbols(packets, int(min(step, count))))
            count -= step
