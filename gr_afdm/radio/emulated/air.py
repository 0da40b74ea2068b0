"""What joins emulated devices: whatever one of them sends, another hears through the channel.

Time counts samples. While a receiver listens it advances as samples are made, at most at real
speed. It waits for the host, so a device never overflows or runs dry unless the scene says so.
"""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_afdm.channel.channel import Channel
from gr_afdm.channel.impairments import quantise
from gr_afdm.dsp.arrays import Array, delay_ramp
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError
from gr_afdm.radio.emulated.rf_switch import RfSwitch
from gr_afdm.radio.interface import drive, pause_until
from gr_afdm.settings.devices import End
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene, in_open_space
from gr_afdm.settings.sections import DirectPath

QUEUED_S = 0.1  # how far a streaming transmitter may run ahead
KEPT_S = 0.5
IDLE_STEP_S = 0.02  # the most that passes between two readings of the clock, while nobody listens
PATIENCE_S = 5.0


@dataclass
class Front:
    """The state of one end's radio."""

    carrier_hz: float
    rate_hz: float
    gains_db: list[float]


class Air:
    paced = False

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
        self.now = self.sent_to = self._cycle_from = self._burst_from = 0
        self.switched_to: int | None = None  # time waits here for a switch's next commands
        self._read_s = time.monotonic()
        switch, isolation_db = (
            profile.radio and profile.radio.switch,
            scene.faults.switch_isolation_db,
        )
        self.switch = RfSwitch(switch, self.rate_hz, isolation_db) if switch else None
        self.usb_bytes = 0  # that this host's USB transfers hold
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
        delay_s = (path.range_m or 0) / LIGHT_MPS or 0.1 / self._profile.waveform.bandwidth_hz
        known = path.model_dump() | {"delay_s": delay_s}
        self._scene = in_open_space(self._scene, path=[known])
        self.move(0)

    def check(self) -> None:
        if self._error:
            raise self._error

    @property
    def transmitting(self) -> bool:
        return self.sending or self._cycle is not None

    def _advance(self, sample: int) -> None:
        limits = (sample, self.sent_to if self.sending else None, self.switched_to)
        self.now = max(self.now, min(limit for limit in limits if limit is not None))
        self._changed.notify_all()

    def time(self) -> int:
        """Return the present sample."""
        with self._changed:
            before_s, self._read_s = self._read_s, time.monotonic()
            if not self.listening:
                passed_s = min(self._read_s - before_s, IDLE_STEP_S)
                self._advance(self.now + round(passed_s * self.rate_hz))
            return self.now

    def wait_until(self, sample: int) -> None:
        """Let time pass while the host is held up."""
        self.set_state(now=max(self.now, sample))

    def repeat(self, samples: Array | None, first: int = 0) -> None:
        """Send [channel, sample] over and over from sample `first` on; None stops that."""
        self._cycle_from, self._cycle = first, samples

    def send(self, samples: Array, first: int | None, timeout: float, room: int) -> int | None:
        """Queue samples at `first`, or after the last, and return how many were taken.

        None says that all were, but after the device's buffer of `room` samples had run dry.
        """
        until_s = time.monotonic() + timeout
        with self._changed:
            self.sending, self.sent_to = True, self.sent_to if first is None else first
            self._burst_from = self._burst_from if first is None else first
            while self.sent_to >= max(self.time(), self._burst_from) + QUEUED_S * self.rate_hz:
                if time.monotonic() > until_s:
                    return 0
                self._changed.wait(IDLE_STEP_S / 2)
            clipped = np.clip(samples.view(np.float32), -1, 1).view(np.complex64)
            self._sent.append((self.sent_to, clipped))
            self.sent_to += samples.shape[1]
            while len(self._sent) > 1 and self._sent[1][0] < self.now - KEPT_S * self.rate_hz:
                self._sent.popleft()
            self._changed.notify_all()
        return int(samples.shape[1])

    def set_state(self, **state: bool | int | None) -> None:
        """Set `sending`, `listening`, `switched_to` or `now`, and wake whoever waits on them."""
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
            until_s = time.monotonic() + PATIENCE_S
            self._advance(first + count)
            while self.now < first + count and time.monotonic() < until_s:
                self._changed.wait(0.1)
                self._advance(first + count)
            cycle, sent = self._cycle, list(self._sent)
        if abs(tx.carrier_hz - rx.carrier_hz) > 1e3 or abs(tx.rate_hz - rx.rate_hz) > 10:
            return span
        if cycle is not None:
            since = np.arange(first, first + count) - self._cycle_from
            span[: len(cycle)] = cycle.take(since % cycle.shape[1], axis=1)
            span[:, : max(-since[0], 0) * bool(self._cycle_from)] = 0
        for at, samples in sent:
            start, end = max(first, at), min(first + count, at + samples.shape[1])
            if start < end:
                span[: len(samples), start - first : end - first] = samples[
                    :, start - at : end - at
                ]
        span *= (self._gains("tx") / self._drive)[:, None]
        return span * self.switch.gains(first, count) if self.switch else span

    def hear(
        self,
        first: int,
        count: int,
        bits: int,
        mixer: Callable[[Array], Array] | None = None,
        later: float = 0.0,
    ) -> Array:
        """Return what converters of so many bits give from sample `first` on: [sample, channel].

        `mixer` is what the device does to the signal before them. They sample a share of a sample
        `later`, which is exact but at the ends of the piece.
        """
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
        if later:
            heard = fft.ifft(fft.fft(heard.T) * delay_ramp(-later, count)).T
        heard = mixer(heard) if mixer else heard
        heard = (heard * (self._gains("rx") / channel.full_scale)).astype(np.complex64, "C")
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

    def send(self, samples: Array) -> bool:
        air = self._air
        return bool(air.send(samples.copy(), None if air.sending else air.now, 0.1, 0))

    def finish(self) -> bool:
        self._air.set_state(sending=False)
        return self._air.time() >= self._air.sent_to

    def check(self) -> None:
        self._air.check()

    def receive(self) -> Iterator[Array | Gap]:
        self._air.set_state(listening=True)
        try:
            yield from self._heard()
        finally:
            self._air.set_state(listening=False)

    def _heard(self) -> Iterator[Array | Gap]:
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
        self._air.set_state(sending=False)
