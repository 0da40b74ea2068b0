"""Ranking cells of Doppler, delay and transmit beam by how little they look like noise.

Searching every wavefront in every cell would be slow. A cell is ranked by its energy instead:
summed over both arrays, which is quick, or within windows of neighbouring receive beams, which
loses little because even a near target fills only a few. The best cells are then searched fully.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, neg_log_pfa, power, unbuffered
from gr_afdm.estimation.ml.wavefront import DenseLocator, DictionaryLocator, is_dense
from gr_afdm.estimation.model import Model, tones
from gr_afdm.estimation.targets import widest_sine

# In samples and subcarriers. Half a step off, sinc² is 0.74 and 0.81: straddle losses of 1.3
# and 0.9 dB.
DELAY_STEP, DOPPLER_STEP = 0.6, 0.5
# The share of the threshold that an echo must reach before it is refined: about the worst straddle
# loss of the grid in delay and Doppler, 0.74 × 0.81.
ON_GRID = 0.6
# The next four trade time against faint targets. They are empirical: benchmarks/speed.py, and the
# detection rates of benchmarks/accuracy.py.
SUMMED_CHANNELS = 64  # up to here, summing all channels is the only search
GLANCE_ELEMENTS = 32  # the most that the quick search sums
KEPT = 0.98  # of each cell's energy: a loss of 0.09 dB
MOST_CELLS = 2000  # looked at in one search
# Enough to tell a line from what fills every Doppler: the median of 16 noise powers is good to
# about a third.
MANY_FRAMES = 16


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
        # The grid's few Dopplers lie in the subspace's first dimensions; the rest serve the fit.
        shares = np.cumsum(power(cells), axis=1) / power(cells).sum(axis=1, keepdims=True)
        cells = cells[:, : np.argmax(shares.min(axis=0) > KEPT) + 1]
        self._cells = (cells.conj().T / np.linalg.norm(cells, axis=1)).astype(np.complex64)

        self.slot_steps = 2 * np.pi * fft.fftfreq(2 * antennas - 1)
        beams = tones(self.slot_steps, antennas)[0].conj() / np.sqrt(antennas)
        self._tx_beams = beams.astype(np.complex64)

        self.frame_steps = 2 * np.pi * fft.fftfreq(3 * frames // 2 + (1 < frames < 8))
        kept = 1 - power(fft.fft(np.ones(frames) / frames, len(self.frame_steps))) * model.zero_mean
        # A line that loses over 10 dB with the mean lies in the clutter notch, and is not searched.
        self._line_scale = np.where(kept > 0.1, (frames * kept + 1e-30) ** -0.5, 0).astype("f4")

        self.is_dense = is_dense(profile)
        self.locator = (DenseLocator if self.is_dense else DictionaryLocator)(profile)
        self.has_beams = antennas * profile.rx.elements > SUMMED_CHANNELS
        if self.is_dense:
            # Zero padding, here and over frames, trades straddle loss for time; it is empirical.
            self.fft_size = fft.next_fast_len(int(1.25 * profile.rx.elements))
            visible = widest_sine(profile) * profile.rx.spacing_wavelengths * self.fft_size
            side = min(int(visible) + 2, self.fft_size // 2)
            self.visible = np.arange(-side, side)

    def lines(self, residual: Array) -> Array:
        """Return the residual's Doppler spectrum over the CPI, [line, tx, rx, subspace]."""
        residual = self.narrowed(residual)
        if len(residual) == 1:
            return residual
        lines = fft.fft(residual, len(self.frame_steps), axis=0)
        parts = lines.reshape(len(lines), -1).view(np.float32)
        with unbuffered():
            parts *= self._line_scale[:, None]
        return lines

    def narrowed(self, lines: Array) -> Array:
        """Return values in the subspace's first dimensions, which are all that the grid needs."""
        return lines[..., : len(self._cells)]

    def energies(self, lines: Array) -> tuple[Array, int]:
        """Return the energy [line, Doppler × delay] over the channels, and how many were summed."""
        if self.has_beams:
            lines = lines[:, :, :: -(-lines.shape[2] // GLANCE_ELEMENTS)]
        channels = lines.shape[1] * lines.shape[2]
        matched = (lines.reshape(-1, lines.shape[3]) @ self._cells).view(np.float32)
        matched = matched.reshape(len(lines), channels, -1)
        total = np.einsum("lck,lck->lk", matched, matched)
        return (total[:, ::2] + total[:, 1::2]).astype(float), channels

    def strongest(self, snapshots: Array) -> tuple[Array, Array]:
        """Return the best cell of each of [n, tx, subspace]: its energy, and its parameters.

        Those are the delay, the Doppler and the slot step.
        """
        rows = self.narrowed(snapshots).reshape(-1, len(self._cells))
        matched = (rows @ self._cells).reshape(*snapshots.shape[:2], -1)
        energies = power(self._tx_beams @ matched).reshape(len(snapshots), -1)
        best = energies.argmax(axis=1)
        shape = len(self._tx_beams), len(self.dopplers), len(self.delays)
        beam, doppler, delay = np.unravel_index(best, shape)
        found = self.delays[delay], self.dopplers[doppler], self.slot_steps[beam]
        return energies[np.arange(len(best)), best], np.stack(found, axis=1)

    def summed(self, lines: Array, noise: float) -> Array:
        """Return each cell's neg_log_pfa, [line, Doppler, delay, 1], from all its energy."""
        total, channels = self.energies(lines)
        if self._model.profile.frames >= MANY_FRAMES:
            noise = np.maximum(noise, np.median(total[:: len(total) // 64 + 1], axis=0) / channels)
        return self._shaped(neg_log_pfa(total / noise, channels)[:, None])

    def beams(self, lines: Array, noise: float) -> Array:
        """Return each cell's neg_log_pfa, [line, Doppler, delay, beam], from its best window."""
        return self._shaped(np.array([self._line_beams(line, noise) for line in lines]))

    def _shaped(self, scores: Array) -> Array:
        lines, beams, _ = scores.shape
        return scores.swapaxes(1, 2).reshape(lines, len(self.dopplers), len(self.delays), beams)

    def _line_beams(self, line: Array, noise: float) -> Array:
        antennas, elements, size = line.shape
        if self.is_dense:
            line = fft.fft(line, self.fft_size, axis=1)[:, self.visible]
            noise *= elements
        matched = (line.reshape(-1, size) @ self._cells).reshape(antennas, -1)
        # With receive beams first, each pass below runs over long contiguous rows.
        energies = np.empty((line.shape[1], len(self._tx_beams), self._cells.shape[1]), np.float32)
        for beam, steered in enumerate(self._tx_beams @ matched):
            steered = steered.reshape(len(energies), -1)
            np.square(steered.real, out=energies[:, beam])
            energies[:, beam] += np.square(steered.imag)
        if not self.is_dense:
            return neg_log_pfa(energies.sum(axis=0, dtype=float) / noise, elements)
        overlap = self.fft_size / elements  # neighbouring beams share noise
        best = neg_log_pfa(energies.max(axis=0).astype(float) / noise, 1)
        width = 2
        while len(energies) > 3:
            windows = energies[:-1] + energies[1:]  # each overlaps the next by half
            total = windows.max(axis=0).astype(float) / (noise * overlap)
            best = np.maximum(best, neg_log_pfa(total, width / overlap))
            energies, width = windows[::2], 2 * width
        return best

    def peaks(self, scores: Array, least: float) -> Iterator[tuple[Cell, float]]:
        """Yield the local peaks of `summed` or `beams` above `least`, the highest first."""
        flat = np.flatnonzero(scores > least)
        flat = flat[np.argsort(-scores.ravel()[flat])[:MOST_CELLS]]
        places, heights = np.array(np.unravel_index(flat, scores.shape)), scores.ravel()[flat]
        steps = np.array(list(product(*((-1, 0, 1) if n > 1 else (0,) for n in scores.shape))))
        around = places[:, :, None] + steps.T[:, None]
        around = np.ravel_multi_index(around, scores.shape, mode=("wrap", "clip", "clip", "wrap"))
        highest = scores.ravel()[around].max(axis=1, initial=-np.inf) <= heights
        for (*cell, beam), height in zip(places.T[highest].tolist(), heights[highest], strict=True):
            yield Cell._make([*cell, beam if scores.shape[3] > 1 else None]), height

    def inspect(self, lines: Array, cells: list[Cell], noise: float) -> Array:
        """Return the parameters, [cell, 6], of the strongest echo in each cell."""
        line, doppler, delay = np.array([cell[:3] for cell in cells]).T
        columns = self._cells[:, doppler * len(self.delays) + delay].T
        rows = lines.reshape(len(lines), -1, lines.shape[3])
        matched = np.array([rows[n] @ column for n, column in zip(line, columns, strict=True)])
        beams = np.arange(len(self._tx_beams))
        beams = np.array([beams if cell.beam is None else [cell.beam] for cell in cells])
        vectors = self._tx_beams[beams] @ matched.reshape(len(cells), *lines.shape[1:3])
        best, waves = self.locator(vectors, noise)
        phase_steps = self.slot_steps[beams[np.arange(len(cells)), best]], self.frame_steps[line]
        return np.array([*waves, self.delays[delay], self.dopplers[doppler], *phase_steps]).T
