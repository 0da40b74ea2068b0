"""The timing and carrier loop: it follows the direct path, and notices when samples are lost.

Frames are cut on whole samples as they arrive, a block at a time. When an interval is complete,
a straight line through its measured arrival times gives each slot's exact shift, and the direct
path gives each frame's phase. The two are measured apart, so one oscillator need not drive both.
Slots that a burst has hit steer neither, and are filled in from the others.
The line's slope is the sample clock offset (SCO). The mean phase step per frame corrects the
carrier frequency offset (CFO), once per coherent processing interval (CPI).
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, centred, clipped, delay_ramp, energies, phasor, power
from gr_afdm.dsp.fourier import keep_band
from gr_afdm.dsp.stream import as_complex
from gr_afdm.errors import NOT_FINITE, AfdmError
from gr_afdm.receiver.assembly import Aligned, Shifts, assemble, frame_phases, steady_offset
from gr_afdm.receiver.carrier import carrier_step, derotate, residual_carrier
from gr_afdm.receiver.continuity import Continuity, gain_jump
from gr_afdm.receiver.fast_movers import fast_lines
from gr_afdm.receiver.interference import Interference
from gr_afdm.receiver.interval import Room
from gr_afdm.receiver.levels import LOOKED_AT
from gr_afdm.receiver.link_slots import LinkSlots
from gr_afdm.receiver.long_frames import ALIAS_SIGMAS
from gr_afdm.receiver.replicas import LEAD, replicas_of
from gr_afdm.receiver.sums import FrameSums
from gr_afdm.receiver.timing import Timing
from gr_afdm.receiver.windows import WindowCutter
from gr_afdm.settings.profile import Profile

BLOCK_FRAMES = 128  # the most between two timing updates. Empirical: benchmarks/realtime.py
# The fewest frames that the line runs through, once there are as many. Empirical:
# test_lock_from_anywhere_with_two_independent_clocks.
LINE_FRAMES = 32
PRESENT_SIGMAS = 6  # of the mean noise power, by which the direct path must exceed it
# What counts as lost samples. All empirical:
# test_an_unannounced_loss_drops_its_interval_and_no_other, and the soak run of
# benchmarks/faults.py.
DEEPEST_FADE = 4  # in power from one block to the next: 6 dB
TIMING_JUMP, TIMING_SIGMAS = 0.15, 10  # samples, and deviations of the timing error
LOUD = 1.5  # times a slot's usual power. Lost samples move the pilot, but only a burst adds to it
LONGEST_BURST_S = 0.05  # ten of Wi-Fi's longest packets; after so long the lock is not trusted
PULLED = 1 / 3  # of the frame rate. A mover pulls the carrier by about the scatter that it gives
WHOLE = (
    0.2  # of the frame rate: 0.04 ppm with twenty data slots, which an interval's timing resolves
)
CLEAR_SNR = 100.0  # per slot and channel: a lock that fails over this did not fail for noise


class _LastSlots(NamedTuple):
    """Each antenna's latest slot that no burst drowned. All start with [tx]."""

    spectra: Array
    frames: Array
    starts: Array
    cycles: Array
    noise: Array
    usable: Array  # False where there has been none


def _levels(spectra: Array, match: Array) -> Array:
    """Return the energy [2, frame, tx, channel] along the direct path, and in all."""
    return np.array([power(match).sum(axis=1), power(spectra).sum(axis=3)], float)


class TimingCarrierLoop:
    """Aligns frames from `position` on. Positions count samples from the start of the stream."""

    def __init__(
        self,
        profile: Profile,
        position: float,
        carrier_offset_hz: float,
        interference: Interference,
        room: Room,
        link: LinkSlots | None = None,
        slip: float = 0.0,
        sums: FrameSums | None = None,
    ) -> None:
        self._sums = sums  # with these, it follows their witness channel alone
        self._profile, self._room, wave = profile, room, profile.waveform
        self._timing = Timing(
            position, profile.frame_samples, max(profile.frames, LINE_FRAMES), slip
        )
        self._rate = carrier_offset_hz / wave.sample_rate_hz  # cycles per sample
        self._phase, self._phase_at = 0.0, int(position)  # the mixer's cycles at one sample
        self._length = wave.subcarriers * wave.oversampling
        lead = round((wave.prefix - LEAD) * wave.oversampling)
        self._windows = wave.slot_samples * np.arange(1, profile.frame_slots) + lead
        self._offsets = self._windows[: profile.tx.elements]  # the pilots'
        self._link, self._block = link, link.frames if link else BLOCK_FRAMES
        self._for_link: list[tuple[Array, ...]] = []  # frames, starts and cycles of what it holds

        # The same samples give the levels however the stream is cut into pieces.
        each, extent = -(-LOOKED_AT // profile.frames), self._windows[-1] + self._length
        self._looked_at = np.random.default_rng(0).integers(extent, size=(profile.frames, each))

        self._replicas = replicas_of(wave)
        self._interference, self._continuity = interference, Continuity()
        self._last: _LastSlots | None = None
        self._level, self._drowned_frames, self.is_sure = 0.0, 0, False
        self.cause: str | None = None  # of a break, if that was no loss of samples
        self._may_be_aliased, self._has_settled = profile.follows_carrier, False
        self._levels: Array | None = None  # of the last whole block: the pilots', and all power
        self._begin_interval()

    def _begin_interval(self) -> None:
        self._cutter = WindowCutter(phasor(-self._rate, self._length))
        self.collected = 0
        self._spectra: Array | None = None
        self._blocks: list[tuple[Array, ...]] = []  # starts, cycles, direct path, noise
        self._continuity.phase_steps = []
        self._raw: list[Array] = []
        self._begin_block()

    def _begin_block(self) -> None:
        done = self._timing.frames
        count = min(self._block, max(done, 2), self._profile.frames - self.collected)
        self._frames = done + np.arange(count)
        self._starts = np.rint(self._timing.at(self._frames)).astype(int)
        self._ends = (self._starts + self._windows[-1] + self._length).tolist()
        self._cut = 0  # of these frames

    @property
    def carrier_offset_hz(self) -> float:
        return self._rate * self._profile.waveform.sample_rate_hz

    @property
    def block_complete(self) -> bool:
        return self._cut == len(self._frames)

    def span(self, end: float) -> tuple[int, int]:
        """Return the samples of the block's next frames: those done by `end`, or else one."""
        last = max(bisect_right(self._ends, end) - 1, self._cut)
        return int(self._starts[self._cut]), self._ends[last]

    def cut(self, samples: Array, first: int) -> None:
        """Take the frames of a `span` from its samples, which are numbered from `first`."""
        if self._spectra is None:
            shape = self._profile.frames, len(self._offsets), 1, self._profile.waveform.subcarriers
            self._spectra = np.empty(shape, np.complex64) if self._sums else self._room()
        some = slice(self._cut, bisect_right(self._ends, first + len(samples)))
        self._cut, starts = some.stop, self._starts[some, None] - first
        spectra = self._spectra[self.collected :][some]
        looked_at = starts + self._looked_at[self.collected :][some]
        self._raw.append(as_complex(samples[clipped(looked_at.ravel(), 0, len(samples) - 1)]))
        if self._link:
            slots = self._cutter(samples, starts + self._windows, self._link.room(len(starts)))
            keep_band(slots[:, : len(self._offsets)], spectra)
            own = self._starts[some]
            self._for_link.append((self._frames[some], own, self._cycles(own, self._windows)))
        elif self._sums:
            frame = self.collected + some.start
            self._sums.hold(self._cutter, samples, starts + self._offsets, frame, spectra)
        else:
            self._cutter(samples, starts + self._offsets, spectra)

    def _cycles(self, starts: Array, offsets: Array) -> Array:
        """Return the phases [frame, slot] that make the mixer run on from window to window."""
        return np.asarray(
            -(self._phase + self._rate * (starts[:, None] + offsets - self._phase_at))
        )

    def flush(self) -> None:
        """Give the link the frames that are held for it, aligned by the timing as it is now."""
        if self._link and self._for_link:
            frames, starts, cycles = map(np.concatenate, zip(*self._for_link, strict=True))
            within = (self._windows - self._offsets.mean()) / self._profile.frame_samples
            self._for_link = []
            self._link.hand_over(
                starts - self._timing.at(frames), -self._timing.slope * within, cycles
            )

    def follow(self) -> bool:
        """Measure the direct path in a complete block. Return whether the block is unbroken."""
        wave, frames, starts = self._profile.waveform, self._frames, self._starts
        assert self._spectra is not None
        spectra = self._spectra[self.collected :][: len(frames)]
        if not self.collected or self._timing.frames < LINE_FRAMES:
            self._interference.find_tones(
                self._sums.glimpse(self._cutter, self.collected, len(frames))
                if self._sums
                else spectra
            )
        noise, total = self._interference.clean(spectra)
        if not np.isfinite(total).all():
            raise AfdmError(NOT_FINITE)
        hits = self._interference.hits(noise)
        usable = ~(hits & (total > LOUD * self._interference.usual))
        cycles = self._cycles(starts, self._offsets)
        fraction = self._timing.at(frames) - starts
        match, rounding = self._replicas.match_nearest(spectra, fraction, cycles)

        errors, weights = np.zeros((2, len(frames)))
        self._drowned_frames = 0 if usable.any() else self._drowned_frames + len(frames)
        if self._drowned_frames * self._profile.frame_s > LONGEST_BURST_S:
            return False
        if usable.any():
            measured = self._timing_errors(match, usable, noise)
            if measured is None or self._is_broken(spectra, match, usable, noise, cycles):
                if self._levels is not None:
                    witness = self._sums.witness if self._sums else None
                    self.cause = gain_jump(_levels(spectra, match), self._levels, noise, witness)
                return False
            whole = usable.all(axis=1)
            if whole.any():
                last = [np.flatnonzero(whole)[-1]]
                self._levels = _levels(spectra[last], match[last])
            errors, weights = measured * wave.oversampling, (~hits).mean(axis=1)
        self._timing.add(errors + rounding, weights)
        self._blocks.append((starts, cycles, match[:, 0], noise))
        self.collected += len(frames)
        if self._link and self._link.is_due(self.collected == self._profile.frames):
            self.flush()
        self._begin_block()
        return True

    def _timing_errors(self, match: Array, usable: Array, noises: Array) -> Array | None:
        """Return each frame's timing error, or None if the direct path has gone or has jumped."""
        direct, channels, by_frame = match[:, 0], match.shape[3], usable.sum(axis=1)
        count = int(by_frame.sum()) * channels
        level, noise = float(energies(direct)[usable].sum()) / count, float(noises[usable].mean())
        floor = noise * (1 + PRESENT_SIGMAS / np.sqrt(count))
        if not level > max(floor, self._level / DEEPEST_FADE):
            return None
        self._level = level
        self.is_sure |= level > CLEAR_SNR * noise or self._timing.frames >= LINE_FRAMES
        slopes = -np.einsum("ftc,ftc,ft->f", direct.conj(), match[:, 1], usable).imag
        per_frame = (level - noise) * 2 * np.pi * self._replicas.rms_bandwidth * channels
        errors = slopes / np.maximum(by_frame, 1) / per_frame
        # The timing error's deviation; 1.8 is 2π / √12, the RMS bandwidth of a flat band.
        scatter = np.sqrt(noise * level / (2 * count)) / (level - noise) / 1.8
        jump = abs(errors @ by_frame) / by_frame.sum()
        if self._timing.frames >= LINE_FRAMES and jump > TIMING_JUMP + TIMING_SIGMAS * scatter:
            return None
        return clipped(errors, -1, 1)

    def _is_broken(
        self, spectra: Array, match: Array, usable: Array, noise: Array, cycles: Array
    ) -> bool:
        """Return whether samples were lost in this block, or since the slots before it."""
        antennas, last = np.arange(usable.shape[1]), self._last
        newest = len(usable) - 1 - usable[::-1].argmax(axis=0)
        at = newest, antennas
        self._last = _LastSlots(
            spectra[at],
            self._frames[newest],
            self._starts[newest],
            cycles[at],
            noise[at],
            usable[at],
        )
        if last is None:
            last = self._last._replace(usable=np.zeros(len(antennas), bool))
        if (drowned := ~usable[at]).any():
            for new, old in zip(self._last, last, strict=True):
                new[drowned] = old[drowned]
        fraction = self._timing.at(last.frames) - last.starts
        earlier = self._replicas.match(last.spectra[:, None], fraction, last.cycles[:, None])
        return self._continuity.is_broken(
            np.concatenate([earlier.swapaxes(0, 2), match]) * self._level**-0.5,
            np.vstack([last.usable, usable]),
            self._frames[0] - last.frames,
            np.vstack([last.noise, noise]) / self._level,
        )

    def interval(self, weights: Array | None) -> Aligned:
        """Return the completed interval, with the direct path still at a delay of `LEAD`."""
        profile, wave, spectra = self._profile, self._profile.waveform, self._spectra
        assert spectra is not None
        starts, cycles, direct, noises = (
            np.concatenate(part) for part in zip(*self._blocks, strict=True)
        )
        frames = self._timing.frames - profile.frames + np.arange(profile.frames)
        within = (self._offsets - self._offsets.mean()) / profile.frame_samples  # in frames
        phase_steps = self._continuity.phase_steps
        step_cycles = (
            float(np.concatenate(phase_steps).mean()) / (2 * np.pi) if phase_steps else 0.0
        )
        hits = self._interference.hits(noises)
        clean = ~hits if not hits.all(axis=0).any() else np.ones_like(hits)
        arrivals, slope = self._timing.at(frames), self._timing.slope
        phases = frame_phases(direct * np.where(clean, 1, 1e-6)[..., None])
        if not profile.follows_carrier:
            mixed = self._rate * profile.frame_samples
            step_cycles = steady_offset(phases, mixed) - mixed
            phases = 2 * np.pi * step_cycles * np.arange(len(phases))
            if step_cycles == -mixed:
                arrivals, slope = arrivals - slope * centred(len(arrivals)), 0.0
        delays = (starts - arrivals) / wave.oversampling
        by_slot = delay_ramp(
            -slope * within / wave.oversampling,
            wave.subcarriers,
            cycles[0] - cycles[0, 0] - step_cycles * within,
        )
        direct_power = float(energies(direct)[clean].mean()) / direct.shape[2]
        noise = float(noises[clean].mean())
        shifts = Shifts(delays, cycles[:, 0] - phases / (2 * np.pi), by_slot)
        if self._sums:  # only the alias of the carrier needs the witness's gaps filled
            assemble(spectra, shifts, hits & self._may_be_aliased, noise, None, wave)
        else:
            assemble(spectra, shifts, hits, noise, weights, wave)
        rates, step = np.zeros(profile.frames), carrier_step(phases, clean.all(axis=1))
        if step:
            rates += np.where(np.arange(profile.frames) > step.frame, step.after, step.before)
            rates -= step_cycles
        if self._may_be_aliased:
            rates += self._alias(spectra, step_cycles)
        symbol_frames, lines = self._length / profile.frame_samples, None
        if rates.any():
            derotate(spectra, rates, within, symbol_frames)
        if self._sums:
            lines, spectra = fast_lines(spectra, hits, noise, profile), self._room()
            own_rates = np.repeat(rates[profile.summed // 2 :: profile.summed], profile.summed)
            left_out = hits | (rates != own_rates)[:, None]  # a sum has one carrier
            self._sums.finish(self._cutter, shifts, left_out, noise, weights, spectra)
            if rates.any():
                derotate(spectra, own_rates[:: profile.summed], within, symbol_frames)
        stepped = step.after - step.before if step else step_cycles * self._has_settled
        step_cycles, self._has_settled = step_cycles + rates[-1], True

        now = int(starts[-1] + self._offsets.mean())
        self._phase = (self._phase + self._rate * (now - self._phase_at)) % 1
        self._phase_at = now
        self._rate += step_cycles / profile.frame_samples
        raw = np.concatenate(self._raw).reshape(profile.frames, -1, spectra.shape[2])
        whole = clean.all(axis=1)
        raw = raw[whole if whole.any() else ...].reshape(-1, spectra.shape[2])
        self._begin_interval()
        return Aligned(
            spectra,
            float(self._timing.at(frames[0])),
            self.carrier_offset_hz,
            slope / profile.frame_samples * 1e6,
            direct_power / (noise * wave.subcarriers),
            raw,
            float(hits.mean()),
            stepped / profile.frame_s,
            self._may_be_aliased,
            lines,
        )

    def _alias(self, spectra: Array, step_cycles: float) -> int:
        """Return by how many frame rates the acquisition missed the carrier.

        If a mover hides that, the sample clock may tell: most radios take both from one crystal.
        """
        profile, wave = self._profile, self._profile.waveform
        static = residual_carrier(spectra.mean(axis=0), wave)
        cycles, doubt, scatter = np.array(static) * profile.frame_s
        self._may_be_aliased = scatter > PULLED
        if not self._may_be_aliased:
            return round(cycles - step_cycles) if ALIAS_SIGMAS * doubt < 1 else 0
        by_clock_hz = -self._timing.slope / profile.frame_samples * wave.carrier_hz
        missed = (by_clock_hz - self.carrier_offset_hz) * profile.frame_s - step_cycles
        is_near = abs(missed - cycles) < 1 + 3 * scatter
        self._may_be_aliased = not (is_near and abs(missed - round(missed)) < WHOLE)
        return 0 if self._may_be_aliased else round(missed)
