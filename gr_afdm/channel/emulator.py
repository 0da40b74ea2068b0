"""A channel as a stream: what is sent goes in, and what is heard comes out, whole or in bursts."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from gr_afdm.channel.channel import Channel
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.system.background import mapped
from gr_afdm.waveform.frame import pilot_frame

AT_ONCE_BYTES = 4 << 20  # of the chunks that two cores share


def at_once(channel: Channel) -> int:
    return max(AT_ONCE_BYTES // (8 * channel.chunk * channel.channels), 1)


class Emulator:
    """A channel as a stream: `push` what is sent, and `finish` at the end."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self._held = np.zeros((channel.profile.tx.elements, 0), np.complex64)
        self._sent = 0
        self._index = 0

    def _source(self, first: int, count: int) -> Array:
        span = np.zeros((len(self._held), count), np.complex64)
        oldest = self._sent - self._held.shape[1]
        start, end = max(first, oldest), min(first + count, self._sent)
        if start < end:
            span[:, start - first : end - first] = self._held[:, start - oldest : end - oldest]
        return span

    def push(self, sent: Array) -> Iterator[Array]:
        """Take samples [antenna, sample], and yield the chunks [sample, channel] they complete."""
        wanted = max(self._sent - self.channel.span(self._index)[0], 0)
        kept = self._held[:, max(self._held.shape[1] - wanted, 0) :]
        self._held = np.concatenate([kept, sent], axis=1)
        self._sent += sent.shape[1]
        while ready := [
            index
            for index in range(self._index, self._index + at_once(self.channel))
            if sum(self.channel.span(index)) <= self._sent
        ]:
            for heard in mapped(lambda index: self.channel.render(index, self._source), ready):
                self._index += 1
                yield heard

    def finish(self) -> Iterator[Array]:
        """Yield the last samples, which were waiting for input that will not come."""
        total = self.channel.received_count(self._sent)
        while (left := total - self._index * self.channel.chunk) > 0:
            self._index += 1
            yield self.channel.render(self._index - 1, self._source, left)


class BurstEmulator:
    """As `Emulator`, but what is pushed are bursts, back to back, and only bursts are heard.

    The transmitter repeats each burst until the next is due, so a receiver may start anywhere.
    """

    def __init__(self, channel: Channel) -> None:
        assert channel.profile.period_samples
        self.channel, profile = channel, channel.profile
        self._burst, self._period = profile.burst_samples, channel.profile.period_samples
        self._held = np.zeros((profile.tx.elements, 0), np.complex64)
        self._heard = 0  # bursts

    def _next(self) -> Iterator[Array | Gap]:
        channel, sent = self.channel, self._held[:, : self._burst]
        first, self._held = self._heard * self._period, self._held[:, self._burst :]

        def source(start: int, count: int) -> Array:
            index = np.arange(start, start + count)
            return sent.take((index - first) % sent.shape[1], axis=1) * (index >= 0)

        if self._heard:
            yield Gap(self._period - self._burst, planned=True)
        self._heard, end = self._heard + 1, first + sent.shape[1]
        for index in range(first // channel.chunk, -(-end // channel.chunk)):
            at = index * channel.chunk
            yield channel.render(index, source, end - at, max(first - at, 0))

    def push(self, sent: Array) -> Iterator[Array | Gap]:
        self._held = np.concatenate([self._held, sent], axis=1)
        while self._held.shape[1] > self._burst:
            yield from self._next()

    def finish(self) -> Iterator[Array | Gap]:
        if self._held.size:
            yield from self._next()


def emulator_of(channel: Channel) -> Emulator | BurstEmulator:
    return (BurstEmulator if channel.profile.period_samples else Emulator)(channel)


def frames_to_send(profile: Profile, scene: Scene, reports: int) -> int:
    """Return how many frames give `reports` intervals, allowing for a late start and lock."""
    if profile.period_samples:
        return reports * profile.burst_samples // profile.frame_samples
    late = math.ceil(max(scene.faults.start_sample, 0) / profile.frame_samples)
    spare = 3 if profile.free_running else bool(profile.radio or scene.faults.latency_s)
    return reports * profile.frames + late + min(spare, max(profile.frames - 1, 1))


def emulate(
    profile: Profile, scene: Scene, frames: int, stop: int | None = None
) -> Iterator[Array | Gap]:
    """Yield the samples [sample, channel] that are heard while `frames` pilot frames are sent."""
    return heard_of(profile, scene, itertools.repeat(pilot_frame(profile), frames), stop)


def heard_of(
    profile: Profile, scene: Scene, sent: Iterable[Array], stop: int | None = None
) -> Iterator[Array | Gap]:
    """Yield the samples [sample, channel] that are heard of pieces [antenna, sample]."""
    yield from heard_through(Channel(profile, scene, stop), sent)


def heard_through(channel: Channel, sent: Iterable[Array]) -> Iterator[Array | Gap]:
    emulator, held, count = emulator_of(channel), [], 0
    for piece in sent:
        held.append(piece)
        if (count := count + piece.shape[1]) >= at_once(channel) * channel.chunk:
            yield from emulator.push(np.concatenate(held, axis=1))
            held, count = [], 0
    if held:
        yield from emulator.push(np.concatenate(held, axis=1))
    yield from emulator.finish()
