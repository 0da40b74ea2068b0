"""A few echoes in each of many receive beams, fitted in delay, Doppler and slot step together."""

from functools import cached_property

import numpy as np

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.estimation import model as m
from gr_afdm.estimation.ml.normal_equations import LONGEST_STEP

DELAY, DOPPLER, SLOT_STEP = range(3)
STEPS = 3  # from the search's grid, two reach a tenth of the noise's deviation at 50 dB
_OWN = [m.DELAY, m.DOPPLER, m.SLOT_STEP]
# Which of (vector, derivatives…) of each mode enters an echo and its three derivatives.
_TX_TERMS, _SYMBOL_TERMS = [0, 0, 0, 1], [0, 1, 2, 0]


class BeamFit:
    """Echoes at parameters [beam, echo, 3] in snapshots [beam, tx, subspace], with their gains."""

    def __init__(self, model: m.Model, snapshots: Array, parameters: Array) -> None:
        self._model, self._snapshots, self.parameters = model, snapshots, parameters
        beams, self._count, _ = parameters.shape
        delay, doppler, slot_step = parameters.reshape(-1, 3).T

        def terms(mode: Array, which: list[int]) -> Array:
            by_beam = mode[which].reshape(4, beams, self._count, -1).swapaxes(0, 1)
            return by_beam.reshape(beams, 4 * self._count, -1)

        self._tx = terms(m.tones(slot_step, snapshots.shape[1]), _TX_TERMS)
        self._symbol = terms(model.space.coordinates(delay, doppler), _SYMBOL_TERMS)
        tx, symbol = (mode.conj() @ mode.swapaxes(1, 2) for mode in (self._tx, self._symbol))
        self._products = tx * symbol
        self._own = self._products[:, : self._count, : self._count]
        self._norms = self._own.diagonal(axis1=1, axis2=2).real
        # Two echoes may meet while they move.
        self._inverse = np.linalg.inv(self._own + 1e-6 * self._norms[:, None] * np.eye(self._count))
        self._match = self._correlate(snapshots)
        self.gains = self._solved(self._match)
        self.energies = power(self.gains) * self._norms

    def _correlate(self, snapshots: Array) -> Array:
        return np.asarray(((self._tx.conj() @ snapshots) * self._symbol.conj()).sum(axis=2))

    def _solved(self, match: Array) -> Array:
        return np.asarray((self._inverse @ match[:, : self._count, None])[..., 0])

    def gains_in(self, snapshots: Array) -> Array:
        """Return the gains [beam, echo] of the same echoes in other snapshots."""
        return self._solved(self._correlate(snapshots))

    def part(self, kept: Array) -> "BeamFit":
        return BeamFit(self._model, self._snapshots[kept], self.parameters[kept])

    @property
    def needed(self) -> Array:
        """The energy that the others could not explain without each echo."""
        return power(self.gains) / np.abs(self._inverse.diagonal(axis1=1, axis2=2))

    @cached_property
    def likeness(self) -> Array:
        """The squared correlations of the signatures, [beam, echo, echo]."""
        return np.asarray(power(self._own) / (self._norms[:, None] * self._norms[..., None]))

    @property
    def residual(self) -> Array:
        tx = self._tx[:, : self._count] * self.gains[..., None]
        return (self._snapshots - tx.swapaxes(1, 2) @ self._symbol[:, : self._count]).astype("c8")

    @property
    def outside(self) -> Array:
        """Which echoes have run into the limit of the delays or the Dopplers."""
        low, high = self._model.low[_OWN], self._model.high[_OWN]
        return np.asarray(((self.parameters <= low) | (self.parameters >= high)).any(axis=2))

    def _linearised(self) -> tuple[Array, Array]:
        """Return the covariance at a noise of 2, and the complex Gauss-Newton step."""
        count, free = self._count, self._model.free[_OWN].repeat(self._count)
        cross, scale = self._products[:, count:, :count], np.tile(self.gains, 3) * free
        reduced = self._products[:, count:, count:] - cross @ self._inverse @ cross.conj().swapaxes(
            1, 2
        )
        information = (scale.conj()[..., None] * reduced * scale[:, None]).real
        floor = 1e-6 * self.energies.sum(axis=1)[:, None, None] + 1e-30
        covariance = np.linalg.inv(information + floor * np.eye(3 * count))
        left = self._match[:, count:] - (cross @ self.gains[..., None])[..., 0]
        return covariance, (covariance @ (scale.conj() * left)[..., None])[..., 0]

    def _by_echo(self, values: Array) -> Array:
        return values.reshape(-1, 3, self._count).swapaxes(1, 2)

    def refined(self) -> "BeamFit":
        model, fit = self._model, self
        for _ in range(STEPS + 2 * (self._count > 1)):
            step = fit._by_echo(fit._linearised()[1].real)
            reach = np.abs(step / model.resolution[_OWN]).max(axis=2, keepdims=True)
            moved = fit.parameters + step / np.maximum(reach / LONGEST_STEP, 1)
            fit = BeamFit(model, self._snapshots, moved.clip(model.low[_OWN], model.high[_OWN]))
        return fit

    def deviations(self, noise: float) -> Array:
        """Return the parameters' deviations: the noise's part, and the glint error.

        Spots that share a beam move its echo by the real part of a complex step. As with a
        monopulse ratio, the imaginary part is as large on average, and can be seen.
        """
        covariance, step = self._linearised()
        variances = np.abs(covariance.diagonal(axis1=1, axis2=2)) * noise / 2
        return self._by_echo(np.sqrt(variances + step.imag**2))
