"""Radios as a source and a sink. With no address, they run on emulated devices."""

import math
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
from gr_afdm.waveform.frame import pilot_frame

PIECE_S = 0.02  # the least that is streamed at once
HEAD_START_S = 0.25  # gathered before a stream starts, to ride out the flowgraph's pauses
REST_S = 0.5  # between two buffers of input that are checked, while the radio repeats a frame
ALIKE = 1e-4  # of unit power: about the last bit of a converter
DIFFERENT = "the radio repeats one frame, but the frames that reach it differ."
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
        self._tagger, self._closed_s = Tagger(self.profile.waveform.sample_rate_hz), 0.0

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        nothing = np.zeros((0, self.profile.rx.channels), np.complex64)

        def stream() -> Iterator[Array | Gap]:
            """Yield what comes. An empty piece lets the scheduler in, even during a long pause."""
            for piece in self._station.poll():
                if isinstance(piece, Gap):
                    yield piece
                yield piece if isinstance(piece, np.ndarray) else nothing

        told = None
        for piece in self._tagger(stream()):
            if len(piece.ports[0]) and (counts := self._station.counts) != told:
                told, tag = counts, Tag(0, COUNTS, pmt.to_pmt(asdict(counts)))
                piece = piece._replace(tags=(*piece.tags, tag))
            yield piece

    def close(self) -> None:
        self._station.close()
        self.drop_job()
        self._closed_s = time.monotonic()

    def resume(self, is_broken: bool) -> None:
        """The radio's new stream begins with a frame, or a burst, as its first did."""
        period = self.profile.period_samples or self.profile.frame_samples
        self._tagger.pause(time.monotonic() - self._closed_s, period)
        self._station.reopen()


def _is_pilot(frame: Array, profile: Profile) -> bool:
    """Return whether each antenna has its pilot, at any gain and phase."""
    pilot = pilot_frame(profile)
    gains = np.sum(frame * pilot.conj(), axis=1) / np.sum(np.abs(pilot) ** 2, axis=1)
    return bool(gains.any()) and np.allclose(frame, gains[:, None] * pilot, atol=ALIKE)


class RadioSink(Block):
    """One input per antenna. The radio streams the samples, or else repeats their first frame.

    Repeating lasts until the flowgraph stops, and no slow block can interrupt it. If `repeat` is
    left open, only the pilot is repeated, or any frame by a radio that cannot stream, and the run
    fails if another frame follows. With `[link]` a radio streams if it can, since data may follow.
    """

    borrows = False

    def __init__(
        self,
        profile: ProfileLike | Station,
        address: str = "",
        scene: SceneLike = None,
        repeat: bool | None = None,
    ) -> None:
        self._station = _station(profile, "tx", address, scene)
        super().__init__(self._station.profile, [1] * self._station.profile.tx.elements, [])
        self._repeat, self._streams, self._is_on = repeat, False, False
        self._frame: Array | None = None  # that is repeated
        self._held: list[Array] = []  # from the start of a frame
        self._least = 2 * self.profile.frame_samples  # to hold before going on

    def _frames_in(self, seconds: float) -> int:
        """Return the samples of the whole frames that last so long."""
        return math.ceil(seconds / self.profile.frame_s) * self.profile.frame_samples

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        self._held.append(np.array([port[self.unconsumed :, 0] for port in ports]))
        if self._frame is None:
            if sum(samples.shape[1] for samples in self._held) < self._least and not ends(tags):
                return
            if self._streams:
                self._least = self._frames_in(PIECE_S)
                yield from self._send(self._whole_frames())
            else:
                self._frame = self._frame_to_repeat(ends(tags))
                self._streams, self._least = self._frame is None, self._frames_in(HEAD_START_S)
        if self._frame is not None:
            yield from self._go_on_repeating(self._frame)
        self.finished = self._station.closed

    def _whole_frames(self) -> Array:
        held = np.hstack(self._held)
        whole = held.shape[1] - held.shape[1] % self.profile.frame_samples
        self._held = [held[:, whole:]]
        return held[:, :whole]

    def _frame_to_repeat(self, is_whole: bool) -> Array | None:
        """Return the first frame, or None if the samples are to be streamed."""
        length, held = self.profile.frame_samples, np.hstack(self._held)
        first, second = held[:, :length], held[:, length : 2 * length]
        is_known = held.shape[1] >= (length if is_whole else 2 * length)
        alike = is_known and np.allclose(first[:, : second.shape[1]], second, atol=ALIKE)
        by_default = self._repeat is None and not self.profile.link
        if alike and (self._repeat or (by_default and _is_pilot(first, self.profile))):
            return first
        if not self._repeat and self._station.can_stream():
            return None
        if self._repeat is False:
            raise AfdmError("this radio cannot stream, and only repeats one frame.")
        if not is_known:
            raise AfdmError("the radio repeats one frame, but needs two to know it. Send more.")
        if not alike:
            raise AfdmError(DIFFERENT)
        return first

    def _check_held(self, frame: Array) -> None:
        """Refuse samples that repeating the frame would leave out."""
        frames, (rest,) = self._whole_frames().reshape(len(frame), -1, frame.shape[1]), self._held
        pairs = (frames, frame[:, None]), (rest, frame[:, : rest.shape[1]])
        if any(np.abs(held - sent).max(initial=0) > ALIKE for held, sent in pairs):
            remedy = "Give repeat=False to stream them."
            if not self._station.can_stream():
                remedy = "It cannot stream; for data, see `run --data`."
            raise AfdmError(f"{DIFFERENT} {remedy}")

    def _go_on_repeating(self, frame: Array) -> Iterator[Piece]:
        """The input is taken slowly, or with `repeat` not at all, so earlier blocks rest."""
        self.unconsumed, until_s = 1, math.inf if self._repeat else time.monotonic() + REST_S
        if not self._repeat:
            self._check_held(frame)
        while not self._station.closed and time.monotonic() < until_s:
            if not self._is_on:
                self._station.transmit(frame)
                self._is_on = True
            self._station.check()
            time.sleep(0.05)
            yield _NOTHING

    def _send(self, samples: Array) -> Iterator[Piece]:
        size = self._frames_in(PIECE_S)
        for first in range(0, samples.shape[1], size):
            self._station.send(samples[:, first : first + size])
            yield _NOTHING

    def resume(self, is_broken: bool) -> None:
        self._station.reopen()
        self._is_on = self.finished = False
        if is_broken:
            self.drop_job()
            self._held, self.unconsumed = [], 0

    def close(self) -> None:
        """If the input has ended, and the graph was not stopped, the rest is sent first."""
        station, has_ended = self._station, self.gateway.detail().done()
        keeps_open = False
        try:
            if has_ended and not (station.closed or self._failure.error):
                if self._held and not self._streams:
                    self._frame_to_repeat(is_whole=False)  # too short for that, so it may refuse
                held, self._held = self._held, []
                for _ in self._send(np.hstack(held)) if held else ():
                    pass
                station.send(None)
                keeps_open = "rx" in station.addresses  # the source closes it
        finally:
            if not keeps_open:
                station.close()
