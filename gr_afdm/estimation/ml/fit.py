"""The one solver: least squares on all echoes at once, Eq. (10), by Levenberg-Marquardt steps.

The linear unknowns are solved at each step, which is variable projection. A point has one, its
gain. An echo with a Doppler spread has one in each snapshot.
"""

from functools import cached_property

import numpy as np

from gr_afdm.dsp.arrays import Array, energies, power
from gr_afdm.dsp.products import project_out, short_product
from gr_afdm.estimation import model as m
from gr_afdm.estimation.factors import unit_rows
from gr_afdm.estimation.ml.algebra import (
    covariance_of,
    linearise,
    solve_linear,
    step_from,
    worth_moving,
)
from gr_afdm.estimation.ml.snapshots import Snapshots

# The likelihood, in nats, that one more step would gain. That step is 0.8 of a deviation, and the
# readout still takes it.
SETTLED = 0.3

MOST_STEPS = 8  # a limit of cost. Only unresolved echoes take more, and the next round goes on
ROUGH = 1 / 32  # of the residual, or of its echo, what a step must gain beyond the noise
STAYS = 0.1  # of a negligible step. An echo that would move by less stays, and costs nothing

# Nearer to zero Doppler, an echo without its mean vanishes. Here it keeps 1 - sinc²(0.1), or 3%.
SLOWEST_BINS = 0.1
TANGLED = 4  # times the noise in a waveform: two signatures that are a third of a beam apart
# Of their energy, what two echoes leave that are a fifth of a beam apart and in antiphase.
CANCELLED = 0.05


def without(data: Array, nuisance: Array | None) -> Array:
    """Return data with nothing left, in any snapshot, along the orthonormal `nuisance`."""
    if nuisance is None:
        return data
    left, along = data.astype(np.complex64, "C"), nuisance.reshape(len(nuisance), -1)
    project_out(left.reshape(len(left), -1), along.conj(), along)
    return left


class Fit:
    """Echoes at given parameters [echo, 8], with the waveforms that best explain the snapshots.

    Each echo has `waveforms`, its amplitude in each snapshot, and `norms`, its signature's energy.
    Its GLRT statistic, in `statistics`, is the energy that the others could not explain without it.

    `gradient` and `information` are half those of the likelihood at unit noise. Both are ordered
    by parameter, and then by echo.
    """

    def __init__(self, model: m.Model, snapshots: Snapshots, echoes: Array) -> None:
        self.model, self.snapshots, self.echoes = model, snapshots, np.ascontiguousarray(echoes)
        self.factors, self.spread = model.factors(self.echoes), m.is_spread(echoes)
        count, owners, spreads = len(echoes), self.factors.owners, np.count_nonzero(self.spread)
        self.is_any_spread, self.are_all_spread = spreads > 0, spreads == count
        match = snapshots.correlate(self.factors)
        match, along = match[:, : len(snapshots.data)], match[:, len(snapshots.data) :]
        self.gram, self.along_nuisance = self.factors.gram(along), along[:count]
        self._table = np.concatenate([self.gram, match], axis=1)
        # Each part's waveform, and its products with n and n² / 2.
        self.slow = self.factors.frame @ snapshots.reader
        self.gains, self.waveforms, self.explained, strengths = solve_linear(
            self._table, self.slow, owners, self.spread
        )
        self.norms, self.energies, self.statistics, self._variances = strengths
        normal = linearise(self._table, self.slow, owners, self.spread, snapshots.ramp)
        self._pulls, left = normal[:count, count:-1], normal[count:, count:].real
        self.information, self.gradient = left[:, :-1].copy(), left[:, -1].copy()

    def __len__(self) -> int:
        return len(self.echoes)

    def at(self, echoes: Array) -> "Fit":
        """Return the fit of the same data with other echoes."""
        return Fit(self.model, self.snapshots, echoes)

    @cached_property
    def free(self) -> Array:
        """Which of its parameters each echo has."""
        return self.model.free(self.echoes)

    @cached_property
    def left(self) -> Array:
        """The residual along each echo's signature, in each snapshot."""
        return np.asarray(self._table[: len(self), len(self._table) :] * ~self.spread[:, None])

    @cached_property
    def units(self) -> list[Array]:
        """The echoes' vectors at unit length: over the snapshots, tx, rx and the symbol."""
        return [unit_rows(self.waveforms), *self.factors.units]

    @cached_property
    def unweighted(self) -> Array:
        """Each echo's energy as it was before the snapshots were whitened."""
        return energies(self.waveforms / self.snapshots.weights) * self.norms

    @cached_property
    def distinct(self) -> Array:
        """Each echo's statistic if the others may move to take an echo's place: Wald's test."""
        count, own, (slow, *_) = len(self), range(len(self)), self.units
        # How each echo's amplitude falls with each parameter: [echo, parameter, whose].
        phases = self.gains.conj() / (np.abs(self.gains) + 1e-300)
        pulls = (self._pulls * phases[:, None]).real.reshape(count, -1, count)
        alike = (slow.conj() @ self.waveforms.T)[:, None]
        pulls[self.spread] = 0
        parts = len(self.factors.owners)
        mimicry = self._table[:count, parts : 6 * parts].reshape(count, -1, parts)[..., :count]
        pulls[self.spread, : m.STEP] = (mimicry * alike).real[self.spread]
        pulls[own, :, own] = 0
        noises = np.full((count, m.PARAMETERS), 1e-6 * self.energies.min())
        covariance = self.covariance(noises) * 2 / noises[0, 0]
        moves = (pulls.reshape(count, -1) @ covariance).reshape(pulls.shape)
        block = covariance.reshape(-1, count, m.PARAMETERS, count)[:, own, :, own]
        block += np.eye(m.PARAMETERS) * (block.diagonal(0, 1, 2) == 0)[:, None]
        held = moves[own, :, own]
        held = (np.linalg.solve(block, held[..., None])[..., 0] * held).sum(axis=1)
        more = np.maximum((moves * pulls).sum(axis=(1, 2)) - held, 0)
        return np.asarray(self.statistics / (1 + more / self._variances))

    @cached_property
    def tangled(self) -> Array:
        """Which echoes only cancel others, and so mimic a derivative or fit the residual."""
        tangled = self.spread & (self.norms * self._variances > TANGLED)
        if (self.statistics < 4 * CANCELLED * self.energies).any():
            apart, own = self.energies[:, None] + self.energies, self.gram[: len(self), : len(self)]
            together = apart + 2 * (self.waveforms.conj() @ self.waveforms.T * own).real
            weaker = self.energies[:, None] <= self.energies
            tangled |= ((together < CANCELLED * apart) & weaker).any(axis=1)
        return np.asarray(tangled)

    @cached_property
    def wobble(self) -> float:
        """The share of each echo that a receiver's carrier loop copies to other Dopplers.

        The loop follows the static channel's phase. Echoes disturb that by their parts along it.
        """
        if not (static_energy := self.snapshots.measured.static_energy):
            return 0.0
        disturbance = self.unweighted / self.norms @ power(self.along_nuisance[:, 0])
        return min(float(disturbance) / static_energy, 1) / 2

    @cached_property
    def outside(self) -> Array:
        """Which echoes have run into the limit of the delays or the Dopplers."""
        low, high = self.model.limits
        at_limit = (self.echoes <= low) | (self.echoes >= high)
        return np.asarray(at_limit[:, m.DELAY] | at_limit[:, m.DOPPLER])

    def excess(self, noise: float) -> float:
        """Return the residual's energy beyond the noise's, whose level may be 5% too low."""
        thermal = 1.05 * noise * self.snapshots.unit_noise
        return max(self.snapshots.total - self.explained - thermal, 0)

    @cached_property
    def element_delays(self) -> tuple[Array, Array]:
        """Each echo's delay at each element beyond its mean over them, and that mean."""
        delays = self.model.element_delays(self.echoes)
        means = delays.sum(axis=1) / delays.shape[1]
        return delays - means[:, None], means

    def rebuilt(self, waveforms: Array) -> Array:
        """Return the sum of the echoes, given their parts' waveforms in some frames."""
        delays = None
        if self.model.squint > 1e-6:  # which is 60 dB down, and would draw the search
            delays = self.element_delays[0][self.factors.owners]
        echoes = self.factors.synthesise(waveforms, delays)
        return without(echoes, self.snapshots.measured.nuisance)

    @cached_property
    def residual(self) -> Array:
        """What the echoes leave of the snapshots."""
        echoes = self.rebuilt(self.slow[0])
        return np.subtract(self.snapshots.data, echoes, out=echoes)

    @cached_property
    def in_frames(self) -> Array:
        """Each part's waveform over the frames."""
        if self.are_all_spread:
            return self.snapshots.in_frames(self.slow[0])
        tones = self.factors.frame[0] * self.gains[self.factors.owners, None]
        spread = self.spread[self.factors.owners, None]
        return np.where(spread, self.snapshots.in_frames(self.slow[0]), tones)

    def whole_residual(self) -> Array:
        """Return what the echoes leave of all the frames, with the snapshots' weights."""
        if self.model.frames == 1:
            return self.residual
        snapshots, data = self.snapshots, self.snapshots.measured.data
        explained = snapshots.data / snapshots.weights.astype("f4")[:, None, None, None]
        explained = (explained - self.residual).reshape(len(explained), -1)
        left = short_product(-snapshots.basis.T, explained).reshape(data.shape)
        left += data
        if not self.are_all_spread:  # the snapshots miss a little of a tone
            left -= self.rebuilt(self.in_frames - snapshots.in_frames(self.slow[0]))
        return left

    def covariance(self, noises: Array) -> Array:
        """Return the covariance of parameters that are disturbed as by white `noises` [echo, 8]."""
        return covariance_of(self.information, self.free, noises, self.model.priors)

    def stepped(self, noise: float, damping: float = 1e-9) -> tuple[Array, Array]:
        """Return the echoes after one step, and the energy that each one's step should gain."""
        scales, slowest = self.model.scales, SLOWEST_BINS * self.model.resolution[m.STEP]
        echoes, promise = step_from(
            self.echoes, self.free, self.information, self.gradient, scales, noise, damping
        )
        if self.model.zero_mean and not self.are_all_spread:
            step = echoes[:, m.STEP]
            step[:] = np.copysign(np.maximum(np.abs(step), slowest), step)
        return echoes, promise


def refine(fit: Fit, noise: float) -> Fit:
    """Return the fit at the nearest minimum of Eq. (10), or one negligible step short of it.

    A step is negligible against the noise. It is also if it is small against the echo, and against
    the residual's excess over the noise.
    """
    damping, rounding = 1e-9, 2e-6 * fit.explained  # of sums in single precision
    for _ in range(MOST_STEPS):
        echoes, promise = fit.stepped(noise, damping)
        levels = np.maximum(SETTLED * noise, ROUGH * np.minimum(fit.excess(noise), fit.statistics))
        if (promise < levels).all() or fit.tangled.any():
            break
        trial = fit.at(worth_moving(fit.echoes, echoes, fit.information, promise, STAYS * levels))
        if trial.explained > fit.explained - rounding:
            fit, damping = trial, max(damping / 10, 1e-9)
        else:
            damping = max(damping * 10, 0.03)
    return fit
