"""Bursts and tones from other transmitters, as a function of the seed and the received sample."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from gr_afdm.channel.front_end import FrontEnd
from gr_afdm.channel.grid import MARGIN, Grid, faded
from gr_afdm.channel.impairments import add_noise
from gr_afdm.dsp.arrays import Array, cis, phasor
from gr_afdm.dsp.fourier import transform
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.errors import AfdmError
from gr_afdm.settings.interferers import Bursts
from gr_afdm.settings.scene import Scene
from gr_afdm.settings.sections import Waveform

PAIRS = 8  # of bursts in a cell: enough for the gaps to be nearly exponential
ROLL_OFF = 0.1  # of a burst's bandwidth: a soft edge keeps its filter's tails within the margin
_BLOCK = 4096  # samples of noise from one seed
_TIMES, _SAMPLES, _TONES = range(3)


def _rng(seed: list[int], index: int) -> np.random.Generator:
    return np.random.default_rng([*seed, index % 2**32])  # before sample zero it is negative


class BurstNoise:
    """White noise that is switched on and off.

    Time is cut into cells of equally many bursts, each cell from a seed of its own. Lengths come in
    pairs about their mean, so that every cell has exactly the duty.
    """

    def __init__(self, bursts: Bursts, rate_hz: float, seed: list[int]) -> None:
        self._shortest, self._longest = (length * rate_hz for length in bursts.length_s)
        self._busy = PAIRS * (self._shortest + self._longest)
        self._cell, self._seed = self._busy / bursts.duty, seed
        self._held = lru_cache(maxsize=2)(self._edges)

    def _edges(self, cell: int) -> Array:
        """Return the first sample of each of a cell's bursts and the one after it, [burst, 2]."""
        rng = _rng([*self._seed, _TIMES], cell)
        drawn = rng.uniform(self._shortest, self._longest, PAIRS)
        lengths = rng.permutation(np.append(drawn, self._shortest + self._longest - drawn))
        idle = np.sort(rng.uniform(0, max(self._cell - self._busy, 0), len(lengths)))
        ends = cell * self._cell + idle + lengths.cumsum()
        return np.rint(np.stack([ends - lengths, ends], axis=1)).astype(np.int64)

    def samples(self, first: int, count: int) -> Array | None:
        """Return `count` samples of unit power while on, or None if it is off throughout."""
        on = np.zeros(count, bool)
        for cell in range(int(first // self._cell), int((first + count) // self._cell) + 1):
            edges = self._held(cell).clip(first, first + count) - first
            for start, end in edges[edges[:, 0] < edges[:, 1]].tolist():
                on[start:end] = True
        if not on.any():
            return None
        blocks = range(first // _BLOCK, (first + count - 1) // _BLOCK + 1)
        noise = np.zeros((len(blocks), _BLOCK), np.complex64)
        for number, row in zip(blocks, noise, strict=True):
            add_noise(row, _rng([*self._seed, _SAMPLES], number), 1.0)
        return noise.ravel()[first % _BLOCK :][:count] * on


def _band(bandwidth_hz: float, frequencies_hz: Array) -> Array:
    """Return a root-raised-cosine passband that keeps white noise's power."""
    edge = np.clip((abs(frequencies_hz) / bandwidth_hz - 0.5) / ROLL_OFF + 0.5, 0, 1)
    shape = np.cos(np.pi / 2 * edge)
    return shape / np.sqrt(np.mean(shape**2))


class Interference:
    """A scene's interferers, through the receiver's front end. `unit` is a 0 dB path's power."""

    def __init__(
        self, wave: Waveform, scene: Scene, grid: Grid, rx: FrontEnd, unit: float, seed: list[int]
    ) -> None:
        self._grid = grid
        self.power = unit * sum(10 ** (one.level_db / 10) for one in scene.wifi)
        self.power += unit * sum(10 ** (one.level_db / 10) for one in scene.tone)

        def plane_wave(level_db: float, aoa_deg: float, frequencies_hz: Array) -> Array:
            early_s = (rx.positions_m * cis(np.radians(aoa_deg) - np.pi / 2)).real / LIGHT_MPS
            fields = cis(2 * np.pi * np.outer(early_s, wave.carrier_hz + frequencies_hz))
            fields *= math.sqrt(unit) * 10 ** (level_db / 20)
            return rx.couple(fields.astype(np.complex64)) * rx.response(frequencies_hz)

        self._bursts, self._tones = [], []
        bins_hz = fft.fftfreq(grid.size, 1 / grid.rate_hz)
        for number, bursts in enumerate(scene.wifi):
            response = plane_wave(bursts.level_db, bursts.aoa_deg, bins_hz)
            response *= _band(bursts.bandwidth_hz, bins_hz).astype(np.float32)
            self._bursts.append((BurstNoise(bursts, grid.rate_hz, [*seed, number]), response))
        for number, tone in enumerate(scene.tone):
            if abs(tone.offset_hz) > grid.rate_hz / 2:
                raise AfdmError(
                    f"scene: tone[{number + 1}] has an offset_hz outside the sampled band, "
                    f"±{grid.rate_hz / 2:g} Hz. It counts from the carrier."
                )
            response = plane_wave(tone.level_db, tone.aoa_deg, np.array([tone.offset_hz]))
            cycles = np.random.default_rng([*seed, number, _TONES]).random()
            self._tones.append((tone.offset_hz / grid.rate_hz, cycles, response[:, 0]))

    def add_to(self, heard: Array, index: int) -> None:
        """Add them to a chunk [sample, channel]."""
        grid, first = self._grid, index * self._grid.chunk
        for noise, response in self._bursts:
            if (span := noise.samples(first - MARGIN, grid.size)) is not None:
                waves = transform(response, transform(faded(span), 1 / len(span)), inverse=True)
                heard += waves[:, MARGIN : MARGIN + grid.chunk].T
        for rate, cycles, response in self._tones:
            heard += phasor(rate, grid.chunk, cycles + rate * first % 1)[:, None] * response
