"""The channel emulator as a block."""

import os
from collections.abc import Iterator

import numpy as np

from gr_afdm.blocks.base import Block, Piece, ProfileLike, Tag, ended, ends
from gr_afdm.channel.emulator import Channel, Emulator
from gr_afdm.dsp.arrays import Array
from gr_afdm.settings.profile import load_profile
from gr_afdm.settings.scene import Scene, load_scene


class ChannelEmulator(Block):
    """One stream per transmit antenna to vectors of one sample per receive channel.

    A fractional delay needs samples from the future, so the last frames come out only if the
    input's last item is tagged `afdm_end`, as that of a finite `PilotSource` is.
    """

    def __init__(self, profile: ProfileLike, scene: str | os.PathLike[str] | Scene) -> None:
        profile = load_profile(profile).at_one_stop()
        self._channel = Channel(profile, load_scene(scene))
        super().__init__(profile, [1] * profile.tx.elements, [profile.rx.channels])
        self._emulator = Emulator(self._channel)

    def set_snr_db(self, snr_db: float | None) -> None:
        """Change the SNR while running. None is the scene's own."""
        scene = self._channel.scene
        self._channel.snr_db = (scene if snr_db is None else scene.changed(snr_db=snr_db)).snr_db

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        for heard in self._emulator.push(np.hstack(ports).T):
            yield Piece([heard])
        if ends(tags):
            yield from ended(Piece([heard]) for heard in self._emulator.finish())
