"""Each echo's Doppler spectrum over all frames: its floor, and a spread echo's centre and width."""

from functools import cached_property

import numpy as np
from numpy import fft

from gr_afdm.dsp.arrays import Array, energies, hann, power, quantile
from gr_afdm.estimation import model as m
from gr_afdm.estimation.factors import across, matched, unit_rows
from gr_afdm.estimation.ml.fit import Fit
from gr_afdm.estimation.ml.tones import median_steps, padded_spectra, strongest_steps

OVER_NOISE = 8  # a bin counts from here: noise passes with a chance of e⁻⁸
# Enough to tell a line from what fills every Doppler: the median of 16 noise powers is good to
# about a third.
MANY_FRAMES = 16
# A body's parts within one bin move its line and hardly widen it. By this deviation, in bins.
# Empirical: benchmarks/tracking.py.
SWAY_BINS = 0.08


class DopplerSpectra:
    """The spectra of a fit's echoes, where thermal noise has the power `noise`."""

    def __init__(self, fit: Fit, noise: float) -> None:
        self._fit, self._model, self._noise = fit, fit.model, noise

    @cached_property
    def _waveforms(self) -> Array:
        """Each echo's amplitude in each frame, with the residual along its signature."""
        fit, factors, count = self._fit, self._fit.factors, len(self._fit)
        heard = matched(fit.snapshots.measured.data, factors.symbol[0, :count])
        steering = factors.tx[0, :count, :, None] * factors.rx[0, :count, None]
        heard = np.einsum("ftrq,qtr->qf", heard, steering.conj().astype(np.complex64))
        is_other = factors.owners != np.arange(count)[:, None]
        others = fit.gram[:count, : len(factors.owners)] * is_other
        return np.asarray((heard - others @ fit.in_frames) / np.sqrt(fit.norms)[:, None])

    @cached_property
    def floors(self) -> Array:
        """The level that lies under all Dopplers, as phase noise and jitter put it there."""
        frames = self._model.frames
        if frames < MANY_FRAMES:
            return np.full(len(self._fit), self._noise)
        spectra = power(fft.fft(self._waveforms * hann(frames)))
        levels = quantile(spectra) / np.log(2)  # the mean of an exponential
        doubt = 1 + 5 / np.sqrt(frames)  # three deviations of that median, under the window
        return np.where(levels > self._noise * doubt, levels * doubt, self._noise)

    def peaks(self, which: Array) -> Array:
        """Return the energy in the strongest bin of some echoes."""
        return np.asarray(power(fft.fft(self._waveforms[which], norm="ortho")).max(axis=1))

    def torsos(self, which: Array, levels: Array) -> tuple[Array, Array, Array]:
        """Return some echoes' median step, the RMS spread about it, and the step's variance.

        The limbs swing to both sides, so the median stays with the torso even while that fades.
        They disturb it as noise would, and so does a residual at `levels`.
        """
        model, waveforms = self._model, self._waveforms[which]
        steps = strongest_steps(model, waveforms)
        tone, slope, _ = model.tones(steps)
        gains = (tone.conj() * waveforms).sum(axis=1) / energies(tone)
        whole = m.tones(steps, 0 * steps, model.frames, False)[0]
        restored = waveforms + gains[:, None] * (whole - tone)  # with the tone's mean back
        least = OVER_NOISE * self.floors[which, None]
        about_peak = padded_spectra(restored * whole.conj())
        steps = steps + median_steps(about_peak, model.frames * least[:, 0])
        whole = m.tones(steps, 0 * steps, model.frames, False)[0]
        spectra = power(fft.fft(restored * whole.conj() * hann(model.frames)))
        spectra *= spectra > least
        squares = spectra @ fft.fftfreq(model.frames, 1 / model.frames) ** 2
        bins = np.maximum(squares / (spectra.sum(axis=1) + 1e-300) - 1 / 3, 0)  # less the window's

        limbs: Array = energies(waveforms) - power(gains) * energies(tone)
        limbs -= (model.frames - 1) * self._noise
        # The window hides the ends. A tone δ bins off leaves (πδ)² / 3, which sets a least spread.
        bins = np.maximum(bins, 3 / np.pi**2 * limbs / energies(waveforms))
        levels = np.maximum(limbs, levels)
        variances = levels / (2 * power(gains) * energies(across(slope, unit_rows(tone))))
        one_bin = model.resolution[m.STEP] ** 2
        variances = (bins / 2 + SWAY_BINS**2) * one_bin + variances.clip(0, one_bin / 12)
        return steps, np.sqrt(bins * one_bin), variances
