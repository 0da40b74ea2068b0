"""The timing and carrier loop: it follows the direct path, and notices when samples are lost.

Frames are cut on whole samples as they arrive, a block at a time. When an interval is complete,
a straight line through its measured arrival times gives each slot's exact shift, and the direct
path gives each frame's phase. The two are measured apart, so one oscillator need not drive both.
The line's slope is the sample clock offset (SCO). The mean phase step per frame corrects the
carrier frequency offset (CFO), once per coherent processing interval (CPI).
"""

from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import fft

from gr_afdm.dsp.arrays import Array, cis, delay_ramp, energy, phasor, power, unbuffered
from gr_afdm.errors import NOT_FINITE, AfdmError
from gr_afdm.receiver.health import LOOKED_AT
from gr_afdm.receiver.symbols import to_band
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.pilot import pilot_symbol
from gr_afdm.waveform.prefix import edges

# The direct path's delay in each window, in samples at the bandwidth. It keeps the path inside the
# prefix through the largest timing error that the loop takes.
LEAD = 1.0
BLOCK_FRAMES = 128  # the most between two timing updates. Empirical: benchmarks/realtime.py
REPLICA_STEPS = 256  # in a sample; the rounding, at most 1/512, is added back to the timing error
# The fewest frames that the line runs through, once there are as many. Empirical:
# test_lock_from_anywhere_with_two_independent_clocks.
LINE_FRAMES = 32
DC_OVER_NOISE = 4  # in power; noise alone passes with a chance of e⁻⁴, 2%, on one channel
PRESENT_SIGMAS = 6  # of the mean noise power, by which the direct path must exceed it
# What counts as lost samples. All empirical:
# test_an_unannounced_loss_drops_its_interval_and_no_other, and the soak run of
# benchmarks/faults.py.
DEEPEST_FADE = 4  # in power from one block to the next: 6 dB
TIMING_JUMP, TIMING_SIGMAS = 0.15, 10  # samples, and deviations of the timing error
SLOT_JUMP, DRIFT_MULTIPLE = 0.1, 60  # of the direct path's power, and of the usual change


class Aligned(NamedTuple):
    """One aligned interval."""

    spectra: Array  # [frame, tx, channel, M]
    first_sample: float
    carrier_offset_hz: float
    clock_offset_ppm: float
    direct_power: Array  # [tx, channel]
    direct_snr: float
    raw: Array  # a few samples [sample, channel] from all over it


class Timing:
    """The straight line through the latest frames' arrival times, in samples."""

    def __init__(self, position: float, period: int, memory: int) -> None:
        self._origin, self._nominal, self._memory = position, period, memory
        self._arrivals = np.zeros(0)  # of each remembered frame, against the nominal period
        self._offset = self.slope = 0.0
        self.frames = 0

    def at(self, frames: Array | int) -> Array:
        return np.asarray(self._origin + self._offset + (self._nominal + self.slope) * frames)

    def add(self, errors: Array) -> None:
        """Take the next frames' timing errors: their arrival less its prediction."""
        index = self.frames + np.arange(len(errors))
        arrivals = self._offset + self.slope * index + errors
        self._arrivals = np.concatenate([self._arrivals, arrivals])[-self._memory :]
        self.frames += len(errors)
        index = np.arange(self.frames - len(self._arrivals), self.frames)
        apart = index - index.mean()
        self.slope = float(apart @ self._arrivals / (apart @ apart + 2))  # two frames prove little
        self._offset = float(self._arrivals.mean() - self.slope * index.mean())


class TimingCarrierLoop:
    """Aligns frames from `position` on. Positions count samples from the start of the stream."""

    def __init__(self, profile: Profile, position: float, carrier_offset_hz: float) -> None:
        self._profile, wave = profile, profile.waveform
        self._timing = Timing(position, profile.frame_samples, max(profile.frames, LINE_FRAMES))
        self._rate = carrier_offset_hz / wave.sample_rate_hz  # cycles per sample
        self._phase, self._phase_at = 0.0, int(position)  # the mixer's cycles at one sample
        self._length = wave.subcarriers * wave.oversampling
        lead = round((wave.prefix - LEAD) * wave.oversampling)
        self._offsets = wave.slot_samples * np.arange(1, profile.frame_slots) + lead
        # The silence before each slot, once the latest echo has passed, shows the DC offset.
        # It keeps two samples clear of the next slot, and one of that echo.
        silent = wave.slot - 2 * wave.prefix - wave.subcarriers - edges(wave)[1] - 3
        self._silence = np.arange(-max(silent, 0) * wave.oversampling, 0) - lead
        self._silence -= 2 * wave.oversampling

        # The same samples give the levels however the stream is cut into pieces.
        each, extent = -(-LOOKED_AT // profile.frames), self._offsets[-1] + self._length
        self._looked_at = np.random.default_rng(0).integers(extent, size=(profile.frames, each))

        pilot = fft.fft(pilot_symbol(wave), norm="forward")
        frequency, weight = fft.fftfreq(wave.subcarriers), power(pilot)
        frequency = frequency - frequency @ weight
        self._spread = float(np.sqrt(frequency**2 @ weight))
        self._replicas = np.array([pilot, pilot * frequency / self._spread]).conj().astype("c8")
        self._table = self._replicas_at(np.linspace(-0.5, 0.5, REPLICA_STEPS + 1))

        self._last: tuple[Array, Array, Array] | None = None  # spectra, start, cycles
        self._level = 0.0
        self._steps = np.zeros(0)
        self._begin_interval()

    def _begin_interval(self) -> None:
        wave, mixer = self._profile.waveform, phasor(-self._rate, self._length)
        self._mixer = np.repeat(mixer[:, None], self._profile.rx.channels, axis=1).T  # as they lie
        self._dc_spectrum = to_band(mixer, wave)
        self.collected = 0
        self._spectra: Array | None = None
        self._blocks: list[tuple[Array, Array, Array]] = []  # starts, cycles, direct path
        self._phase_steps: list[Array] = []
        self._raw: list[Array] = []
        self._begin_block()

    def _begin_block(self) -> None:
        done = self._timing.frames
        count = min(BLOCK_FRAMES, max(done, 2), self._profile.frames - self.collected)
        self._frames = done + np.arange(count)
        self._starts = np.rint(self._timing.at(self._frames)).astype(int)
        self._ends = (self._starts + self._offsets[-1] + self._length).tolist()
        # Frames a nominal period apart are one strided view; the clock's drift breaks the runs.
        steps = np.diff(self._starts)
        self._breaks = (np.flatnonzero(steps != self._profile.frame_samples) + 1).tolist()
        self._cut = 0  # of these frames
        self._silent: list[Array] = []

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
        spectra, starts = self._spectra[self.collected :], self._starts + (self._offsets[0] - first)
        done, self._cut = self._cut, bisect_right(self._ends, first + len(samples))
        self._silent.append(
            samples.take((starts[done : self._cut, None] + self._silence).ravel(), axis=0)
        )
        looked_at = self._looked_at[self.collected :][done : self._cut]
        self._raw.append(
            samples.take(
                (self._starts[done : self._cut, None] - first + looked_at).ravel(),
                axis=0,
                mode="clip",
            )
        )
        row, value = samples.strides
        strides = (profile.frame_samples * row, wave.slot_samples * row, value, row)
        breaks = [frame for frame in self._breaks if done < frame < self._cut]
        for start, end in pairwise([done, *breaks, self._cut]):
            shape = (end - start, len(self._offsets), channels, self._length)
            windows = as_strided(samples[starts[start] :], shape, strides, writeable=False)
            to_band(windows, wave, self._mixer, spectra[start:end])

    def follow(self) -> bool:
        """Measure the direct path in a complete block. Return whether the block is unbroken."""
        wave, frames, starts = self._profile.waveform, self._frames, self._starts
        assert self._spectra is not None
        spectra = self._spectra[self.collected :][: len(frames)]
        if len(silent := np.concatenate(self._silent)):
            offset = np.full(len(silent), 1 / len(silent), silent.dtype) @ silent
            if power(offset).sum() * len(silent) ** 2 > DC_OVER_NOISE * energy(silent):
                with unbuffered():
                    spectra -= np.outer(offset, self._dc_spectrum)
        cycles = -(self._phase + self._rate * (starts[:, None] + self._offsets - self._phase_at))

        fraction = self._timing.at(frames) - starts
        steps = np.rint((fraction + 0.5) * REPLICA_STEPS).astype(int)
        match = _match(spectra, self._table.take(steps, axis=0), cycles)
        direct = match[:, 0]
        level = float(power(direct).mean())
        some = slice(None, None, len(frames) // 8 + 1)
        noise = max(energy(spectra[some]) / direct[some].size - power(direct[some]).mean(), 0)
        noise /= wave.subcarriers
        if not np.isfinite(noise + level):
            raise AfdmError(NOT_FINITE)
        floor = noise * (1 + PRESENT_SIGMAS / np.sqrt(direct.size))
        present = level > max(floor, self._level / DEEPEST_FADE)
        if not present or self._jumps(match, frames, level, noise):
            return False
        timing_error = -(direct.conj() * match[:, 1]).imag.mean(axis=(1, 2)) / (level - noise)
        timing_error /= 2 * np.pi * self._spread
        # The timing error's deviation; 1.8 is 2π / √12, the RMS bandwidth of a flat band.
        scatter = np.sqrt(noise * level / (2 * direct.size)) / (level - noise) / 1.8
        allowed = TIMING_JUMP + TIMING_SIGMAS * scatter
        if self._timing.frames >= LINE_FRAMES and abs(timing_error.mean()) > allowed:
            return False

        rounding = steps / REPLICA_STEPS - 0.5 - fraction
        self._timing.add(np.clip(timing_error, -1, 1) * wave.oversampling + rounding)
        self._level, self._last = level, (spectra[-1:].copy(), starts[-1:], cycles[-1:])
        self._blocks.append((starts, cycles, direct))
        self.collected += len(frames)
        self._begin_block()
        return True

    def _replicas_at(self, fraction: Array) -> Array:
        """Return the pilot and its slope, [frame, 2, M], for frames `fraction` after their cuts."""
        wave = self._profile.waveform
        ramps = delay_ramp(-LEAD - fraction / wave.oversampling, wave.subcarriers)
        return ramps[:, None] * self._replicas

    def _jumps(self, match: Array, frames: Array, level: float, noise: float) -> bool:
        """Return whether a slot differs from the frame before by more than noise and drift do."""
        if self._last is not None:
            spectra, start, cycles = self._last
            replicas = self._replicas_at(self._timing.at(frames[:1] - 1) - start)
            match = np.concatenate([_match(spectra, replicas, cycles), match])
        if len(match) < 2:
            return False
        products = (match[:-1, 0].conj() * match[1:, 0]).sum(axis=(1, 2))
        self._phase_steps.append(np.angle(products))
        usual = cis(np.median(np.concatenate(self._phase_steps[-4:])))
        steps = power(match[1:] - match[:-1] * usual).sum(axis=1).mean(axis=2) / level
        self._steps = np.concatenate([self._steps, steps.ravel()])[-max(256, steps.size) :]
        from_noise = 4 * noise / level  # two frames, two replicas
        from_drift = max(np.median(self._steps) - from_noise, 0)  # phase noise, strong movers
        # Noise gives χ² with 4 degrees per channel, and passes this with a chance under 1e-9.
        tail = 2.5 + 10 / match.shape[3]
        return bool(steps.max() > SLOT_JUMP + tail * from_noise + DRIFT_MULTIPLE * from_drift)

    def interval(self, weights: Array | None) -> Aligned:
        """Return the completed interval, with the direct path still at a delay of `LEAD`."""
        profile, wave, spectra = self._profile, self._profile.waveform, self._spectra
        assert spectra is not None
        starts, cycles, direct = (np.concatenate(part) for part in zip(*self._blocks, strict=True))
        frames = self._timing.frames - profile.frames + np.arange(profile.frames)
        within = (self._offsets - self._offsets.mean()) / profile.frame_samples  # in frames
        step_cycles = (
            float(np.concatenate(self._phase_steps).mean()) / (2 * np.pi)
            if self._phase_steps
            else 0.0
        )
        by_frame = delay_ramp(
            (starts - self._timing.at(frames)) / wave.oversampling,
            wave.subcarriers,
            cycles[:, 0] - _phases(direct) / (2 * np.pi),
        )
        by_slot = delay_ramp(
            -self._timing.slope * within / wave.oversampling,
            wave.subcarriers,
            cycles[0] - cycles[0, 0] - step_cycles * within,
        )
        ramps = (by_frame[:, None] * by_slot)[:, :, None]

        direct_power = power(direct).mean(axis=0)
        if profile.frames > 1:
            noise = energy(np.diff(spectra[:2] * ramps[:2], axis=0)) / (2 * direct_power.size)
        else:
            noise = energy(spectra) / direct_power.size - direct_power.mean()
        with unbuffered():
            spectra *= ramps
            if weights is not None:
                spectra *= weights

        now = int(starts[-1] + self._offsets.mean())
        self._phase = (self._phase + self._rate * (now - self._phase_at)) % 1
        self._phase_at = now
        self._rate += step_cycles / profile.frame_samples
        raw = np.concatenate(self._raw)
        self._begin_interval()
        return Aligned(
            spectra,
            float(self._timing.at(frames[0])),
            self._rate * wave.sample_rate_hz,
            self._timing.slope / profile.frame_samples * 1e6,
            direct_power,
            direct_power.mean() / max(noise, 1e-12 * direct_power.mean()),
            raw,
        )


def _match(spectra: Array, replicas: Array, cycles: Array) -> Array:
    """Return each slot's match with its frame's replicas: [frame, 2, tx, channel]."""
    rows = spectra.reshape(len(spectra), 1, -1, spectra.shape[3])
    match = (rows @ replicas[..., None]).reshape(len(spectra), 2, *spectra.shape[1:3])
    return match * cis(2 * np.pi * cycles)[:, None, :, None]


def _phases(direct: Array) -> Array:
    """Return each frame's phase against the signature that all frames share."""
    rows = direct.reshape(len(direct), -1)
    signature = rows[0]
    for _ in range(3):
        phases = np.angle(rows @ signature.conj())
        signature = cis(-phases) @ rows
    return phases
