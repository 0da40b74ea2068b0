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
from gr_afdm.errors import AfdmError, log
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
    """One input per antenna. The radio streams the samples, or else repeats their first frame.

    Repeating lasts until the flowgraph stops, and no slow block can interrupt it. A Pluto can do
    nothing else. If `repeat` is left open, a pilot is repeated: one frame, or two like ones. With
    `[link]` it is not, since data may follow the idle frames.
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
        self._held: list[Array] = []
        self._least = 2 * self.profile.frame_samples  # to hold before going on

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        self._held.append(np.array([port[:, 0] for port in ports]))
        if sum(samples.shape[1] for samples in self._held) < self._least and not ends(tags):
            return
        rate_hz = self.profile.waveform.sample_rate_hz
        if self._streams:
            self._least = round(PIECE_S * rate_hz)
            yield from self._send_held()
        elif (frame := self._frame_to_repeat(ends(tags))) is None:
            self._streams, self._least = True, round(HEAD_START_S * rate_hz)
        else:
            self._station.transmit(frame)
            while not self._station.closed:  # the input is not consumed, so earlier blocks rest
                self._station.check()
                time.sleep(0.05)
                yield _NOTHING
        self.finished = self._station.closed

    def _frame_to_repeat(self, is_whole: bool) -> Array | None:
        """Return the first frame, or None if the samples are to be streamed."""
        length, held = self.profile.frame_samples, np.hstack(self._held)
        first, second = held[:, :length], held[:, length : 2 * length]
        is_known = held.shape[1] >= (length if is_whole else 2 * length)
        alike = is_known and np.allclose(first[:, : second.shape[1]], second, atol=1e-4)
        is_pilot = self._repeat is None and first.any() and not self.profile.link
        if alike and (self._repeat or is_pilot):
            return first
        if not self._repeat and self._station.can_stream():
            return None
        if self._repeat is False:
            raise AfdmError("this radio cannot stream, and only repeats one frame.")
        if not is_known:
            raise AfdmError("the radio repeats one frame, but needs two to know it. Send more.")
        if not alike:
            raise AfdmError("the radio repeats one frame, but the frames that reach it differ.")
        if self.profile.link:
            log.warning(
                "this radio repeats one frame, so later PDUs are not sent. See `run --data`."
            )
        return first

    def _send_held(self) -> Iterator[Piece]:
        samples, self._held = np.hstack(self._held), []
        size = round(PIECE_S * self.profile.waveform.sample_rate_hz)
        for first in range(0, samples.shape[1], size):
            self._station.send(samples[:, first : first + size])
            yield _NOTHING

    def close(self) -> None:
        """If the input has ended, and the graph was not stopped, the rest is sent first."""
        station, has_ended = self._station, self.gateway.detail().done()
        keeps_open = False
        try:
            if has_ended and not (station.closed or self._failure.error):
                if self._held and not self._streams:
                    self._frame_to_repeat(is_whole=False)  # too short for that, so it may refuse
                for _ in self._send_held() if self._held else ():
                    pass
                station.send(None)
                keeps_open = "rx" in station.addresses  # the source closes it
        finally:
            if not keeps_open:
                station.close()
