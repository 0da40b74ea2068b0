"""The channel between the transmitter's streams and the receiver's.

Output is computed in chunks on a fixed grid, each from its own span of input and its own seed.
So it is the same to the last bit however the input is cut, and any chunk can be had on its own.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft

from gr_afdm.channel import impairments
from gr_afdm.channel.propagation import Propagation
from gr_afdm.dsp.arrays import Array, cis, complex_noise, phasor
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Path, Scene
from gr_afdm.waveform.frame import mean_power, pilot_frame

Source = Callable[[int, int], Array]  # (first sample, count) -> [antenna, count]

CHUNK_SAMPLES = 8192  # at least, where an interval is as long; targets stand still within one
MARGIN = 128  # samples each side of a chunk for the tails of a fractional delay, half of it a ramp
_ELEMENTS, _PHASES, _NOISE, _WALK, _RAIL = range(5)


def repeating(frame: Array) -> Source:
    """Return a source that sends `frame` [antenna, sample] over and over from sample zero."""

    def source(first: int, count: int) -> Array:
        index = np.arange(first, first + count)
        return frame.take(index % frame.shape[1], axis=1) * (index >= 0)

    return source


class Channel:
    """A scene between a profile's arrays. `stop` places the profile's subarray on its rail."""

    def __init__(self, profile: Profile, scene: Scene, stop: int | None = None) -> None:
        self.profile, self.scene = profile, scene
        wave, fault = profile.waveform, scene.faults
        frames = min(profile.frames, math.ceil(CHUNK_SAMPLES / profile.frame_samples))
        self.chunk = frames * profile.frame_samples
        self._history = wave.prefix * wave.oversampling + MARGIN
        self._size = fft.next_fast_len(self._history + self.chunk + MARGIN + 1)
        self._take = [scene.seed, 0 if stop is None else stop + 1]  # radios restart at each stop

        positions = profile.rx_positions_m
        if stop is not None and (part := profile.rx.subarray):
            fixed = positions[:1] - wave.wavelength_m  # the reference stands beside the rail
            moved = positions[stop * part.step :][: part.channels]
            along, *ends = np.random.default_rng([*self._take, _RAIL]).normal(
                0, fault.rail_error_m, 3
            )
            moved = moved + along + 1j * np.linspace(ends[0], ends[1], part.channels)
            positions = np.concatenate([moved, fixed[: part.reference]])
        self.channels = len(positions)
        if fault.element_delay_s > 4 / wave.bandwidth_hz:
            raise AfdmError("scene: faults.element_delay_s is over 4 samples. Its unit is seconds.")
        radios = scene.seed if fault.element_seed is None else fault.element_seed
        tx_errors, rx_errors = (
            impairments.element_errors(
                fault, count, np.random.default_rng([radios, _ELEMENTS, side])
            )
            for side, count in enumerate((profile.tx.elements, self.channels))
        )
        self._propagation = Propagation(profile, positions, tx_errors, rx_errors)

        paths = self._paths(0.0)
        self._phases = np.random.default_rng([scene.seed, _PHASES]).random(len(paths))
        self._start, self._carrier_phase = fault.start_sample, 0.0
        if stop is not None and profile.free_running:
            rng = np.random.default_rng([*self._take, _PHASES])
            self._start += int(rng.integers(profile.frame_samples))
            self._carrier_phase = rng.random()
        ppm = fault.clock_ppm if fault.sample_clock_ppm is None else fault.sample_clock_ppm
        self._pace = 1 / (1 + ppm * 1e-6)  # transmitted samples per received one
        self._walk = impairments.PhaseNoise(
            fault.phase_noise_hz, wave.sample_rate_hz, self.chunk, [*self._take, _WALK]
        )
        self._power = mean_power(profile)
        self.snr_db = scene.snr_db  # may be changed while running
        heard = sum(10 ** (path.gain_db / 10) for path in paths) * self._power + self._noise_power
        self.full_scale = math.sqrt(heard or 1) * 10 ** (fault.headroom_db / 20)

    @property
    def _noise_power(self) -> float:
        if self.snr_db is None:
            return 0.0
        return self._power * self.profile.waveform.oversampling * 10 ** (-self.snr_db / 10)

    def _paths(self, time_s: float) -> list[Path]:
        wave = self.profile.waveform
        paths = self.scene.paths_at(self.profile, time_s)
        latest = wave.prefix / wave.bandwidth_hz
        for name, path in zip(self.scene.names(), paths, strict=True):
            when = f" after {time_s:.3g} s" if time_s else ""
            if path.delay_s > latest:
                raise AfdmError(
                    f"scene: {name} has delay_s {path.delay_s:.4g}{when}, later than the prefix "
                    f"({latest:.4g} s). Bring it closer, or raise the profile's waveform.prefix."
                )
            if abs(path.doppler_hz) > wave.bandwidth_hz / 2:
                raise AfdmError(f"scene: {name} has a doppler_hz outside the profile's bandwidth.")
        return paths

    def time_s(self, sample: float) -> float:
        """Return the scene's time at a received sample."""
        return (sample * self._pace + self._start) / self.profile.waveform.sample_rate_hz

    def span(self, index: int) -> tuple[int, int]:
        """Return the first and the count of the transmitted samples that a chunk is made from."""
        first = math.floor(index * self.chunk * self._pace) + self._start
        return first - self._history, self._size

    def _spectra(self, sent: Array) -> Array:
        """Return the FFT of a span, its ends faded and its time axis on the receiver's clock."""
        ramp = np.sin(np.linspace(0, np.pi / 2, MARGIN // 2, dtype=np.float32)) ** 2
        sent = sent.astype(np.complex64)
        sent[:, : len(ramp)] *= ramp
        sent[:, -len(ramp) :] *= ramp[::-1]
        spectra = fft.fft(sent)
        if self._pace == 1:
            return spectra
        slip = ((self._pace - 1) * (np.arange(self._size) - self._size / 2)).astype(np.float32)
        slope = (2j * np.pi * fft.fftfreq(self._size)).astype(np.complex64)
        order, term, weight = 0, np.pi * abs(slip[0]), np.ones_like(slip)
        while term > 1e-4:  # a Taylor series in the slip, a small part of a sample
            order += 1
            spectra, weight = spectra * slope, weight * slip / order
            sent += fft.ifft(spectra) * weight
            term *= np.pi * abs(slip[0]) / (order + 1)
        return fft.fft(sent)

    def _echoes(self, index: int, sent: Array) -> Array:
        wave, scene = self.profile.waveform, self.scene
        spectra = self._spectra(sent)
        advance = index * self.chunk * self._pace % 1
        advance += (self._pace - 1) * (self._size / 2 - self._history)
        start_s = self.time_s(index * self.chunk)
        paths = self._paths(self.time_s((index + 0.5) * self.chunk))
        offset_hz = -scene.faults.clock_ppm * 1e-6 * wave.carrier_hz
        heard = np.zeros((self.chunk, self.channels), np.complex64)
        for number, path in enumerate(paths):
            tx_range = None
            if number >= len(paths) - len(scene.target) and path.range_m:
                tx_range = max(path.delay_s * LIGHT_MPS - path.range_m, 1e-3)
            waves, weights = self._propagation.echo(spectra, path, tx_range, advance)
            shift_hz = path.doppler_hz + offset_hz
            cycles = self._phases[number] if path.phase_deg is None else path.phase_deg / 360
            cycles += self._carrier_phase + shift_hz * start_s % 1
            shift = phasor(shift_hz * self._pace / wave.sample_rate_hz, self.chunk, cycles)
            waves = waves[:, self._history : self._history + self.chunk] * shift
            heard += waves.T @ (weights * 10 ** (path.gain_db / 20)).astype(np.complex64)
        return heard

    def analogue(self, index: int, source: Source) -> Array:
        """Return one chunk as it reaches the converters, [sample, channel]."""
        fault = self.scene.faults
        heard = self._echoes(index, source(*self.span(index)))
        if fault.phase_noise_hz:
            heard *= self._walk.phasor(index)[:, None]
        if noise_power := self._noise_power:
            noise = complex_noise(np.random.default_rng([*self._take, _NOISE, index]), *heard.shape)
            noise *= np.float32(math.sqrt(noise_power))
            heard += noise
        if fault.iq_gain_db or fault.iq_phase_deg:
            heard = impairments.imbalance(heard, fault.iq_gain_db, fault.iq_phase_deg)
        if fault.dc_offset_db is not None:
            level = math.sqrt(self._power) * 10 ** (fault.dc_offset_db / 20)
            heard += (level * cis(np.arange(self.channels) + 1.0)).astype(np.complex64)
        return heard

    def render(self, index: int, source: Source, count: int | None = None) -> Array:
        """Return one chunk, or its first `count` samples, as it reaches the host."""
        fault = self.scene.faults
        heard = self.analogue(index, source)[:count]
        if fault.bits or "headroom_db" in fault.model_fields_set:
            heard = impairments.quantise(heard / np.float32(self.full_scale), fault.bits or 24)
        return impairments.without_lost(heard, index * self.chunk, fault.lost)

    def received_count(self, sent_count: int) -> int:
        """Return how many samples the receiver takes while `sent_count` are sent."""
        return max(round((sent_count - self._start) / self._pace), 0)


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
        while sum(self.channel.span(self._index)) <= self._sent:
            self._index += 1
            yield self.channel.render(self._index - 1, self._source)

    def finish(self) -> Iterator[Array]:
        """Yield the last samples, which were waiting for input that will not come."""
        total = self.channel.received_count(self._sent)
        while (left := total - self._index * self.channel.chunk) > 0:
            self._index += 1
            yield self.channel.render(self._index - 1, self._source, left)


def frames_to_send(profile: Profile, scene: Scene, reports: int) -> int:
    """Return how many frames give `reports` intervals, allowing for a late start and lock."""
    late = math.ceil(max(scene.faults.start_sample, 0) / profile.frame_samples)
    spare = 3 if profile.free_running else 0
    return reports * profile.frames + late + min(spare, max(profile.frames - 1, 1))


def emulate(
    profile: Profile, scene: Scene, frames: int, stop: int | None = None
) -> Iterator[Array]:
    """Yield the samples [sample, channel] that are heard while `frames` pilot frames are sent."""
    emulator, frame = Emulator(Channel(profile, scene, stop)), pilot_frame(profile)
    for _ in range(frames):
        yield from emulator.push(frame)
    yield from emulator.finish()
