"""The sizes of the blocks' ports, which Companion and stock blocks need to know."""

from typing import NamedTuple

from gr_afdm.blocks.base import ProfileLike
from gr_afdm.blocks.receive import tensor_length
from gr_afdm.settings.profile import load_profile


class Sizes(NamedTuple):
    symbol: int  # M
    slot: int  # samples
    antennas: int  # streams from the antenna switch
    channels: int  # of a received vector
    tensor: int
    sync: str


def sizes(profile: ProfileLike) -> Sizes:
    """Return a profile's vector lengths and port counts."""
    loaded = load_profile(profile)
    return Sizes(
        loaded.waveform.subcarriers,
        loaded.waveform.slot_samples,
        loaded.tx.elements,
        loaded.rx.channels,
        tensor_length(loaded.at_one_stop()),
        loaded.processing.sync,
    )
