"""The channel between the transmitter's streams and the receiver's.

Output is computed in chunks on a fixed grid, each from its own span of input and its own seed.
So it is the same to the last bit however the input is cut, and any chunk can be had on its own.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from gr_afdm.channel import impairments
from gr_afdm.channel.front_end import FrontEnd
from gr_afdm.channel.grid import Grid
from gr_afdm.channel.interference import Interference
from gr_afdm.channel.path_echoes import PathEchoes
from gr_afdm.channel.room_echoes import RoomEchoes
from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene, needs_ray_tracing
from gr_afdm.waveform.frame import mean_power

Source = Callable[[int, int], Array]  # (first sample, count) -> [antenna, count]

_ELEMENTS, _PHASES, _NOISE, _WALK, _RAIL, _INTERFERERS = range(6)


def repeating(frame: Array) -> Source:
    """Return a source that sends `frame` [antenna, sample] over and over from sample zero."""

    def source(first: int, count: int) -> Array:
        index = np.arange(first, first + count)
        return frame.take(index % frame.shape[1], axis=1) * (index >= 0)

    return source


class Channel:
    """A scene between a profile's arrays. `stop` places the profile's subarray on its rail."""

    def __init__(self, profile: Profile, scene: Scene, stop: int | None = None) -> None:
        profile.require_pilot()
        self.profile, self.scene = profile, scene
        wave, fault = profile.waveform, scene.faults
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
        tx, rx = (
            FrontEnd(wave, fault, places, [radios, _ELEMENTS, side])
            for side, places in enumerate((profile.tx_positions_m, positions))
        )

        start, carrier_cycles = fault.start_sample, 0.0
        if stop is not None and profile.free_running:
            rng = np.random.default_rng([*self._take, _PHASES])
            start += int(rng.integers(profile.frame_samples))
            carrier_cycles = rng.random()
        self._grid = grid = Grid(profile, fault, start, carrier_cycles)
        self.chunk, self.span, self.time_s = grid.chunk, grid.span, grid.time_s

        paths = PathEchoes(profile, scene, grid, tx, rx, [scene.seed, _PHASES])
        self._echoes: list[PathEchoes | RoomEchoes] = [paths]
        # This is what a seed stands for in stored sweeps of plain paths.
        self._add_noise = impairments.add_exact_noise
        if needs_ray_tracing(scene) or scene.vehicle:
            self._add_noise = impairments.add_noise
        if needs_ray_tracing(scene):
            room = RoomEchoes(profile, scene, grid, tx, rx)
            self._echoes = [room] if paths.is_empty else [room, paths]
        self._walk = impairments.PhaseNoise(
            fault.phase_noise_hz, wave.sample_rate_hz, self.chunk, [*self._take, _WALK]
        )
        self._power = mean_power(profile)
        self._interference = Interference(
            wave, scene, grid, rx, self._power, [*self._take, _INTERFERERS]
        )
        self.snr_db = scene.snr_db  # may be changed while running

    @cached_property
    def full_scale(self) -> float:
        """The converters' range. It is set when first needed, and stays."""
        heard = sum(echoes.power for echoes in self._echoes) * self._power + self._noise_power
        heard += self._interference.power
        return math.sqrt(heard or 1) * 10 ** (self.scene.faults.headroom_db / 20)

    @property
    def _noise_power(self) -> float:
        if self.snr_db is None:
            return 0.0
        return self._power * self.profile.waveform.oversampling * 10 ** (-self.snr_db / 10)

    def analogue(self, index: int, source: Source) -> Array:
        """Return one chunk as it reaches the converters, [sample, channel]."""
        fault = self.scene.faults
        sent = source(*self.span(index))
        heard, *others = (echoes.heard(index, sent) for echoes in self._echoes)
        for other in others:
            heard += other
        if fault.phase_noise_hz:
            heard *= self._walk.phasor(index)[:, None]
        self._interference.add_to(heard, index)
        if noise_power := self._noise_power:
            rng = np.random.default_rng([*self._take, _NOISE, index])
            self._add_noise(heard, rng, math.sqrt(noise_power))
        if fault.iq_gain_db or fault.iq_phase_deg:
            heard = impairments.imbalance(heard, fault.iq_gain_db, fault.iq_phase_deg)
        if fault.dc_offset_db is not None:
            level = math.sqrt(self._power) * 10 ** (fault.dc_offset_db / 20)
            heard += (level * cis(np.arange(self.channels) + 1.0)).astype(np.complex64)
        return heard

    def render(self, index: int, source: Source, count: int | None = None, skip: int = 0) -> Array:
        """Return one chunk, or its samples from `skip` to `count`, as it reaches the host."""
        fault = self.scene.faults
        heard = self.analogue(index, source)[skip:count]
        if fault.bits or "headroom_db" in fault.model_fields_set:
            heard = impairments.quantise(heard, fault.bits or 24, self.full_scale)
        return impairments.without_lost(heard, index * self.chunk + skip, fault.lost)

    def received_count(self, sent_count: int) -> int:
        """Return how many samples the receiver takes while `sent_count` are sent."""
        return max(round((sent_count - self._grid.start) / self._grid.pace), 0)
