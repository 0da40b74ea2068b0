"""Ranking cells of Doppler, delay and transmit beam by how little they look like noise.

Searching every wavefront in every cell would be slow. A cell is ranked by its energy instead:
summed over both arrays, which is quick, or within windows of neighbouring receive beams, which
loses little because even a near target fills only a few. The best cells are then searched fully.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, energies, neg_log_pfa, phasor, power, quantile, unbuffered
from gr_afdm.dsp.fourier import planned
from gr_afdm.dsp.products import short_product
from gr_afdm.estimation.ml.scores import are_peaks, best_windows, summed_powers
from gr_afdm.estimation.ml.wavefront import DenseLocator, DictionaryLocator, is_dense
from gr_afdm.estimation.model import Model, tones
from gr_afdm.estimation.targets import widest_sine
from gr_afdm.system.background import shared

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


def doppler_grid(most_doppler: float) -> Array:
    """Return the Dopplers within a symbol that are searched, in subcarriers."""
    count = max(round(2 * most_doppler / DOPPLER_STEP), 1)
    return ((np.arange(count) + 0.5) / count * 2 - 1) * most_doppler


class Search:
    """The grid of one model."""

    def __init__(self, model: Model) -> None:
        profile, space = model.profile, model.space
        self._model, frames, antennas = model, profile.frames, profile.tx.elements
        prefix = profile.waveform.prefix
        self.delays = np.linspace(0, prefix, int(np.ceil(prefix / DELAY_STEP)) + 1)
        self.dopplers = doppler_grid(space.most_doppler)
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
            self._to_first_visible = phasor(side / self.fft_size, profile.rx.elements)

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
        matched = (lines.reshape(-1, lines.shape[3]) @ self._cells).astype("c8", copy=False)
        return summed_powers(matched.reshape(len(lines), channels, -1)), channels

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
            noise = np.maximum(noise, quantile(total[:: len(total) // 64 + 1].T) / channels)
        return self._shaped(neg_log_pfa(total / noise, channels)[:, None])

    def beams(self, lines: Array, noise: float) -> Array:
        """Return each cell's neg_log_pfa, [line, Doppler, delay, beam], from its best window."""
        return self._shaped(np.array([self._line_beams(line, noise) for line in lines]))

    def _shaped(self, scores: Array) -> Array:
        lines, beams, _ = scores.shape
        return scores.swapaxes(1, 2).reshape(lines, len(self.dopplers), len(self.delays), beams)

    def _line_beams(self, line: Array, noise: float) -> Array:
        antennas, elements, _ = line.shape
        if not self.is_dense:
            matched = (self._cells.T @ line.swapaxes(1, 2)).reshape(antennas, -1)
            steered = (self._tx_beams @ matched).reshape(len(self._tx_beams), -1, elements)
            return neg_log_pfa(energies(steered).astype(float) / noise, elements)
        totals = self._best_windows(self._rx_beams(line)).astype(float) / (noise * elements)
        widths = 2.0 ** np.arange(len(totals))[:, None, None]
        overlap = np.where(widths > 1, self.fft_size / elements, 1)  # neighbours share noise
        return np.asarray(neg_log_pfa(totals / overlap, widths / overlap).max(axis=0))

    def _rx_beams(self, line: Array) -> Array:
        """Return a line [tx, rx, subspace] in each cell and visible beam: [cell, tx, rx beam]."""
        (antennas, elements, size), beams = line.shape, len(self.visible)
        matched = np.empty((self._cells.shape[1], antennas, beams), np.complex64)

        def match(some: slice) -> None:
            with planned((size, self.fft_size), (0, 1)) as plan:
                padded, spectra = plan.input_array, plan.output_array[:, :beams]
                padded[:, elements:] = 0
                for antenna in range(antennas)[some]:
                    np.multiply(line[antenna].T, self._to_first_visible, padded[:, :elements])
                    plan.execute()
                    np.matmul(self._cells.T, spectra, matched[:, antenna])

        shared(match, antennas, 16 * size * matched.size)
        return matched

    def _best_windows(self, matched: Array) -> Array:
        """Return `best_windows` in each transmit beam: [width, tx beam, cell]."""
        widths = max(matched.shape[2].bit_length() - 1, 1)
        best = np.empty((len(matched), widths, len(self._tx_beams)), np.float32)
        shared(
            lambda cells: best_windows(matched[cells], self._tx_beams, best[cells]),
            len(matched),
            32 * len(self._tx_beams) * matched.size,
        )
        return best.transpose(1, 2, 0)

    def peaks(self, scores: Array, least: float) -> Iterator[tuple[Cell, float]]:
        """Yield the local peaks of `summed` or `beams` above `least`, the highest first."""
        scores = np.ascontiguousarray(scores)
        flat = np.flatnonzero(scores > least)
        flat = flat[np.argsort(-scores.ravel()[flat])[:MOST_CELLS]]
        places = np.stack(np.unravel_index(flat, scores.shape), axis=1)
        for *cell, beam in places[are_peaks(scores, places)].tolist():
            yield Cell._make([*cell, beam if scores.shape[3] > 1 else None]), scores[(*cell, beam)]

    def inspect(self, lines: Array, cells: list[Cell], noise: float) -> Array:
        """Return the parameters, [cell, 6], of the strongest echo in each cell."""
        line, doppler, delay = np.array([cell[:3] for cell in cells]).T
        columns = self._cells[:, doppler * len(self.delays) + delay].T
        rows = lines.reshape(len(lines), -1, lines.shape[3])
        matched = np.empty((len(cells), rows.shape[1]), np.complex64)
        for one in set(line.tolist()):
            matched[line == one] = short_product(rows[one], columns[line == one].T).T
        beams = np.arange(len(self._tx_beams))
        beams = np.array([beams if cell.beam is None else [cell.beam] for cell in cells])
        vectors = self._tx_beams[beams] @ matched.reshape(len(cells), *lines.shape[1:3])
        best, waves = self.locator(vectors, noise)
        phase_steps = self.slot_steps[beams[np.arange(len(cells)), best]], self.frame_steps[line]
        return np.array([*waves, self.delays[delay], self.dopplers[doppler], *phase_steps]).T
