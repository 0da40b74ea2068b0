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
from scipy import fft

from gr_afdm.dsp.arrays import Array, cis, delay_ramp, phasor, power, unbuffered
from gr_afdm.dsp.fourier import keep_band
from gr_afdm.dsp.stream import as_complex
from gr_afdm.errors import NOT_FINITE, AfdmError
from gr_afdm.receiver.continuity import Continuity
from gr_afdm.receiver.gap_filling import fill_gaps
from gr_afdm.receiver.interference import Interference
from gr_afdm.receiver.levels import LOOKED_AT
from gr_afdm.receiver.link_slots import LinkSlots
from gr_afdm.receiver.timing import Timing
from gr_afdm.receiver.windows import WindowCutter
from gr_afdm.settings.profile import Profile
from gr_afdm.system.compiled import kernel, reads, writes
from gr_afdm.waveform.pilot import pilot_symbol

# The direct path's delay in each window, in samples at the bandwidth. It keeps the path inside the
# prefix through the largest timing error that the loop takes.
LEAD = 1.0
BLOCK_FRAMES = 128  # the most between two timing updates. Empirical: benchmarks/realtime.py
REPLICA_STEPS = 256  # in a sample; the rounding, at most 1/512, is added back to the timing error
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


class Aligned(NamedTuple):
    """One aligned interval."""

    spectra: Array  # [frame, tx, channel, M]
    first_sample: float
    carrier_offset_hz: float
    clock_offset_ppm: float
    direct_snr: float
    raw: Array  # a few samples [sample, channel] from its frames without bursts
    interference: float  # the share of its slots that bursts hit


class _LastSlots(NamedTuple):
    """Each antenna's latest slot that no burst drowned. All start with [tx]."""

    spectra: Array
    frames: Array
    starts: Array
    cycles: Array
    noise: Array
    usable: Array  # False where there has been none


class TimingCarrierLoop:
    """Aligns frames from `position` on. Positions count samples from the start of the stream."""

    def __init__(
        self,
        profile: Profile,
        position: float,
        carrier_offset_hz: float,
        interference: Interference,
        link: LinkSlots | None = None,
        slip: float = 0.0,
    ) -> None:
        self._profile, wave = profile, profile.waveform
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

        pilot = fft.fft(pilot_symbol(wave), norm="forward")
        frequency, weight = fft.fftfreq(wave.subcarriers), power(pilot)
        frequency = frequency - frequency @ weight
        self._spread = float(np.sqrt(frequency**2 @ weight))
        self._replicas = np.array([pilot, pilot * frequency / self._spread]).conj().astype("c8")
        self._table = self._replicas_at(np.linspace(-0.5, 0.5, REPLICA_STEPS + 1))

        self._interference, self._continuity = interference, Continuity()
        self._last: _LastSlots | None = None
        self._level, self._drowned_frames, self.is_sure = 0.0, 0, False
        self._begin_interval()

    def _begin_interval(self) -> None:
        self._cutter = WindowCutter(phasor(-self._rate, self._length), self._profile.rx.channels)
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
        profile, wave, channels = self._profile, self._profile.waveform, samples.shape[1]
        if self._spectra is None:
            shape = (profile.frames, len(self._offsets), channels, wave.subcarriers)
            self._spectra = np.empty(shape, np.complex64)
        some = slice(self._cut, bisect_right(self._ends, first + len(samples)))
        self._cut, starts = some.stop, self._starts[some, None] - first
        spectra = self._spectra[self.collected :][some]
        looked_at = starts + self._looked_at[self.collected :][some]
        self._raw.append(as_complex(samples.take(looked_at.ravel(), axis=0, mode="clip")))
        if not self._link:
            self._cutter(samples, starts + self._offsets, spectra)
            return
        slots = self._cutter(samples, starts + self._windows, self._link.room(len(starts)))
        keep_band(slots[:, : len(self._offsets)], spectra)
        own = self._starts[some]
        self._for_link.append((self._frames[some], own, self._cycles(own, self._windows)))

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
            self._interference.find_tones(spectra)
        noise, total = self._interference.clean(spectra)
        if not np.isfinite(total).all():
            raise AfdmError(NOT_FINITE)
        hits = self._interference.hits(noise)
        usable = ~(hits & (total > LOUD * self._interference.usual))
        cycles = self._cycles(starts, self._offsets)
        fraction = self._timing.at(frames) - starts
        steps = np.rint((fraction + 0.5) * REPLICA_STEPS).astype(int)
        match = _match(spectra, self._table.take(steps, axis=0), cycles)

        errors, weights = np.zeros((2, len(frames)))
        self._drowned_frames = 0 if usable.any() else self._drowned_frames + len(frames)
        if self._drowned_frames * self._profile.frame_s > LONGEST_BURST_S:
            return False
        if usable.any():
            measured = self._timing_errors(match, usable, noise)
            if measured is None or self._is_broken(spectra, match, usable, noise, cycles):
                return False
            errors, weights = measured * wave.oversampling, (~hits).mean(axis=1)
        self._timing.add(errors + steps / REPLICA_STEPS - 0.5 - fraction, weights)
        self._blocks.append((starts, cycles, match[:, 0], noise))
        self.collected += len(frames)
        if self._link and self._link.is_due(self.collected == self._profile.frames):
            self.flush()
        self._begin_block()
        return True

    def _timing_errors(self, match: Array, usable: Array, noises: Array) -> Array | None:
        """Return each frame's timing error, or None if the direct path has gone or has jumped."""
        direct, count = match[:, 0], np.count_nonzero(usable) * match.shape[3]
        level, noise = float(power(direct)[usable].mean()), float(noises[usable].mean())
        floor = noise * (1 + PRESENT_SIGMAS / np.sqrt(count))
        if not level > max(floor, self._level / DEEPEST_FADE):
            return None
        self._level = level
        self.is_sure |= level > CLEAR_SNR * noise or self._timing.frames >= LINE_FRAMES
        slopes = -(direct.conj() * match[:, 1]).imag.mean(axis=2)
        per_frame = (level - noise) * 2 * np.pi * self._spread
        errors = (slopes * usable).sum(axis=1) / np.maximum(usable.sum(axis=1), 1) / per_frame
        # The timing error's deviation; 1.8 is 2π / √12, the RMS bandwidth of a flat band.
        scatter = np.sqrt(noise * level / (2 * count)) / (level - noise) / 1.8
        jump = abs(np.average(errors, weights=usable.sum(axis=1)))
        if self._timing.frames >= LINE_FRAMES and jump > TIMING_JUMP + TIMING_SIGMAS * scatter:
            return None
        return np.asarray(np.clip(errors, -1, 1))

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
        for new, old in zip(self._last, last, strict=True):
            new[~usable[at]] = old[~usable[at]]
        replicas = self._replicas_at(self._timing.at(last.frames) - last.starts)
        earlier = _match(last.spectra[:, None], replicas, last.cycles[:, None]).swapaxes(0, 2)
        return self._continuity.is_broken(
            np.concatenate([earlier, match]) / np.sqrt(self._level),
            np.vstack([last.usable, usable]),
            self._frames[0] - last.frames,
            np.vstack([last.noise, noise]) / self._level,
        )

    def _replicas_at(self, fraction: Array) -> Array:
        """Return the pilot and its slope, [frame, 2, M], for frames `fraction` after their cuts."""
        wave = self._profile.waveform
        ramps = delay_ramp(-LEAD - fraction / wave.oversampling, wave.subcarriers)
        return ramps[:, None] * self._replicas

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
        delays = (starts - self._timing.at(frames)) / wave.oversampling
        turns = cycles[:, 0] - _phases(direct * np.where(clean, 1, 1e-6)[..., None]) / (2 * np.pi)
        by_slot = delay_ramp(
            -self._timing.slope * within / wave.oversampling,
            wave.subcarriers,
            cycles[0] - cycles[0, 0] - step_cycles * within,
        )

        direct_power = float(power(direct)[clean].mean())
        noise = float(noises[clean].mean())
        by_channel = np.repeat(by_slot[:, None], spectra.shape[2], axis=1)
        if weights is not None and not hits.any():  # one pass does both
            by_channel, weights = by_channel * weights, None
        align(spectra, delays, turns, by_channel)
        if hits.any():
            fill_gaps(spectra, hits, noise, wave)
        if weights is not None:
            with unbuffered():
                spectra *= weights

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
            self._timing.slope / profile.frame_samples * 1e6,
            direct_power / (noise * wave.subcarriers),
            raw,
            float(hits.mean()),
        )


@kernel(writes("c8", 4), reads("f8", 1), reads("f8", 1), reads("c8", 3))
def align(spectra: Array, delays: Array, cycles: Array, by_channel: Array) -> None:
    """Multiply spectra [frame, tx, channel, M] by each frame's `delay_ramp`, and `by_channel`."""
    frames, antennas, channels, size = spectra.shape
    ramp = np.empty(size, np.complex64)
    for frame in range(frames):
        step = np.exp(-2j * np.pi * delays[frame] / size)
        value = np.exp(2j * np.pi * (cycles[frame] + delays[frame] * (size // 2) / size))
        for m in range(-(size // 2), size - size // 2):
            ramp[m], value = value, value * step
        for tx in range(antennas):
            for rx in range(channels):
                for m in range(size):
                    spectra[frame, tx, rx, m] *= ramp[m] * by_channel[tx, rx, m]


def _match(spectra: Array, replicas: Array, cycles: Array) -> Array:
    """Return each slot's match with its frame's replicas: [frame, 2, tx, channel]."""
    rows = spectra.reshape(len(spectra), 1, -1, spectra.shape[3])
    match = (rows @ replicas[..., None]).reshape(len(spectra), 2, *spectra.shape[1:3])
    return match * cis(2 * np.pi * cycles)[:, None, :, None]


def _phases(direct: Array) -> Array:
    """Return each frame's phase against the signature that all frames share."""
    rows = direct.reshape(len(direct), -1)
    signature = rows[power(rows).sum(axis=1).argmax()]
    signature = signature * cis(np.angle(np.vdot(signature, rows[0])))  # the first frame's is zero
    for _ in range(3):
        phases = np.angle(rows @ signature.conj())
        signature = cis(-phases) @ rows
    return phases
