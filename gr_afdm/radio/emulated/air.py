"""What joins emulated devices: whatever one of them sends, another hears through the channel.

Time counts samples. While a receiver listens it advances as samples are made, at most at real
speed, so an emulated device never overflows unless the scene says so.
"""

import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gr_afdm.channel.channel import Channel
from gr_afdm.channel.impairments import quantise
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError
from gr_afdm.radio.interface import drive, pause_until
from gr_afdm.settings.devices import End
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene, in_open_space
from gr_afdm.settings.sections import DirectPath

QUEUED_S = 0.1  # how far a streaming transmitter may run ahead
KEPT_S = 0.5


@dataclass
class Front:
    """The state of one end's radio."""

    carrier_hz: float
    rate_hz: float
    gains_db: list[float]


class Air:
    def __init__(self, profile: Profile, scene: Scene) -> None:
        self._profile, self._scene, wave = profile, scene, profile.waveform
        self.rate_hz = wave.sample_rate_hz
        self._usual_db: dict[End, float] = {
            end: getattr(profile.radio, end).gain_db if profile.radio else 0.0
            for end in ("tx", "rx")
        }
        self.fronts = {
            end: Front(wave.carrier_hz, self.rate_hz, [db] * profile.channels(end))
            for end, db in self._usual_db.items()
        }
        self._drive = drive(profile)
        self._changed = threading.Condition()
        self._cycle: Array | None = None
        self._sent: deque[tuple[int, Array]] = deque()
        self.sending = self.listening = False
        self.now = self.sent_to = 0
        self._error: AfdmError | None = None
        self.move(0)

    def move(self, stop: int) -> None:
        """Put the profile's subarray at a stop. The scene starts again when next heard."""
        self.channel = Channel(
            self._profile, self._scene, stop if self._profile.rx.subarray else None
        )
        self._origin: int | None = None
        self._chunk: tuple[int, Array] | None = None
        self._losses = deque(sorted(self._scene.faults.lost))

    def turn_to(self, path: DirectPath) -> None:
        """Stand the scene's radios in open space, so that this path is the only one."""
        known = path.model_dump() | {"delay_s": 0.1 / self._profile.waveform.bandwidth_hz}
        self._scene = in_open_space(self._scene, path=[known])
        self.move(0)

    def check(self) -> None:
        if self._error:
            raise self._error

    @property
    def transmitting(self) -> bool:
        return self.sending or self._cycle is not None

    def repeat(self, samples: Array | None) -> None:
        """Send [antenna, sample] over and over; None stops that."""
        self._cycle = samples

    def send(self, samples: Array, first: int | None, timeout: float) -> bool:
        """Queue samples at `first`, or after the last. Return False if no room came in time."""
        with self._changed:
            if first is not None:
                self.sent_to = first
            self.sending = True
            if not self._changed.wait_for(
                lambda: not self.listening or self.sent_to < self.now + QUEUED_S * self.rate_hz,
                timeout,
            ):
                return False
            self._sent.append((self.sent_to, samples))
            self.sent_to += samples.shape[1]
            while len(self._sent) > 1 and self._sent[1][0] < self.now - KEPT_S * self.rate_hz:
                self._sent.popleft()
            self._changed.notify_all()
            if not self.listening:  # then it is the transmitter that lets time pass
                self._changed.wait_for(lambda: self.listening, samples.shape[1] / self.rate_hz)
                self.now += samples.shape[1] * (not self.listening)
        return True

    def set_state(self, **state: bool | int) -> None:
        """Set `sending`, `listening` or `now`, and wake whoever waits on them."""
        with self._changed:
            vars(self).update(state)
            self._changed.notify_all()

    def _gains(self, end: End) -> Array:
        return 10 ** ((np.array(self.fronts[end].gains_db, np.float32) - self._usual_db[end]) / 20)

    def _source(self, first: int, count: int) -> Array:
        tx, rx = self.fronts["tx"], self.fronts["rx"]
        first += self._origin or 0
        span = np.zeros((len(tx.gains_db), count), np.complex64)
        with self._changed:
            self.now = max(self.now, first + count)
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self.sending or self.sent_to >= first + count, 5)
            cycle, sent = self._cycle, list(self._sent)
        if abs(tx.carrier_hz - rx.carrier_hz) > 1e3 or abs(tx.rate_hz - rx.rate_hz) > 10:
            return span
        if cycle is not None:
            span[: len(cycle)] = cycle.take(
                np.arange(first, first + count) % cycle.shape[1], axis=1
            )
        for at, samples in sent:
            start, end = max(first, at), min(first + count, at + samples.shape[1])
            if start < end:
                span[: len(samples), start - first : end - first] = samples[
                    :, start - at : end - at
                ]
        return span * (self._gains("tx") / self._drive)[:, None]

    def hear(self, first: int, count: int, bits: int) -> Array:
        """Return what converters of so many bits give from sample `first` on: [sample, channel]."""
        began, channel = time.monotonic(), self.channel
        if self._origin is None:
            self._origin = first
        at, parts = first - self._origin, []
        try:
            for index in range(at // channel.chunk, (at + count - 1) // channel.chunk + 1):
                if self._chunk is None or self._chunk[0] != index:
                    self._chunk = index, channel.analogue(index, self._source)
                parts.append(self._chunk[1])
        except AfdmError as error:
            self._error = error
            raise
        heard = np.concatenate(parts)[at % channel.chunk :][:count]
        heard = (heard * (self._gains("rx") / channel.full_scale)).astype(np.complex64)
        time.sleep(max(count / self.rate_hz - (time.monotonic() - began), 0))
        return quantise(heard, min(bits, self._scene.faults.bits or bits))

    def until_loss(self, first: int, count: int) -> tuple[int, int]:
        """Return how many of these samples arrive, and how many the scene then has lost."""
        at = first - (first if self._origin is None else self._origin)
        if not self._losses or self._losses[0][0] >= at + count:
            return count, 0
        start, lost = self._losses.popleft()
        return max(start - at, 0), lost


class IdealRadio:
    """For a profile that names no device: straight onto the air, with no limits."""

    def __init__(self, air: Air) -> None:
        self._air = air
        self.counts: Counter[str] = Counter()

    def transmit(self, frame: Array) -> None:
        self._air.repeat(frame)

    def check(self) -> None:
        self._air.check()

    def receive(self) -> Iterator[Array | Gap]:
        air, at, profile = self._air, 0, self._air.channel.profile
        period, began_s = profile.period_samples, time.monotonic()
        while True:
            if period and at % period >= profile.burst_samples:
                yield Gap(-at % period, planned=True)
                at += -at % period
                yield from pause_until(began_s + at / air.rate_hz)
            left = profile.burst_samples - at % period if period else air.channel.chunk
            count, lost = air.until_loss(at, min(left, air.channel.chunk))
            if count:
                yield air.hear(at, count, 24)
            if lost:
                self.counts["overflows"] += 1
                yield Gap(lost)
            at += count + lost

    def close(self) -> None:
        self._air.repeat(None)
