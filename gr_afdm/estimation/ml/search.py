"""Finding places in a residual where another echo may lie.

A glance sums each cell of delay and Doppler over the arrays, in the residual's strongest
components, which finds strong echoes quickly. A scan steers every cell of every Doppler line to
every plane wave, and also sums windows of neighbouring beams, since even a near target fills only
a few. The best cells of either are then searched for their exact wavefronts.
"""

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, energies, neg_log_pfa, phasor, power, quantile
from gr_afdm.dsp.fourier import planned
from gr_afdm.dsp.matrices import principal_axes
from gr_afdm.dsp.products import short_product
from gr_afdm.estimation import model as m
from gr_afdm.estimation.antennas import AntennaArray
from gr_afdm.estimation.ml.scores import (
    best_windows,
    highest_peaks,
    over_spurs,
    take_waves,
)
from gr_afdm.estimation.ml.wavefront import DenseLocator, DictionaryLocator, is_dense
from gr_afdm.receiver.interference import SPUR_PEAK
from gr_afdm.system.background import shared

# In samples and subcarriers. Half a step off, sinc² is 0.74 and 0.81: straddle losses of 1.3
# and 0.9 dB.
DELAY_STEP, DOPPLER_STEP = 0.6, 0.5
ON_GRID = 0.55  # the share of its energy that an echo is taken to keep; the mean is 0.65
KEPT = 0.98  # of each cell's energy, in the dimensions that are searched: a loss of 0.09 dB
TOGETHER = 0.1  # of the best, down to which a glance takes cells and waves: twice a sidelobe
# Limits of cost: the elements and components of a glance, and the waves in one of its cells.
GLANCE_ELEMENTS, GLANCE_COMPONENTS, MOST_WAVES = 32, 3, 2
# Neighbouring Doppler lines whose median is a cell's level. They span 16 bins, so an echo's main
# lobe does not move it.
REFERENCE_LINES = 24


def doppler_grid(most_doppler: float) -> Array:
    """Return the Dopplers within a symbol that are searched, in subcarriers."""
    count = max(round(2 * most_doppler / DOPPLER_STEP), 1)
    return ((np.arange(count) + 0.5) / count * 2 - 1) * most_doppler


def _beams(tx: AntennaArray, per_beamwidth: int) -> tuple[Array, Array]:
    """Return sines, and the weights [sine, element] that steer the transmit array to them."""
    if tx.spacing:  # the Doppler turns the beam, so all are searched, and not only the visible
        sines = fft.fftfreq(per_beamwidth * (len(tx) - 1) + 1, tx.spacing)
    else:
        sines = np.linspace(-1, 1, int(2 * per_beamwidth / tx.beamwidth) + 1)
    weights = tx.responses(sines, 0 * sines)[0].conj() / np.sqrt(len(tx))
    return sines, weights.astype(np.complex64)


def _medians(totals: Array) -> Array:
    """Return the median of [cell, line] over each block of lines, or 0 if they are too few."""
    cells, count = totals.shape
    if count < REFERENCE_LINES:
        return np.zeros_like(totals)
    blocks = totals[:, : count - count % REFERENCE_LINES].reshape(cells, -1, REFERENCE_LINES)
    return np.asarray(quantile(blocks).take(np.arange(count) // REFERENCE_LINES, 1, mode="clip"))


class Search:
    """The grid of one model."""

    def __init__(self, model: m.Model) -> None:
        self._model, sounding, rx, frames = model, model.sounding, model.rx, model.frames
        steps = int(np.ceil(sounding.most_delay / DELAY_STEP))
        delays = np.linspace(0, sounding.most_delay, steps + 1)
        grid = np.meshgrid(doppler_grid(sounding.most_doppler), delays, indexing="ij")
        self._shape, (self._dopplers, self._delays) = grid[0].shape, (a.ravel() for a in grid)
        cells = sounding.coordinates(self._delays, self._dopplers)[0]
        # The grid's few Dopplers lie in the first dimensions; the rest serve the fit.
        shares = np.cumsum(power(cells), axis=1) / power(cells).sum(axis=1, keepdims=True)
        self._used = int(np.argmax(shares.min(axis=0) > KEPT)) + 1
        cells = cells[:, : self._used].conj()
        self._cells = (cells / np.linalg.norm(cells, axis=1)[:, None]).astype(np.complex64)
        self._tx_beams, self._fine = _beams(model.tx, 2)[1], _beams(model.tx, 16)

        self._steps = 2 * np.pi * fft.fftfreq(3 * frames // 2 + (1 < frames < 8))
        kept = 1 - power(fft.fft(np.ones(frames) / frames, len(self._steps))) * model.zero_mean
        # A line that loses over 10 dB with the mean lies in the clutter notch, and is not searched.
        self._line_scale = np.where(kept > 0.1, (frames * kept + 1e-30) ** -0.5, 0).astype("f4")

        self.locator = (DenseLocator if is_dense(rx) else DictionaryLocator)(model)
        self._size = fft.next_fast_len(int((1.25 if is_dense(rx) else 2) * len(rx)), real=True)
        per_sine = (rx.spacing or 1) * self._size
        self._visible = min(2 * int(rx.widest_sine * per_sine) + 4, self._size)
        self._to_first = phasor(self._visible // 2 / self._size, len(rx)) / np.float32(
            len(rx) ** 0.5
        )
        few = np.diag(self._to_first[:GLANCE_ELEMENTS])
        self._dft = fft.fft(few, self._size)[:, : self._visible]
        blur = rx.aperture_m / model.nearest_m * per_sine  # the beams that the nearest wave fills
        self._widths = max(int(min(blur, self._visible / 2)).bit_length(), 1)

    def glance(
        self, residual: Array, noise: float, spurs: float, threshold: float, most: int
    ) -> Array:
        """Return the signatures of the strongest echoes in snapshots [snapshot, tx, rx, size]."""
        lines = residual[..., : self._used]
        if len(lines) > 1:
            flat = lines.reshape(len(lines), -1)
            vectors = principal_axes(flat @ flat.conj().T)[:, -GLANCE_COMPONENTS:]
            lines = (vectors.conj().T @ flat).reshape(-1, *lines.shape[1:])
        matched = self._matched(self._thinned(lines))
        totals, channels = energies(matched), matched.shape[2]
        totals = (totals * over_spurs(totals, channels, noise, spurs, SPUR_PEAK)).astype(float)
        # With gaps, as components are no neighbours.
        scores = np.zeros((len(lines), 2, len(totals)), np.float32)
        scores[:, 0] = neg_log_pfa(totals.T / noise, channels)
        lowest = max(ON_GRID * threshold, TOGETHER * scores.max())
        line, cell, _ = self._peaks(scores.reshape(-1, len(totals)), lowest, most)
        left = self._in_cells(lines, line // 2, cell)
        channels, found = left.shape[1] * left.shape[2], [np.zeros((0, m.PARAMETERS))]
        least = np.maximum(TOGETHER * energies(left.reshape(-1, channels)), threshold * noise)
        least += (channels + 2 * channels**0.5) * noise
        # CLEAN. On few channels a second wave would only take up the first one's error.
        while len(left) and len(found) <= min(MOST_WAVES, max(channels // 8, 1)):
            found.append(self._strongest(left, self._tx_beams, cell, noise)[0])
            more = energies(left.reshape(-1, channels)) > least
            left, cell, least = left[more], cell[more], least[more]
        return np.concatenate(found)

    def scan(
        self, residual: Array, levels: Array, spurs: float, threshold: float, most: int
    ) -> tuple[Array, Array]:
        """Return the best points in all frames [frame, tx, rx, size], and their energies.

        Each may reach `threshold` times the level around it: at least `levels` [cell, line].
        """
        lines, noise = self._lines(residual[..., : self._used]), float(np.min(levels))
        matched = self._matched(self._thinned(lines))
        channels, totals = matched.shape[2], energies(matched)
        levels = np.maximum(_medians(totals) / (channels + 2 * channels**0.5), levels)
        # The rest of a cell holds noise, whose sum has a deviation of the root of the channels.
        least = channels - channels**0.5 + ON_GRID * threshold
        may_hold = (totals > levels * least) | (is_long := len(self._model.rx) > GLANCE_ELEMENTS)
        some = may_hold.any(axis=0)
        may_hold[:, some] &= over_spurs(totals[:, some], channels, noise, spurs, SPUR_PEAK)
        line, cell = np.nonzero(may_hold.T)
        if is_long:
            steered = np.concatenate(
                [
                    self._steered(self._long_beams(lines[n], own), levels[own, n])
                    for n, own in enumerate(may_hold.T)
                ]
            )
        else:
            beams = self._short_beams(matched[cell, line].reshape(-1, *lines.shape[1:3]))
            steered = self._steered(beams, levels[cell, line])
        steered -= ON_GRID * threshold
        scores = np.zeros((len(lines), len(self._cells), len(self._tx_beams)), np.float32)
        scores[line, cell] = np.maximum(steered[:, 0], steered[:, 1])
        line, cell, beam = self._peaks(scores, 0, most)
        if not len(line):
            return np.zeros((0, m.PARAMETERS)), np.zeros(0)
        left, curved = self._in_cells(lines, line, cell), bool(steered[:, 1].max() > 0)
        echoes, strengths = self._strongest(left, self._tx_beams[beam, None], cell, noise, curved)
        echoes[:, m.STEP] = self._steps[line]
        return echoes, strengths

    def _lines(self, frames: Array) -> Array:
        """Return the Doppler spectrum [line, tx, rx, size] of frames. A tone keeps its SNR."""
        if len(frames) == 1:
            return frames
        lines = fft.fft(frames, len(self._steps), axis=0)
        lines.reshape(len(lines), -1).view(np.float32)[:] *= self._line_scale[:, None]
        return np.asarray(lines)

    def clutter(self, residual: Array, basis: Array, noise: float) -> Array:
        """Return the level [cell, line] around what is left in snapshots along a `basis`.

        A glance has had its turn at that. It is taken to reach the neighbouring lines too.
        """
        residual = self._thinned(residual)
        matched, flat = self._matched(residual), residual.reshape(len(residual), -1)
        by_cell = energies(matched.reshape(len(matched), -1)) / matched.shape[2]
        steering = np.fft.fft(basis, len(self._steps)).T
        spectrum = ((steering @ (flat @ flat.conj().T)) * steering.conj()).sum(axis=1).real
        near = np.arange(len(spectrum)) + np.arange(REFERENCE_LINES)[:, None] - REFERENCE_LINES // 2
        by_line = spectrum.take(near, mode="wrap").max(axis=0) / (spectrum.max() + 1e-30)
        return noise + np.outer(np.maximum(by_cell - 3 * noise * len(residual), 0), by_line)

    def _matched(self, lines: Array) -> Array:
        """Return lines in each cell: [Doppler × delay, line, channel]."""
        matched = self._cells @ lines.reshape(-1, self._used).T
        return np.asarray(matched.reshape(len(matched), len(lines), -1))

    def _in_cells(self, lines: Array, line: Array, cell: Array) -> Array:
        """Return some cells of some lines: [n, tx, rx]."""
        rows = lines.reshape(len(lines), -1, self._used)
        cells = [rows[one] @ self._cells[at] for one, at in zip(line, cell, strict=True)]
        return np.array(cells, np.complex64).reshape(-1, *lines.shape[1:3])

    def _thinned(self, lines: Array) -> Array:
        return lines[:, :, :: -(-lines.shape[2] // GLANCE_ELEMENTS), : self._used]

    def _short_beams(self, cells: Array) -> Array:
        """Return cells [n, tx, rx] in the visible beams. A sparse array's are left as they are."""
        if not self._model.rx.spacing:
            return cells
        beams = short_product(cells.reshape(-1, cells.shape[2]), self._dft)
        return beams.reshape(*cells.shape[:2], self._visible)

    def _long_beams(self, line: Array, cells: Array) -> Array:
        """Do the same for some cells of a line [tx, rx, size], which has fewer values than they."""
        (antennas, elements, size), weights = line.shape, self._cells[cells]
        if not self._model.rx.spacing:
            return (weights @ line.reshape(-1, size).T).reshape(-1, antennas, elements)
        beams = np.empty((len(weights), antennas, self._visible), np.complex64)

        def steer(some: slice) -> None:
            with planned((size, self._size), (0, 1)) as plan:
                plan.input_array[:, elements:] = 0
                for antenna in range(antennas)[some]:
                    np.multiply(line[antenna].T, self._to_first, plan.input_array[:, :elements])
                    plan.execute()
                    np.matmul(weights, plan.output_array[:, : self._visible], beams[:, antenna])

        shared(steer, antennas, 16 * size * beams.size)
        return beams

    def _steered(self, beams: Array, levels: Array) -> Array:
        """Return the scores [cell, 2, tx beam] of the best receive beam, and of the best window."""
        count, elements = len(beams), len(self._model.rx)
        if not self._model.rx.spacing:  # its sidelobes are everywhere
            totals = energies(self._tx_beams @ beams) / levels[:, None]
            return np.stack([neg_log_pfa(totals, elements)] * 2, axis=1)
        best = np.empty((count, self._widths, len(self._tx_beams)), np.float32)
        shared(
            lambda some: best_windows(beams[some], self._tx_beams, best[some]),
            count,
            32 * len(self._tx_beams) * beams.size,
        )
        totals, overlap = best / levels[:, None, None], self._size / elements  # of the beams' noise
        widths = 2.0 ** np.arange(1, self._widths)[:, None]
        windows = neg_log_pfa(totals[:, 1:] / overlap, widths / overlap)
        return np.stack([totals[:, 0], windows.max(axis=1, initial=0)], axis=1)

    def _peaks(self, scores: Array, least: float, most: int) -> tuple[Array, Array, Array]:
        """Return where the highest local peaks of [line, cell, beam] over `least` are."""
        return highest_peaks(scores.reshape(len(scores), *self._shape, -1), least, most)

    def _strongest(
        self, cells: Array, tx_beams: Array, which: Array, noise: float, curved: bool = True
    ) -> tuple[Array, Array]:
        """Take the strongest wave out of each of cells [n, tx, rx]. Return it, and its energy."""
        waves, (sines, beams) = self.locator(tx_beams @ cells, noise, curved), self._fine
        best, strengths = take_waves(cells, self._model.rx.responses(*waves)[0], beams)
        echoes = np.zeros((m.PARAMETERS, len(cells)))
        echoes[: m.STEP] = *waves, self._delays[which], self._dopplers[which], sines[best]
        return echoes.T, strengths
