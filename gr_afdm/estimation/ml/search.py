"""Ranking cells of Doppler, delay and transmit beam by how little they look like noise.

Searching every wavefront in every cell would be slow. A cell is ranked by its energy instead:
summed over both arrays, which is quick, or within windows of neighbouring receive beams, which
loses little because even a near target fills only a few. The best cells are then searched fully.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.arrays import Array, power, surprise, wrap
from gr_afdm.estimation.ml.wavefront import DenseLocator, DictionaryLocator, is_dense
from gr_afdm.estimation.model import Model, tones
from gr_afdm.estimation.targets import widest_sine

DELAY_STEP, DOPPLER_STEP = 0.6, 0.5
SUMMED_CHANNELS = 64  # up to here, summing all channels is the only search
GLANCE_ELEMENTS = 32
MANY_FRAMES = 16  # enough to tell a line from what fills every Doppler


class Cell(NamedTuple):
    """Indices on the search grid. `beam` is None where the transmit array was summed over."""

    line: int
    doppler: int
    delay: int
    beam: int | None


class Search:
    """The grid of one model."""

    def __init__(self, model: Model) -> None:
        profile, space = model.profile, model.space
        self._model, frames, antennas = model, profile.frames, profile.tx.elements
        prefix = profile.waveform.prefix
        self.delays = np.linspace(0, prefix, int(np.ceil(prefix / DELAY_STEP)) + 1)
        count = max(round(2 * space.most_doppler / DOPPLER_STEP), 1)
        self.dopplers = ((np.arange(count) + 0.5) / count * 2 - 1) * space.most_doppler
        doppler, delay = np.meshgrid(self.dopplers, self.delays, indexing="ij")
        cells = space.coordinates(delay.ravel(), doppler.ravel())[0]
        self._cells = (cells.conj().T / np.linalg.norm(cells, axis=1)).astype(np.complex64)

        self.slot_turns = 2 * np.pi * fft.fftfreq(2 * antennas - 1)
        beams = tones(self.slot_turns, antennas)[0].conj() / np.sqrt(antennas)
        self._tx_beams = beams.astype(np.complex64)

        self.frame_turns = 2 * np.pi * fft.fftfreq(2 * frames if frames > 1 else 1)
        kept = 1 - power(fft.fft(np.ones(frames) / frames, len(self.frame_turns))) * model.zero_mean
        self._line_scale = np.where(kept > 0.1, (frames * kept + 1e-30) ** -0.5, 0).astype("f4")

        self._dense = is_dense(profile)
        self._locate = (DenseLocator if self._dense else DictionaryLocator)(profile)
        self.has_beams = antennas * profile.rx.elements > SUMMED_CHANNELS
        if self._dense:
            self._fft_size = fft.next_fast_len(int(1.25 * profile.rx.elements))
            visible = widest_sine(profile) * profile.rx.spacing_wavelengths * self._fft_size
            side = min(int(visible) + 2, self._fft_size // 2)
            self._visible = np.arange(-side, side)

    def lines(self, residual: Array) -> Array:
        """Return the residual's spectrum over frames, [line, tx, rx, subspace]."""
        if len(residual) == 1:
            return residual
        lines = fft.fft(residual, len(self.frame_turns), axis=0)
        lines *= self._line_scale[:, None, None, None]
        return lines

    def summed(self, lines: Array, noise: float) -> Array:
        """Return each cell's surprise, [line, Doppler, delay, 1], from its energy on both arrays."""
        if self.has_beams:
            lines = lines[:, :, :: -(-lines.shape[2] // GLANCE_ELEMENTS)]
        channels = lines.shape[1] * lines.shape[2]
        matched = (lines.reshape(-1, lines.shape[3]) @ self._cells).view(np.float32)
        matched = matched.reshape(len(lines), channels, -1)
        total = np.einsum("lck,lck->lk", matched, matched)
        total = (total[:, ::2] + total[:, 1::2]).astype(float)
        if self._model.profile.frames >= MANY_FRAMES:
            noise = np.maximum(noise, np.median(total[::2], axis=0) / channels)
        return self._shaped(surprise(total / noise, channels)[:, None])

    def beams(self, lines: Array, noise: float) -> Array:
        """Return each cell's surprise, [line, Doppler, delay, beam], from its best receive window."""
        return self._shaped(np.array([self._line_beams(line, noise) for line in lines]))

    def _shaped(self, scores: Array) -> Array:
        lines, beams, _ = scores.shape
        return scores.swapaxes(1, 2).reshape(lines, len(self.dopplers), len(self.delays), beams)

    def _line_beams(self, line: Array, noise: float) -> Array:
        antennas, elements, size = line.shape
        if self._dense:
            line = fft.fft(line, self._fft_size, axis=1)[:, self._visible]
            noise *= elements
        matched = (line.reshape(-1, size) @ self._cells).reshape(antennas, -1)
        # With receive beams first, each pass below runs over long contiguous rows.
        energies = np.empty((line.shape[1], len(self._tx_beams), self._cells.shape[1]), np.float32)
        for beam, steered in enumerate(self._tx_beams @ matched):
            steered = steered.reshape(len(energies), -1)
            np.square(steered.real, out=energies[:, beam])
            energies[:, beam] += np.square(steered.imag)
        if not self._dense:
            return surprise(energies.sum(axis=0, dtype=float) / noise, elements)
        overlap = self._fft_size / elements  # neighbouring beams share noise
        best = surprise(energies.max(axis=0).astype(float) / noise, 1)
        width = 2
        while len(energies) > 3:
            windows = energies[:-1] + energies[1:]  # each overlaps the next by half
            total = windows.max(axis=0).astype(float) / (noise * overlap)
            best = np.maximum(best, surprise(total, width / overlap))
            energies, width = windows[::2], 2 * width
        return best

    def peaks(self, scores: Array, least: float) -> Iterator[tuple[Cell, float]]:
        """Yield the local peaks of `summed` or `beams` above `least`, the highest first."""
        beams = scores.shape[3]
        flat = np.flatnonzero(scores > least)
        for index in flat[np.argsort(-scores.ravel()[flat])]:
            line, doppler, delay, beam = map(int, np.unravel_index(index, scores.shape))
            around = scores[:, max(doppler - 1, 0) : doppler + 2, max(delay - 1, 0) : delay + 2]
            around = around.take(range(line - 1, line + 2), 0, mode="wrap")
            if around.take(range(beam - 1, beam + 2), 3, mode="wrap").max() <= scores.flat[index]:
                yield Cell(line, doppler, delay, beam if beams > 1 else None), scores.flat[index]

    def inspect(self, lines: Array, cell: Cell, noise: float) -> Array:
        """Return the six parameters of the strongest echo in a cell."""
        line = lines[cell.line]
        column = self._cells[:, cell.doppler * len(self.delays) + cell.delay]
        matched = (line.reshape(-1, len(column)) @ column).reshape(line.shape[:2])
        beams = np.arange(len(self._tx_beams)) if cell.beam is None else np.array([cell.beam])
        best, wave = self._locate(self._tx_beams[beams] @ matched, noise)
        turns = self.slot_turns[beams[best]], wrap(self.frame_turns[cell.line])
        return np.array([*wave, self.delays[cell.delay], self.dopplers[cell.doppler], *turns])
