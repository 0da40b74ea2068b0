"""Joint Levenberg-Marquardt (damped Gauss-Newton) refinement of all echoes.

The gains are solved at each step, which is variable projection.
"""

from functools import cached_property
from typing import TypeVar

import numpy as np

from gr_afdm.dsp.arrays import Array, power, wrap
from gr_afdm.dsp.products import project_out
from gr_afdm.estimation.factors import gram
from gr_afdm.estimation.ml.normal_equations import (
    eliminate_gains,
    may_move,
    moved,
    normal_matrix,
    solved,
)
from gr_afdm.estimation.model import DELAY, DOPPLER, FRAME_STEP, Model

# The likelihood, in nats, that one more step would gain. That step is 0.8 of a deviation, and the
# readout still takes it.
SETTLED = 0.3
# Nearer to zero Doppler, an echo without its mean vanishes. Here it keeps 1 - sinc²(0.1), or 3%.
SLOWEST_BINS = 0.1
CANCELLED = 0.05  # of two echoes' energy: equal ones in antiphase, under a fifth of a beam apart
SAME_PLACE = 0.9  # squared correlation of two signatures: a fifth of a beam apart
RESOLVED_BINS = 2  # two tones this far apart are two; a Hann window's main lobe ends there
MOST_STEPS = 40  # a limit of cost
NOTABLE_SQUINT = 1e-3  # of an echo's energy; empirical, and 6 dB under `thresholds.SMOOTH_ERROR`


def without(data: Array, nuisance: Array | None) -> Array:
    """Return data with nothing left, in any frame, along the orthonormal `nuisance`."""
    if nuisance is None:
        return data
    left, along = data.astype(np.complex64, "C"), nuisance.reshape(len(nuisance), -1)
    project_out(left.reshape(len(left), -1), along.conj(), along)
    return left


class Fit:
    """Echoes at given parameters [echo, 6], with the gains that best explain the data."""

    def __init__(
        self, model: Model, data: Array, nuisance: Array | None, parameters: Array
    ) -> None:
        self.model, self.data, self.nuisance = model, data, nuisance
        self.parameters = np.ascontiguousarray(parameters, float)
        self.factors = model.factors(self.parameters)
        self._products = gram(self.factors, nuisance)
        self._solve(self.factors.correlate(data))

    def _solve(self, match: Array) -> None:
        """Find each echo's one gain, from the terms' match with each frame."""
        whole = (self.factors.frame_terms.conj() * match).sum(axis=1, keepdims=True)
        found = eliminate_gains(self._products, whole, 1e-12)
        self._inverse, gains, self.explained, self.gradient, self._information = found
        self.gains = gains[:, 0]

    def __len__(self) -> int:
        return len(self.parameters)

    @cached_property
    def energies(self) -> Array:
        """Each echo's energy."""
        return np.abs(self.gains) ** 2 * self._products.diagonal()[: len(self)].real

    @cached_property
    def needed(self) -> Array:
        """The energy that the others could not explain without each echo."""
        return np.abs(self.gains) ** 2 / np.abs(self._inverse.diagonal())

    @cached_property
    def cancelled(self) -> Array:
        """Which echoes are the weaker of two that all but cancel, and so mimic a derivative."""
        own = self._products[: len(self), : len(self)]
        apart = self.energies[:, None] + self.energies
        together = apart + 2 * (self.gains.conj()[:, None] * own * self.gains).real
        weaker = self.energies[:, None] <= self.energies
        return np.asarray(((together < CANCELLED * apart) & weaker).any(axis=1))

    @property
    def is_in_pieces(self) -> bool:
        """Whether echoes at one place stand in for one whose Doppler is spread.

        Two tones at one place are two points if they are resolved. Closer, or more, they are not.
        """
        _, tx, rx, symbol = (power(unit.conj() @ unit.T) for unit in self.factors.units)
        steps = self.parameters[:, FRAME_STEP] / self.model.resolution[FRAME_STEP]
        bins = np.abs(wrap(steps[:, None] - steps, self.model.profile.frames))
        same = (tx * rx * symbol > SAME_PLACE) & ~np.eye(len(self), dtype=bool)
        return bool((same & (bins < RESOLVED_BINS)).any() or same.sum(axis=1).max() > 1)

    def atonal_share(self, wobble: float) -> float:
        """Return the energy left just beside the echoes' Dopplers, at their delays, over their own.

        An array's errors leave a point's energy at its Doppler, and noise lies under all alike. A
        reference phase of variance `wobble` moves that share of it, but not to other angles.
        """
        frame, tx, rx, symbol = self.factors.units
        tones, delays = np.linalg.qr(frame.T)[0], np.linalg.qr(symbol.T)[0]
        left = (self.residual @ delays.conj().astype(np.complex64)).reshape(len(tones), -1)
        lines = np.fft.fft(left - tones @ (tones.conj().T @ left), axis=0, norm="ortho")
        powers = power(lines).sum(axis=1)
        median, high = np.percentile(powers, [50, 75])  # 0.67 deviations of the noise apart
        bins = self.parameters[:, [FRAME_STEP]] / self.model.resolution[FRAME_STEP]
        apart = np.abs(wrap(np.arange(len(lines)) - bins, len(lines))).min(axis=0)
        counted = (apart < 2 * RESOLVED_BINS) & (powers > median + 9 * (high - median))
        own = without(
            (tx[:, :, None] * rx[:, None])[..., None] * symbol[:, None, None], self.nuisance
        )
        own = np.linalg.qr((own @ delays.conj()).reshape(len(self), -1).T)[0]
        along = float(power(lines[counted] @ own.conj()).sum())
        return float(powers[counted].sum() - min(along, wobble * self.explained)) / self.explained

    @cached_property
    def outside(self) -> Array:
        """Which echoes have run into the limit of the delays or the Dopplers."""
        at_limit = (self.parameters <= self.model.low) | (self.parameters >= self.model.high)
        return np.asarray(at_limit[:, [DELAY, DOPPLER]].any(axis=1))

    @cached_property
    def residual(self) -> Array:
        element_delays = None
        if self.model.squint > NOTABLE_SQUINT:  # it would draw the search to places without echoes
            element_delays = self.model.element_delays(self.parameters)
            element_delays -= element_delays.mean(axis=1, keepdims=True)
        echoes = without(self.factors.synthesise(self.gains, element_delays), self.nuisance)
        return np.subtract(self.data, echoes, out=echoes)

    def covariance(self, noise: float) -> Array:
        """Return the covariance of the parameters, ordered by kind and then by echo."""
        free = self.model.free.repeat(len(self))
        normal = normal_matrix(self._information, free, self.model.resolution, noise, 0)
        return np.asarray(np.linalg.inv(normal) * ((free[:, None] & free) * (noise / 2)))

    def stepped(self, noise: float, damping: float = 1e-9) -> tuple[Array, float]:
        """Return the parameters after one step, and the energy that the step should gain."""
        model = self.model
        moving = may_move(self.parameters, self.gradient, model.free, model.low, model.high)
        normal = normal_matrix(self._information, moving, model.resolution, noise, damping)
        step = solved(normal, self.gradient * moving)
        parameters = moved(self.parameters, step, model.resolution, model.low, model.high)
        if model.zero_mean:
            slowest = SLOWEST_BINS * model.resolution[FRAME_STEP]
            frame_step = parameters[:, FRAME_STEP]
            frame_step[:] = np.copysign(np.maximum(np.abs(frame_step), slowest), frame_step)
        return parameters, float(step @ self.gradient)

    def at(self: "F", parameters: Array) -> "F":
        """Return the fit of the same data with other echoes."""
        return type(self)(self.model, self.data, self.nuisance, parameters)


F = TypeVar("F", bound=Fit)


def refine(fit: F, noise: float, most_steps: int = MOST_STEPS) -> F:
    """Return the fit at the likelihood's nearest peak, or one negligible step short of it.

    It minimises Eq. (10) directly. The schedule of the damping is empirical:
    benchmarks/accuracy.py.
    """
    damping, rounding = 1e-9, 2e-6 * fit.explained  # of sums in single precision
    for _ in range(most_steps):
        parameters, promise = fit.stepped(noise, damping)
        if promise < SETTLED * noise:
            break
        trial = fit.at(parameters)
        if trial.explained > fit.explained - rounding:
            fit, damping = trial, max(damping / 10, 1e-9)
        else:
            damping = max(damping * 10, 0.03)
    return fit
