"""The latency from a transmitter to a receiver on its clock: finding it, and checking it.

No vendor promises that it is the same at each start, and an AD9361's data port may come up a whole
tick of its clock off. The leakage shows that, as its path never changes.
"""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.dsp.stream import Gap, Stream, as_complex
from gr_afdm.errors import Once
from gr_afdm.estimation.direct_path import SURVEYED_PATHS, direct_path, stands_out
from gr_afdm.estimation.ml.estimator import MaximumLikelihood
from gr_afdm.integrity.monitor import flagged
from gr_afdm.integrity.remedies import WEAK_LEAKAGE
from gr_afdm.receiver.framer import Framer
from gr_afdm.receiver.interval import Interval
from gr_afdm.receiver.replicas import LEAD
from gr_afdm.receiver.symbols import cut_windows
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.pilot import pilot_symbol
from gr_afdm.waveform.prefix import add_prefix

SEARCHED_FRAMES, SEARCHED_CHANNELS = 16, 8  # limits of cost
SILENT = 0.25  # of its power a frame later: a slot's pilot has not begun to arrive
# By how much the leakage's path may differ from the baseline: it may skip a metre of cable on each
# port, and blends with what stands near. An AD9361's shortest tick is over three times as long.
SURE_M = 3.0
ROOM_M = 30.0  # of path. Some wall or desk is nearer, so a lone path after that is the leakage
TORN = (
    "samples were lost at the very start, so whole slots of the radio's latency are not known, "
    "and the AoD may be wrong. Start again, or calibrate with --range-m."
)
NOTHING_HEARD = (
    "no leakage is heard, so the radio's latency is not known. Raise the gains, or calibrate with "
    "--range-m."
)
NO_BASELINE = (
    "the radio's latency is not known, so delays count from the strongest path. Calibrate with "
    "--range-m, or give position_m under [tx] and [rx] in the profile."
)


def strongest_arrival(profile: Profile, samples: Array) -> int:
    """Return how many samples late the strongest path is, in a stream that starts with a frame.

    All antennas send one pilot. So whole slots show only as silence at the start, or beside data.
    """
    wave, frame, slot = profile.waveform, profile.frame_samples, profile.waveform.slot_samples
    count, lead = min(len(samples) // frame, SEARCHED_FRAMES), wave.prefix * wave.oversampling
    heard = samples[: count * frame, :: -(-samples.shape[1] // SEARCHED_CHANNELS)]
    heard = np.nan_to_num(heard.T).astype(complex)
    pilot = fft.fft(cut_windows(add_prefix(pilot_symbol(wave), wave), wave), heard.shape[1])
    matched = power(fft.ifft(fft.fft(heard) * pilot.conj())).sum(axis=0).reshape(count, frame)
    folded = matched.sum(axis=0)
    at = int(np.argmax(sum(np.roll(folded, -slot * n) for n in range(profile.tx.elements))))
    if not profile.data_slots:
        at %= slot
        while count > 1 and at + slot < frame and matched[0, at] < SILENT * matched[1, at]:
            at += slot
    return at - lead


def rough_latency_s(profile: Profile, samples: Array) -> float:
    """Return a latency of whole samples that brings the strongest path well inside the prefix."""
    wave = profile.waveform
    delay = strongest_arrival(profile, samples) // wave.oversampling
    return (
        0.0
        if 0 <= delay <= wave.prefix / 2
        else (delay - min(LEAD, wave.prefix // 2)) / wave.bandwidth_hz
    )


def with_rough_latency(profile: Profile, stream: Stream) -> tuple[float, Stream]:
    """Return the `rough_latency_s` of a stream's start, and the whole stream."""
    pieces, head, heard = iter(stream), list[Array | Gap](), list[Array]()
    for piece in pieces:
        head.append(piece if isinstance(piece, Gap) else as_complex(piece).copy())
        if isinstance(last := head[-1], Gap):
            break
        heard.append(last)
        if sum(map(len, heard)) >= SEARCHED_FRAMES * profile.frame_samples:
            break
    is_enough = sum(map(len, heard)) >= profile.frame_samples
    return rough_latency_s(profile, np.concatenate(heard)) if is_enough else 0.0, chain(
        head, pieces
    )


class CheckedFramer:
    """A `Framer` for one radio, which looks for the leakage each time that the stream starts.

    Without a calibrated `latency_s` it takes that from the leakage.
    """

    locked = True

    def __init__(
        self, profile: Profile, framer: Framer, weights: Array | None, latency_s: float | None
    ) -> None:
        assert profile.radio
        self._profile, self._framer, self._weights = profile, framer, weights
        self._latency_s, self._once = latency_s, Once()
        self._tick_s = 1 / (profile.radio.rx.clock_hz(profile.waveform.sample_rate_hz) or np.inf)
        self._held: list[Array] | None = []  # since a start, until they make an interval
        self._position, self._fault, self._is_torn = 0, "", False
        self._first_s: float | None = None  # the leakage's arrival at the first start

    def push(self, samples: Array) -> Iterator[Interval]:
        self._position += len(samples)
        if self._held is not None:
            self._held.append(samples.copy())
            if sum(map(len, self._held)) < self._profile.interval_samples:
                return
            samples, self._held = np.concatenate(self._held), None
            self._judge(samples[(len(samples) - self._position) % self._profile.frame_samples :])
        for interval in self._framer.push(samples):
            yield interval._replace(
                header=flagged(interval.header, ["latency"] * bool(self._fault))
            )

    def _leakage_s(self, samples: Array) -> tuple[float, bool] | None:
        """Return when the leakage arrives in whole frames, and whether it stands out."""
        profile, frame = self._profile.frozen(), self._profile.frame_samples
        rough_s = rough_latency_s(profile, samples)
        frames = samples[: len(samples) // frame * frame].reshape(-1, frame, samples.shape[1])
        mean = frames[min(len(frames) - 1, 1) :].mean(axis=0)  # the first lacks its start
        interval = next(Framer(profile, self._weights, None, rough_s).push(np.vstack([mean] * 2)))
        paths = MaximumLikelihood(profile).survey(interval.observed.tensor(), SURVEYED_PATHS)
        found = direct_path(profile, paths)
        return (rough_s + found.delay_s, stands_out(found, paths)) if found else None

    def _judge(self, samples: Array) -> None:
        heard = self._leakage_s(samples)
        if heard is None:
            self._fault = self._fault if self._latency_s is not None else NOTHING_HEARD
            self._held = []  # the transmitter may start later
        elif self._first_s is None:
            self._first_s, self._fault = heard[0], self._first_start(*heard)
        else:  # against the first start, a slip is plain whatever path is the strongest
            slip_s = self._within_a_slot(heard[0] - self._first_s)
            is_slip = abs(slip_s) * LIGHT_MPS > SURE_M and self._is_whole(slip_s)
            assert self._latency_s is not None
            self._framer.delay_by(self._latency_s + is_slip * self._in_ticks(slip_s))
        if self._fault:
            self._once.warn("latency", self._fault)

    def _within_a_slot(self, seconds: float) -> float:
        """After a break, no silence at the start shows whole slots."""
        wave = self._profile.waveform
        return math.remainder(seconds, wave.slot_samples / wave.sample_rate_hz)

    def _in_ticks(self, seconds: float) -> float:
        return round(seconds / self._tick_s) * self._tick_s

    def _is_whole(self, seconds: float) -> bool:
        """Return whether a time is plainly whole ticks. Short ticks fit any, and so tell none."""
        off_m, tick_m = abs(seconds - self._in_ticks(seconds)) * LIGHT_MPS, self._tick_s * LIGHT_MPS
        return off_m < SURE_M / 2 and tick_m > 2 * SURE_M

    def _first_start(self, heard_s: float, is_plain: bool) -> str:
        """Settle the latency, and return what is wrong with it, if anything."""
        profile, wave = self._profile, self._profile.waveform
        own_s = heard_s - (profile.baseline_m or 0) / LIGHT_MPS
        if self._latency_s is None:
            self._framer.delay_by(own_s)
            self._latency_s = own_s
            if profile.baseline_m is None:
                return NO_BASELINE
            if not is_plain or (self._is_torn and profile.tx.elements > 1):
                return TORN if is_plain else WEAK_LEAKAGE.message
            self._once.warn(
                "taken",
                f"the radio's latency, {own_s * 1e6:.3f} µs, is taken from the leakage, so "
                "distances may be a metre off. Calibrate with --range-m to measure it.",
            )
            return ""
        late_s = own_s - self._latency_s
        late_s = self._within_a_slot(late_s) if self._is_torn else late_s
        # Over a leakage that is too weak, the room's echoes come first.
        is_leakage = is_plain and (self._is_whole(late_s) or late_s * LIGHT_MPS > ROOM_M)
        is_echo = 0 < late_s < wave.prefix / wave.bandwidth_hz and not is_leakage
        if abs(late_s) * LIGHT_MPS < SURE_M or is_echo:
            return ""
        return (
            f"the leakage comes {abs(late_s) * 1e9:.0f} ns {'after' if late_s > 0 else 'before'} "
            f"the calibrated latency, so distances may be {abs(late_s) * LIGHT_MPS / 2:.1f} m off. "
            "Start again. If that stays, calibrate again with these cables and this rate."
        )

    def _flush(self) -> None:
        """Let the framer count what was held, which is too little for an interval."""
        for piece in self._held or ():
            list(self._framer.push(piece))

    def gap(self, gap: Gap) -> None:
        self._flush()
        self._framer.gap(gap)
        self._position += gap.lost or 0
        self._is_torn |= self._position > 0 and not gap.planned
        self._held = [] if self._held is not None or not gap.planned else None

    def finish(self) -> None:
        self._flush()
        self._framer.finish()
