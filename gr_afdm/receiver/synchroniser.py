"""The receiver for `sync = "direct_path"`: acquire, follow, and acquire again after a loss."""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from gr_afdm.dsp.arrays import Array, decibels, energy
from gr_afdm.dsp.stream import SC16, Gap, as_complex
from gr_afdm.errors import NOT_FINITE, AfdmError, NoInterval, Once, log
from gr_afdm.receiver.acquisition import Acquisition
from gr_afdm.receiver.assembly import Assembler
from gr_afdm.receiver.interference import Interference
from gr_afdm.receiver.interval import Interval, Room
from gr_afdm.receiver.levels import glance, levels_db
from gr_afdm.receiver.link_slots import LinkSlots
from gr_afdm.receiver.loops import TimingCarrierLoop
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.sums import FrameSums
from gr_afdm.report import Lock, Report
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.frame import mean_power

NO_SIGNAL = (
    "no signal: the frame's marker is not heard. Check that the transmitter is on and uses this "
    "profile, that the arrays see each other, the gains, and that the clocks differ by less than "
    "processing.max_clock_ppm. In a file, check the datatype and the sample rate too."
)
ALIASED = (
    "a strong mover at a multiple of the frame rate hides the carrier's frequency, so Dopplers may "
    "be off by that rate. Start again when it has gone, or use fewer link.data_slots."
)
LONGEST_SKIP_FRAMES = 256  # searching is slower than real time, so it rests while nothing is heard
PATIENT_SEARCHES = 10  # about a thousand frames, after which silence is worth a line
STEADY_S = 2.0  # in which a warm crystal drifts by under 0.01 ppm: 60 Hz at 6 GHz
MOST_WARNINGS = 10  # of losses; after these, every hundredth is told


class Synchroniser:
    """Cuts a free-running stream into aligned intervals. `weights` are a calibration's."""

    def __init__(
        self,
        profile: Profile,
        weights: Array | None = None,
        link: LinkSlots | None = None,
        room: Room | None = None,
    ) -> None:
        shape = (
            profile.tensor_frames,
            profile.tx.elements,
            profile.rx.channels,
            profile.waveform.subcarriers,
        )
        self._room = room or (lambda: np.empty(shape, np.complex64))
        self._profile, self._weights, self._link = profile, weights, link
        self._acquisition = Acquisition(profile)
        self._interference = Interference(profile.waveform)
        self._loop: TimingCarrierLoop | None = None
        self._pieces: list[Array] = []
        self._first = self._end = 0  # the held samples' place in the stream
        self._search_from, self._misses = 0, 0
        self._intervals = self.lost_intervals = 0
        self._heard, self._once = False, Once()
        self._near_hz: float | None = None  # the CFO, if only a short pause has broken the lock
        self._locked_until = 0
        self._mean_power = mean_power(profile)

    @property
    def locked(self) -> bool:
        return self._loop is not None

    def push(self, samples: Array) -> Iterator[Interval]:
        self._pieces.append(samples)
        self._end += len(samples)
        while True:
            first, end = self._wanted()
            while self._pieces and self._first + len(self._pieces[0]) <= first:
                self._first += len(self._pieces.pop(0))
            if end > self._end:
                if self._pieces:  # keep what is still wanted of the loan
                    skip = max(first - self._first, 0) if len(self._pieces) == 1 else 0
                    self._pieces[-1], self._first = (
                        self._pieces[-1][skip:].copy(),
                        self._first + skip,
                    )
                return
            if self._loop is None:
                self._acquire(np.ascontiguousarray(as_complex(self._take(first, end))))
            elif interval := self._follow(self._loop, first, end):
                yield interval

    def _wanted(self) -> tuple[int, int]:
        if self._loop is None:
            return self._search_from, self._search_from + self._acquisition.needed
        # As much as the oldest piece holds, so that only a frame across two pieces is copied.
        first = self._loop.span(0)[0]
        ends = accumulate(map(len, self._pieces), initial=self._first)
        first, end = self._loop.span(next((end for end in ends if end > first), 0))
        return max(first, self._first), end

    def _take(self, first: int, end: int) -> Array:
        parts, at = [], self._first
        for piece in self._pieces:
            if at < end:
                parts.append(piece[max(first - at, 0) : end - at])
            at += len(piece)
        joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return joined if joined.dtype == SC16 else joined.astype(np.complex64, copy=False)

    def _acquire(self, samples: Array) -> None:
        frame = self._profile.frame_samples
        if not np.isfinite(energy(samples)):
            raise AfdmError(NOT_FINITE)
        found, self._near_hz = self._acquisition(samples, self._near_hz), None
        if found is None:
            self._misses += 1
            self._search_from += frame * min(2**self._misses, LONGEST_SKIP_FRAMES)
            if self._misses == PATIENT_SEARCHES:
                log.warning(
                    "the frame's marker is not heard, and the search goes on. On a radio, "
                    "`gr-afdm doctor` says what to check."
                )
        elif found.carrier_offset_hz is None:
            self._search_from += int(found.position) - frame // 2
        else:
            position, sums = self._search_from + found.position, None
            if self._profile.summed > 1:
                sums = FrameSums(self._profile, self._interference, found.best_channel)
            self._assembler = Assembler(self._profile, self._weights, self._room, sums)
            self._loop = TimingCarrierLoop(
                self._profile,
                position,
                found.carrier_offset_hz,
                self._interference,
                self._room,
                self._link,
                found.slip,
                sums,
            )

    def _follow(self, loop: TimingCarrierLoop, first: int, end: int) -> Interval | None:
        samples = self._take(first, end)
        loop.cut(samples, first)
        if not loop.block_complete:
            return None
        if not loop.follow():
            loop.flush()
            if loop.is_sure and (loop.collected or not self._misses):
                self._lose(first, loop.cause or "samples were lost, or the direct path was")
            self._loop, self._search_from, self._misses = None, end, self._misses + 1
            return None
        self._heard, self._misses = True, 0
        return self._interval(loop) if loop.collected == self._profile.frames else None

    def _interval(self, loop: TimingCarrierLoop) -> Interval:
        followed, wave = loop.followed(), self._profile.waveform
        aligned = self._assembler(followed)
        loop.retune(aligned.residual_cycles)
        self._intervals += 1
        raw = glance(followed.raw)
        lock = Lock(
            carrier_offset_hz=loop.carrier_offset_hz,
            clock_offset_ppm=aligned.clock_offset_ppm,
            direct_snr_db=decibels(aligned.direct_snr * self._mean_power),
            lost_intervals=self.lost_intervals,
        )
        time_s = max(float(followed.arrivals[0]), 0) / wave.sample_rate_hz
        header = Report(
            time_s=time_s,
            targets=(),
            levels_db=levels_db(raw),
            sync=lock,
            interference=round(float(followed.hits.mean()), 4),
            flags=("carrier",) if aligned.is_aliased else None,
            fast_lines=aligned.fast_lines or None,
        )
        if aligned.is_aliased:
            self._once.warn("alias", ALIASED)
        if abs(aligned.step_hz) * self._profile.interval_s > 1 and not self._profile.in_bursts:
            self._once.warn(
                "step",
                f"the carrier's frequency steps by {aligned.step_hz:+.0f} Hz near {time_s:.3f} s, "
                "and is followed. An oscillator is being disciplined, or has been disturbed.",
            )
        return Interval(header, Observation(wave, aligned.spectra, "spectra"), raw)

    def _lose(self, sample: int, cause: str) -> None:
        self.lost_intervals += 1
        if self.lost_intervals <= MOST_WARNINGS or self.lost_intervals % 100 == 0:
            log.warning(
                f"{cause}, near {sample / self._profile.waveform.sample_rate_hz:.4f} s. Dropping "
                f"the torn interval ({self.lost_intervals} so far) and acquiring again."
            )

    def gap(self, gap: Gap) -> None:
        if self._loop:
            self._loop.flush()
            if not gap.planned:
                self._lose(self._end, "samples were lost")
            self._near_hz = self._loop.carrier_offset_hz if self._loop.is_sure else None
            self._locked_until = self._end
        self._first = self._search_from = self._end = self._end + (gap.lost or 0)
        paused_s = (self._end - self._locked_until) / self._profile.waveform.sample_rate_hz
        if not gap.planned or gap.lost is None or paused_s >= STEADY_S:
            self._near_hz = None
        self._loop, self._pieces = None, []

    def finish(self) -> None:
        profile = self._profile
        if self._loop:
            self._loop.flush()
        if self._intervals:
            return
        if not self._heard and self._end >= self._acquisition.needed + 2 * profile.frame_samples:
            raise NoInterval(NO_SIGNAL)
        raise NoInterval(
            f"the stream ended without {profile.frames} unbroken frames. Record "
            "longer, or lower the profile's processing.frames_per_estimate."
        )
