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

PIECE_S = 0.02  # the least that is streamed at once
HEAD_START_S = 0.25  # gathered before a stream starts, to ride out the flowgraph's pauses
_NOTHING = Piece([np.zeros(0)])  # lets the scheduler in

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
    """One input per antenna. A USRP streams whatever it is given.

    With `repeat`, the radio repeats the first frame until the flowgraph stops, which no slow block
    can interrupt. A Pluto can do nothing else. Left open, a stream that ends is repeated too, if it
    is one frame or starts with two like ones.
    """

    def __init__(
        self,
        profile: ProfileLike | Station,
        address: str = "",
        scene: SceneLike = None,
        repeat: bool | None = None,
    ) -> None:
        self._station = _station(profile, "tx", address, scene)
        super().__init__(self._station.profile, [1] * self._station.profile.tx.elements, [])
        self._repeat, self._streams = repeat, False
        self._first = np.zeros((self.profile.tx.elements, 0), np.complex64)  # two frames at most
        self._held: list[Array] = []

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        length, station, is_last = self.profile.frame_samples, self._station, ends(tags)
        samples = np.array([port[:, 0] for port in ports])
        self._first = np.hstack([self._first, samples[:, : 2 * length - self._first.shape[1]]])
        self._held.append(samples)
        if self._first.shape[1] < 2 * length and not is_last:
            return
        first, second = self._first[:, :length], self._first[:, length:]
        alike = np.allclose(first[:, : second.shape[1]], second, atol=1e-4)
        is_frame = alike and first.shape[1] == length
        repeats = self._repeat is not False and is_frame
        if self._repeat or not (self._streams or station.can_stream()):
            if not repeats:
                raise AfdmError(
                    "this radio cannot stream, and only repeats one frame."
                    if self._repeat is False
                    else "the radio repeats one frame, but the frames that reach it differ."
                )
        elif self._streams or not (is_last and repeats):
            yield from self._stream(is_last)
            if not is_last:
                return
        if repeats:
            station.transmit(first)
        else:
            station.send(None)
        # The input is not consumed, so earlier blocks rest.
        while not station.closed and (repeats or "rx" in station.addresses):
            station.check()
            time.sleep(0.05)
            yield _NOTHING
        self.finished = True

    def _stream(self, is_last: bool) -> Iterator[Piece]:
        rate_hz = self.profile.waveform.sample_rate_hz
        least = (PIECE_S if self._streams else HEAD_START_S) * rate_hz
        if is_last or sum(samples.shape[1] for samples in self._held) >= least:
            samples, self._held, self._streams = np.hstack(self._held), [], True
            for piece in np.array_split(samples, int(samples.shape[1] / PIECE_S / rate_hz) or 1, 1):
                self._station.send(piece)
                yield _NOTHING
        self.finished = self._station.closed

    def close(self) -> None:
        self._station.close()
