"""The timing and carrier loop: it follows the direct path, and notices when samples are lost.

Frames are cut on whole samples as they arrive, a block at a time. The slope of their arrival times
is the sample clock offset (SCO). The mean phase step per frame corrects the carrier frequency
offset (CFO), once per coherent processing interval (CPI).
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, clipped, energies, phasor, power
from gr_afdm.dsp.fourier import keep_band
from gr_afdm.dsp.stream import as_complex
from gr_afdm.errors import NOT_FINITE, AfdmError
from gr_afdm.receiver.continuity import Continuity, gain_jump
from gr_afdm.receiver.interference import Interference
from gr_afdm.receiver.interval import Room
from gr_afdm.receiver.levels import LOOKED_AT
from gr_afdm.receiver.link_slots import LinkSlots
from gr_afdm.receiver.replicas import LEAD, replicas_of
from gr_afdm.receiver.sums import FrameSums
from gr_afdm.receiver.timing import Timing
from gr_afdm.receiver.windows import WindowCutter
from gr_afdm.settings.profile import Profile

BLOCK_FRAMES = 128  # the most between two timing updates. Empirical: benchmarks/realtime.py
LINK_BLOCK_FRAMES = 32  # with data, of which a loss costs the rest of its block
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
CLEAR_SNR = 100.0  # per slot and channel: a lock that fails over this did not fail for noise


class Followed(NamedTuple):
    """One interval's frames, as they were cut, and what the loop has measured of them."""

    spectra: Array  # [frame, tx, channel, M]
    starts: Array  # [frame]: the whole sample on which each was cut
    arrivals: Array  # [frame], by the line through them all
    slope: float  # of that line, in samples a frame
    cycles: Array  # [frame, tx]: the phases that make the mixer run on
    mixed_cycles: float  # the carrier offset in a frame that the mixer has taken
    step_cycles: float  # and what it has left
    direct: Array  # [frame, tx, channel]: the direct path's amplitude
    noises: Array  # [frame, tx]
    hits: Array  # [frame, tx]: the slots that bursts hit
    clean: Array  # the others, or all if an antenna has no other
    raw: Array  # a few samples [sample, channel] from the frames without bursts
    cutter: WindowCutter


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
    return np.array([power(match).sum(axis=1), energies(spectra)], float)


def _rows(samples: Array, which: Array) -> Array:
    """Return some of [sample, channel]. `take` is quicker, but copies a radio's layout whole."""
    which = clipped(which, 0, len(samples) - 1)
    return samples.take(which, axis=0) if samples.flags.c_contiguous else samples[which]


class TimingCarrierLoop:
    """Cuts frames from `position` on. Positions count samples from the start of the stream."""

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
        self._link = link
        self._block = min(link.frames, LINK_BLOCK_FRAMES) if link else BLOCK_FRAMES
        self._for_link: list[tuple[Array, ...]] = []  # frames, starts and cycles of what it holds

        # The same samples give the levels however the stream is cut into pieces.
        each, extent = -(-LOOKED_AT // profile.frames), self._windows[-1] + self._length
        self._looked_at = np.random.default_rng(0).integers(extent, size=(profile.frames, each))

        self._replicas = replicas_of(wave)
        self._interference, self._continuity = interference, Continuity()
        self._last: _LastSlots | None = None
        self._level, self._drowned_frames, self.is_sure = 0.0, 0, False
        self.cause: str | None = None  # of a break, if that was no loss of samples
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
        self._raw.append(as_complex(_rows(samples, looked_at.ravel())))
        if self._link:
            slots = self._cutter(samples, starts + self._windows, self._link.room(len(starts)))
            keep_band(slots[:, : len(self._offsets)], spectra)
            own = self._starts[some]
            self._for_link.append((self._frames[some], own, self._cycles(own, self._windows)))
        elif self._sums:
            self._sums.hold(samples, starts + self._offsets, self.collected + some.start)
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
        if self._sums:
            self._sums.witnessed(self._cutter, self.collected, spectra)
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
        slopes = -np.einsum("ftc,ft->f", (direct.conj() * match[:, 1]).imag, usable)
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

    def followed(self) -> Followed:
        """Return the completed interval."""
        profile, timing, steps = self._profile, self._timing, self._continuity.phase_steps
        assert self._spectra is not None
        starts, cycles, direct, noises = map(np.concatenate, zip(*self._blocks, strict=True))
        hits = self._interference.hits(noises)
        clean = ~hits if not hits.all(axis=0).any() else np.ones_like(hits)
        raw = np.concatenate(self._raw).reshape(profile.frames, -1, profile.rx.channels)
        whole = clean.all(axis=1)
        return Followed(
            spectra=self._spectra,
            starts=starts,
            arrivals=timing.at(np.arange(timing.frames - profile.frames, timing.frames)),
            slope=timing.slope,
            cycles=cycles,
            mixed_cycles=self._rate * profile.frame_samples,
            step_cycles=float(np.concatenate(steps).mean()) / (2 * np.pi) if steps else 0.0,
            direct=direct,
            noises=noises,
            hits=hits,
            clean=clean,
            raw=raw[whole if whole.any() else ...].reshape(-1, raw.shape[2]),
            cutter=self._cutter,
        )

    def retune(self, cycles: float) -> None:
        """Begin the next interval, with a mixer that takes so many more cycles a frame."""
        now = int(self._blocks[-1][0][-1] + self._offsets.mean())
        self._phase = (self._phase + self._rate * (now - self._phase_at)) % 1
        self._phase_at = now
        self._rate += cycles / self._profile.frame_samples
        self._begin_interval()
