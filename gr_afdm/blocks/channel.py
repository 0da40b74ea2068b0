"""The channel emulator as a block."""

import os
from collections.abc import Iterator

import numpy as np

from gr_afdm.blocks.base import Block, Piece, ProfileLike, Tag, ended, ends
from gr_afdm.blocks.streams import Tagger
from gr_afdm.channel.channel import Channel
from gr_afdm.channel.emulator import emulator_of
from gr_afdm.dsp.arrays import Array
from gr_afdm.settings.profile import load_profile
from gr_afdm.settings.scene import Scene, load_scene


class ChannelEmulator(Block):
    """One stream per transmit antenna to vectors of one sample per receive channel.

    A fractional delay needs samples from the future, so the last frames come out only if the
    input's last item is tagged `afdm_end`, as that of a finite `PilotSource` is. With the
    profile's `report_every_s` the input is bursts back to back, and `rx_time` tags space them out.
    """

    borrows = False

    def __init__(self, profile: ProfileLike, scene: str | os.PathLike[str] | Scene) -> None:
        profile = load_profile(profile).at_one_stop()
        self._channel = Channel(profile, load_scene(scene))
        super().__init__(profile, [1] * profile.tx.elements, [profile.rx.channels])
        self._emulator = emulator_of(self._channel)
        self._tagger = Tagger(profile.waveform.sample_rate_hz)
        self._begun = np.zeros((0, profile.tx.elements), np.complex64)  # of a frame

    def set_snr_db(self, snr_db: float | None) -> None:
        """Change the SNR while running. None is the scene's own."""
        scene = self._channel.scene
        self._channel.snr_db = (scene if snr_db is None else scene.changed(snr_db=snr_db)).snr_db

    def resume(self, is_broken: bool) -> None:
        if is_broken:  # the transmitter goes on from the start of a frame
            self._begun = self._begun[:0]

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        sent = np.vstack([self._begun, np.hstack(ports)])
        whole = len(sent) - (0 if ends(tags) else len(sent) % self.profile.frame_samples)
        self._begun = sent[whole:]
        yield from self._tagger(self._emulator.push(sent[:whole].T))
        if ends(tags):
            yield from ended(self._tagger(self._emulator.finish()))
