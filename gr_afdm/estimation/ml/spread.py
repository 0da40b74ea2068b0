"""Doppler-spread echoes: each is one signature in angle and delay, with any slow-time waveform.

That is the conditional maximum-likelihood model of array processing, with Doppler components for
snapshots. A body's limbs then belong to it, and the work does not depend on how many there are.
"""

from functools import cached_property

import numpy as np

from gr_afdm.dsp.arrays import Array, energies, quantile
from gr_afdm.dsp.fourier import transform
from gr_afdm.estimation.factors import RX, TX
from gr_afdm.estimation.ml.normal_equations import eliminate_gains
from gr_afdm.estimation.ml.refine import Fit, refine, without
from gr_afdm.estimation.ml.search import Cell, Search
from gr_afdm.estimation.model import CURVATURE, DELAY, Model
from gr_afdm.system.compiled import kernel, reads

# Limits of cost. Three people and their three strongest wall echoes make six; more of any of these
# tracks nobody better in benchmarks/tracking.py.
MOST_ECHOES, MOST_BINS, MOST_SNAPSHOTS, STEPS = 6, 32, 10, 3
# A bin's best delay over its median one. A spur that fills all delays is exponential at each, and
# passes at one of 25 with a chance of 25 / 2¹², or 0.6%.
DELAY_PEAK = 12.0
NOISE_SIGMAS = 6  # of the noise in a cell, which a thousand cells pass with a chance under 0.1%
# Model error grows with a snapshot's power, so each is weighed by its power to the minus this, as
# far down as the knee. A weak walker then counts beside a strong one. Empirical, as are the next.
COMPRESSION, KNEE = 0.8, 0.01
LEAST_SHARE = 0.005  # of the energy: what antennas coupled at -20 dB leave beside an echo
UNRESOLVED = 0.8  # squared correlation of two signatures, past which they only cancel each other
# What the fit leaves is a few weak rays, not white noise. It acts as so many independent values.
CLUTTER_CELLS = 60


@kernel(reads("c16", 2), reads("c16", 2), reads("f8", 1, contiguous=False))
def on_an_earlier_one(tx: Array, rx: Array, delays: Array) -> Array:
    """Return which echoes are `UNRESOLVED`, given their inner products on each array."""
    found = np.zeros(len(delays), np.bool_)
    for echo in range(len(delays)):
        for earlier in range(echo):
            arrays = abs(tx[earlier, echo] * rx[earlier, echo]) / (tx[0, 0] * rx[0, 0]).real
            found[echo] |= (arrays * np.sinc(delays[echo] - delays[earlier])) ** 2 > UNRESOLVED
    return found


class SpreadFit(Fit):
    """Signatures at given parameters, with a gain of their own in each snapshot of the data.

    `total` is the data's energy, with the noise of any dimensions that its subspace leaves out.
    """

    def __init__(
        self, model: Model, data: Array, nuisance: Array | None, parameters: Array, total: float
    ) -> None:
        super().__init__(model, data, nuisance, parameters)
        self.total = total

    def at(self, parameters: Array) -> "SpreadFit":
        return SpreadFit(self.model, self.data, self.nuisance, parameters, self.total)

    def _solve(self, match: Array) -> None:
        solved = eliminate_gains(self._products, match, 1e-6)  # its gains are [echo, snapshot]
        self._inverse, self.gains, self.explained, self.gradient, self._information = solved

    @cached_property
    def needed(self) -> Array:
        return energies(self.gains) / np.abs(self._inverse.diagonal())

    @cached_property
    def _signatures(self) -> Array:
        _, tx, rx, symbol = (mode[0].astype(np.complex64) for mode in self.factors.modes)
        outer = (tx[:, :, None] * rx[:, None])[..., None] * symbol[:, None, None]
        return without(outer, self.nuisance).reshape(len(self), -1)

    @cached_property
    def residual(self) -> Array:
        echoes = self.gains.T.astype(np.complex64) @ self._signatures
        return self.data - echoes.reshape(self.data.shape)

    @cached_property
    def clutter(self) -> float:
        """The power of white noise that would disturb the fit as much as its residual does."""
        return max(self.total - self.explained, 1e-6 * self.explained) / CLUTTER_CELLS

    @cached_property
    def unresolved(self) -> Array:
        """Which echoes lie on an earlier one in angle and delay, whatever their Dopplers."""
        products = self.factors.products
        return on_an_earlier_one(products[TX], products[RX], self.parameters[:, DELAY])

    def waveforms(self, frames: Array) -> tuple[Array, Array]:
        """Return each echo's amplitude [echo, frame], and how many times the noise is in it."""
        norms = self._products.diagonal()[: len(self)].real
        heard = self._signatures.conj() @ frames.reshape(len(frames), -1).T
        return np.sqrt(norms)[:, None] * (
            self._inverse @ heard
        ), norms * self._inverse.diagonal().real


class SpreadDetector:
    """Finds the strongest few spread echoes in the data of a model with many frames."""

    def __init__(self, model: Model) -> None:
        one_frame = {"frames_per_estimate": 1, "remove_static": False}
        profile = model.profile.changed(processing=one_frame, radio=None)
        self._model = Model(profile, model.space)
        # A short array's curvature is then under 0.1 rad, which a body's own shape exceeds.
        self._model.free[CURVATURE] &= profile.near_field_m > 4 * profile.min_range_m
        self._search = Search(self._model)

    def _snapshots(self, data: Array, noise: float) -> tuple[Array, float]:
        """Return the weighted principal components of the bins that hold echoes, and their energy.

        That counts the whole subspace's noise, as it did when this module's shares were measured.
        """
        lines = transform(data.reshape(len(data), -1).T, len(data) ** -0.5)  # [value, bin]
        by_part = np.einsum("vl,vl->l", *[lines.view(np.float32)] * 2)
        strongest = np.argsort(-by_part[::2] - by_part[1::2])[:MOST_BINS]
        bins = np.ascontiguousarray(lines.take(strongest, axis=1).T).reshape(-1, *data.shape[1:])
        cells, channels = self._search.energies(self._search.narrowed(bins))
        median = quantile(cells)
        least = (DELAY_PEAK - 1) * np.maximum(median - channels * noise, 0)
        bins = bins[cells.max(axis=1) - median > least + NOISE_SIGMAS * noise * (channels**0.5 + 2)]
        if not len(bins):
            return bins, 0.0
        rows = bins.reshape(len(bins), -1)
        powers, vectors = np.linalg.eigh(rows @ rows.conj().T)
        left_out = data.shape[1] * data.shape[2] * self._model.space.left_out
        powers, vectors = powers[-MOST_SNAPSHOTS:] + noise * left_out, vectors[:, -MOST_SNAPSHOTS:]
        signal = np.maximum(powers - noise * (rows.shape[1] + left_out), 0.01 * np.abs(powers))
        weights = signal / np.abs(powers) * (signal / signal[-1] + KNEE) ** -COMPRESSION
        snapshots = (vectors * np.sqrt(weights)).conj().T @ rows
        return snapshots.reshape(-1, *data.shape[1:]), float(weights @ powers)

    def _strongest(self, residual: Array, noise: float) -> Array:
        """Return the parameters of the strongest wave in the residual's principal component."""
        rows, search = residual.reshape(len(residual), -1), self._search
        first = np.linalg.eigh(rows @ rows.conj().T)[1][:, -1].conj() @ rows
        line = search.narrowed(first.reshape(1, *residual.shape[1:]))
        doppler, delay = divmod(int(search.energies(line)[0].argmax()), len(search.delays))
        found = search.inspect(line, [Cell(0, doppler, delay, None)], noise)
        found[:, CURVATURE] *= self._model.free[CURVATURE]
        return found

    def __call__(
        self, data: Array, noise: float, nuisance: Array | None, at_least: int = 0
    ) -> SpreadFit | None:
        """Return the echoes in data [frame, tx, rx, subspace]."""
        snapshots, total = self._snapshots(data, noise)
        fit, least = None, LEAST_SHARE * total
        while len(snapshots) and len(fit or ()) < max(MOST_ECHOES, at_least):
            found = self._strongest(fit.residual if fit else snapshots, noise)
            parameters = np.vstack([fit.parameters, found]) if fit else found
            trial = SpreadFit(self._model, snapshots, nuisance, parameters, total)
            trial = refine(trial, 2 * trial.clutter, STEPS)
            if len(trial) > at_least and (trial.unresolved.any() or trial.needed.min() < least):
                break
            fit = trial
        while fit:
            fit = refine(fit, fit.clutter / 2, STEPS + 1)
            if len(fit) <= at_least or not fit.unresolved.any():
                break
            fit = fit.at(np.delete(fit.parameters, fit.unresolved.argmax(), axis=0))
        return fit
