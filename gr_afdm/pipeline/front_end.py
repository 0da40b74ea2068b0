"""The pipeline's first half: the wiring undone, a receiver, and the monitors of raw samples."""

from collections.abc import Iterator

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap, Stream, as_complex
from gr_afdm.errors import NoInterval
from gr_afdm.integrity.lock import no_lock
from gr_afdm.integrity.monitor import Finding, Monitors
from gr_afdm.integrity.period import MOST_CHANNELS, MOST_PERIODS, nominal_period, wrong_rate
from gr_afdm.integrity.samples import Stretch, Zeros, levels
from gr_afdm.link.receiver import LinkReceiver
from gr_afdm.pipeline.latency import CheckedFramer
from gr_afdm.receiver.framer import Framer
from gr_afdm.receiver.interval import Interval, Receiver, Room
from gr_afdm.receiver.levels import glance
from gr_afdm.receiver.link_slots import LinkSlots
from gr_afdm.receiver.schedule import Schedule
from gr_afdm.receiver.synchroniser import Synchroniser
from gr_afdm.receiver.wiring import Rewiring
from gr_afdm.settings.profile import Profile
from gr_afdm.system.compiled import load_kernels

KEPT_FRAMES = 10  # while there is no lock: what a search needs, and one more
# Without a report for two intervals and so many frames, the cause is looked for. One loss of
# samples costs two intervals at most, and a burst seldom outlasts 20 ms.
PATIENT_FRAMES = 128
NOISELESS_DB = 45  # a direct path's SNR that only an emulator, or a cable, gives


class FrontEnd:
    """Cuts a stream into calibrated intervals, and flags those whose samples are at fault."""

    def __init__(
        self,
        profile: Profile,
        weights: Array | None,
        decoupling: tuple[Array, Array] | None,
        link: LinkReceiver | None = None,
        room: Room | None = None,
        latency_s: float | None = None,
        checks_latency: bool = True,
    ) -> None:
        load_kernels()
        self._profile, self._decoupling, self._link = profile, decoupling, link
        slots = LinkSlots(profile, link.take) if link else None
        self._receiver: Receiver
        if profile.free_running:
            self._receiver = Synchroniser(profile, weights, slots, room)
        else:
            self._receiver = framer = Framer(profile, weights, slots, latency_s or 0.0)
            if profile.radio and checks_latency:
                self._receiver = CheckedFramer(profile, framer, weights, latency_s)
        self._rewiring = profile.wiring and Rewiring(profile.wiring, profile.rx.channels)
        self._schedule = profile.period_samples and Schedule(profile)
        self._served = False  # whether this burst has given its interval
        self._zeros = Zeros(profile)
        self._monitors = Monitors[Stretch](lambda _: self._rate, self._zeros, levels)
        self._position = self._reported = 0  # the next sample, and the last interval's end
        self._unheard = 0  # the samples in gaps since then
        self._kept: Array | None = None  # the latest samples without lock, or the very first
        self._rate: list[Finding] = []
        self._searched = False

    def push(self, samples: Array) -> Iterator[Interval]:
        """Borrow the next samples, and yield the intervals that they complete."""
        if self._rewiring or not self._profile.free_running:
            samples = as_complex(samples)
        return self._take(self._rewiring.push(samples) if self._rewiring else samples)

    def _take(self, piece: Array | Gap) -> Iterator[Interval]:
        for part in self._schedule.cut(piece) if self._schedule else (piece,):
            if isinstance(part, Gap):
                self._gap(part)
            else:
                yield from self._push(part)

    def _push(self, samples: Array) -> Iterator[Interval]:
        profile = self._profile
        self._zeros.see(samples, self._position)
        self._position += len(samples)
        if not profile.free_running:
            self._check_rate(samples)
        for header, observed, raw in self._receiver.push(samples):
            if self._served:  # the frames to spare for finding the frame may make a short interval
                continue
            self._served, self._unheard = bool(self._schedule), 0
            first = round(header.time_s * profile.waveform.sample_rate_hz)
            if self._reported and first > self._reported + profile.frame_samples:
                self._monitors.tell(self._zeros(Stretch(self._reported, first, raw)))  # a torn one
            self._reported = first + profile.interval_samples
            has_noise = header.sync.direct_snr_db < NOISELESS_DB if header.sync else profile.radio
            stretch = Stretch(first, self._reported, raw, bool(has_noise))
            header = self._monitors.check(header, stretch)
            if self._link:
                header = header.changed(link=self._link.status())
            self._zeros.forget(self._reported)
            self._searched &= not profile.free_running
            yield Interval(
                header, observed.mixed(*self._decoupling) if self._decoupling else observed, raw
            )
        if profile.free_running:
            self._watch_lock(samples)

    def _check_rate(self, samples: Array) -> None:
        """With a shared clock nothing follows the frames, so measure their period at the start."""
        wanted = (MOST_PERIODS + 1) * nominal_period(self._profile)
        if not (self._searched or self._rate):
            some = samples[:wanted, :: -(-samples.shape[1] // MOST_CHANNELS)]
            self._kept = np.concatenate([some[:0] if self._kept is None else self._kept, some])
            self._searched = len(self._kept) >= wanted
            if self._searched or len(self._kept) >= self._profile.interval_samples:
                self._rate = list(filter(None, [wrong_rate(self._profile, self._kept[:wanted])]))

    def _watch_lock(self, samples: Array) -> None:
        profile, silent = self._profile, self._position - self._reported - self._unheard
        if self._receiver.locked and silent < profile.burst_samples:
            self._kept = None
            return
        most = KEPT_FRAMES * profile.frame_samples
        latest = as_complex(samples[-most:])
        earlier = latest[:0] if self._kept is None else self._kept
        self._kept = np.concatenate([earlier, latest])[-most:]
        patience = 2 * profile.interval_samples + PATIENT_FRAMES * profile.frame_samples
        if silent > patience and len(self._kept) == most:
            if not self._searched:
                self._monitors.tell(self._why_silent())
            self._searched = True
            self._zeros.forget(self._position - patience)

    def _why_silent(self) -> list[Finding]:
        if self._kept is None or not len(self._kept):
            return []
        stretch = Stretch(self._reported or self._position, self._position, glance(self._kept))
        return [*self._monitors.findings(stretch), *no_lock(self._profile, self._kept)]

    def gap(self, gap: Gap) -> Iterator[Interval]:
        """Note a break before the next samples."""
        if self._rewiring:
            yield from self._take(self._rewiring.flush())
        yield from self._take(gap)

    def _gap(self, gap: Gap) -> None:
        self._receiver.gap(gap)
        self._position += gap.lost or 0
        self._unheard += gap.lost or 0
        self._served = False
        self._searched |= not self._profile.free_running
        self._kept = None

    def finish(self) -> Iterator[Interval]:
        """Note the end of the stream, and say what was left over, or why nothing came."""
        if self._rewiring:
            yield from self._take(self._rewiring.flush())
        causes = self._why_silent() if self._profile.free_running else []
        try:
            self._receiver.finish()
        except NoInterval:
            if causes and causes[-1].flag in ("sample_rate", "iq_swapped", "out_of_step"):
                raise NoInterval(f"no signal to lock to: {causes.pop().message}") from None
            raise
        finally:
            self._monitors.tell(causes)

    def intervals(self, stream: Stream) -> Iterator[Interval]:
        """Yield a whole stream's intervals."""
        return filter(None, self.with_pauses(stream))

    def with_pauses(self, stream: Stream) -> Iterator[Interval | None]:
        """Yield `intervals`, and None before each wait for the stream, which may be long."""
        for piece in stream:
            yield from self.gap(piece) if isinstance(piece, Gap) else self.push(piece)
            yield None
        yield from self.finish()
