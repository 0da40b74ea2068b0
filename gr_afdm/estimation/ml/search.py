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

from gr_afdm.dsp.arrays import Array, energies, neg_log_pfa, phasor, power, unbuffered
from gr_afdm.dsp.fourier import transform
from gr_afdm.estimation.ml.wavefront import DenseLocator, DictionaryLocator, is_dense
from gr_afdm.estimation.model import Model, tones
from gr_afdm.estimation.targets import widest_sine
from gr_afdm.system.compiled import kernel, reads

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


@kernel(reads("c8", 3))
def best_windows(steered: Array) -> Array:
    """Return the most energy in 1, 2, 4… neighbouring receive beams of [tx beam, cell, rx beam].

    The result is [width, tx beam, cell]. Each window overlaps the next by half.
    """
    beams, cells, count = steered.shape
    widths = 1
    while count >> (widths - 1) > 3:
        widths += 1
    best, sums = np.empty((widths, beams, cells), np.float32), np.empty((2, count), np.float32)
    for beam, cell in np.ndindex(beams, cells):
        heard, blocks, windows = steered[beam, cell], sums[0], sums[1]
        for n in range(count):
            blocks[n] = windows[n] = heard[n].real ** 2 + heard[n].imag ** 2
        for width in range(widths):
            if width:
                windows = sums[1, : (count >> (width - 1)) - 1]
                for n in range(len(windows)):
                    windows[n] = blocks[n] + blocks[n + 1]
                for n in range((len(windows) + 1) // 2):
                    blocks[n] = windows[2 * n]
            # Floats of one sign have the order of their bits, and an integer maximum vectorises.
            bits, most = windows.view(np.int32), np.int32(0)
            for n in range(len(bits)):
                most = max(most, bits[n])
            best[width, beam, cell] = np.int32(most).view(np.float32)
    return best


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
            self.fft_size = fft.next_fast_len(int(1.25 * profile.rx.elements), real=True)
            visible = widest_sine(profile) * profile.rx.spacing_wavelengths * self.fft_size
            side = min(int(visible) + 2, self.fft_size // 2)
            self.visible = np.arange(-side, side)
            self._to_first_visible = phasor(side / self.fft_size, self.fft_size)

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
        line = line.swapaxes(1, 2)
        if self.is_dense:
            padded = np.zeros((antennas, size, self.fft_size), np.complex64)
            padded[..., :elements] = line
            line = transform(padded, self._to_first_visible, out=padded)[..., : len(self.visible)]
        matched = (self._cells.T @ line).reshape(antennas, -1)
        steered = (self._tx_beams @ matched).reshape(len(self._tx_beams), -1, line.shape[2])
        if not self.is_dense:
            return neg_log_pfa(energies(steered).astype(float) / noise, elements)
        totals = best_windows(steered).astype(float) / (noise * elements)
        widths = 2.0 ** np.arange(len(totals))[:, None, None]
        overlap = np.where(widths > 1, self.fft_size / elements, 1)  # neighbours share noise
        return np.asarray(neg_log_pfa(totals / overlap, widths / overlap).max(axis=0))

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
