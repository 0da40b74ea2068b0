"""Radios as a source and a sink. With no address, they run on emulated devices."""

import os
import time
from collections.abc import Iterator
from dataclasses import asdict
from weakref import WeakValueDictionary

import numpy as np
import pmt

from gr_afdm.blocks.base import COUNTS, RECEIVER_BUFFER_BYTES, Block, Piece, ProfileLike, Tag, ends
from gr_afdm.blocks.streams import Tagger
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError
from gr_afdm.radio.station import Station
from gr_afdm.settings.devices import End
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.settings.scene import Scene, load_scene

SceneLike = str | os.PathLike[str] | Scene | None
_stations: WeakValueDictionary[tuple[Profile, Scene | None], Station] = WeakValueDictionary()


def _station(profile: ProfileLike | Station, end: End, address: str, scene: SceneLike) -> Station:
    """Return the station of this end. A source and a sink of one profile share theirs."""
    if isinstance(profile, Station):
        return profile
    if not (address or scene):
        raise AfdmError("a radio block needs an address, or a scene for an emulated device.")
    key = load_profile(profile), load_scene(scene) if scene and not address else None
    station = _stations.get(key)
    if station is None or end in station.addresses:
        station = _stations[key] = Station(*key)
    station.addresses[end] = address
    return station


class RadioSource(Block):
    """Vectors of one sample per receive channel, with an `rx_time` tag after each break.

    `address` names the device; while it is empty, `scene` is heard through an emulated one.
    """

    buffer_bytes = RECEIVER_BUFFER_BYTES

    def __init__(
        self, profile: ProfileLike | Station, address: str = "", scene: SceneLike = None
    ) -> None:
        self._station = _station(profile, "rx", address, scene)
        super().__init__(self._station.profile, [], [self._station.profile.rx.channels])

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        nothing = np.zeros((0, self.profile.rx.channels), np.complex64)

        def stream() -> Iterator[Array | Gap]:
            """Yield what comes. An empty piece lets the scheduler in, even during a long pause."""
            for piece in self._station.poll():
                if isinstance(piece, Gap):
                    yield piece
                yield piece if isinstance(piece, np.ndarray) else nothing

        told = None
        for piece in Tagger(self.profile.waveform.sample_rate_hz)(stream()):
            if len(piece.ports[0]) and (counts := self._station.counts) != told:
                told, tag = counts, Tag(0, COUNTS, pmt.to_pmt(asdict(counts)))
                piece = piece._replace(tags=(*piece.tags, tag))
            yield piece

    def close(self) -> None:
        self._station.close()


class RadioSink(Block):
    """One input per antenna. The radio repeats the first frame until the flowgraph stops.

    A Pluto can do nothing else at these rates, and a USRP so never runs dry. A second frame that
    differs from the first is an error.
    """

    def __init__(
        self, profile: ProfileLike | Station, address: str = "", scene: SceneLike = None
    ) -> None:
        self._station = _station(profile, "tx", address, scene)
        super().__init__(self._station.profile, [1] * self._station.profile.tx.elements, [])
        self._held = np.zeros((self.profile.tx.elements, 0), np.complex64)

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        length = self.profile.frame_samples
        self._held = np.hstack([self._held, np.hstack(ports).T])[:, : 2 * length]
        if self._held.shape[1] < (length if ends(tags) else 2 * length):
            return
        first, second = self._held[:, :length], self._held[:, length:]
        if not np.allclose(first[:, : second.shape[1]], second, atol=1e-4):
            raise AfdmError("the radio repeats one frame, but the frames that reach it differ.")
        self._station.transmit(first)
        while not self._station.closed:  # the input is not consumed, so earlier blocks rest
            self._station.check()
            time.sleep(0.05)
            yield Piece([np.zeros(0)])
        self.finished = True

    def close(self) -> None:
        self._station.close()
