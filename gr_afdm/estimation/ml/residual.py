"""The residual near each echo: thermal noise, dense multipath, and the errors of arrays and radios.

It is measured in several windows through the echo, as a greatest-of CFAR measures clutter. A window
that holds no more than noise would counts as noise, so ideal points stay at the bound.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gr_afdm.dsp.arrays import Array, energies, power
from gr_afdm.estimation import model as m
from gr_afdm.estimation.factors import across, matched, unit_rows
from gr_afdm.estimation.ml.fit import Fit
from gr_afdm.estimation.ml.thresholds import cfar_factor

# The windows. All lie at the echo's Doppler. The first four lie at its delay too: over both
# arrays, over one of them, and over the receive beams next to its own. The last runs over delay.
BOTH, TX, RX, BESIDE, DELAYS = range(5)
NEIGHBOURS = 8  # beams beside it: with fewer, the CFAR factor is over twice the threshold
SIGMAS = 3.1  # of the noise in a window, which noise passes about once in a thousand times
# One direction holds ten times the mean of the others with a chance of 0.16%. So arrays that leave
# no residual are taken as exact.
MOST_UNSEEN = 10
# Of an echo's energy, the most that is no tone in a point. A turn or a sweep that is too small to
# be freed leaves the square of its own share, and a walker's limbs have far more.
ATONAL = 1e-3
MINOR = 0.1  # of an echo's energy, the most that a wall sends after it: a loss of 10 dB


@cache
def _slow_ripples(elements: int) -> Array:
    """Return orthonormal polynomials along an array, [element, order], which span a few beams."""
    orders = min(NEIGHBOURS, elements)
    return np.linalg.qr(legendre.legvander(np.linspace(-1, 1, elements), orders - 1))[0]


def most_noise(count: Array | float) -> Array:
    """Return the sum that `count` unit noise powers seldom pass (Wilson and Hilferty, 1931)."""
    return np.asarray(count * (1 - 1 / (9 * count) + SIGMAS / (3 * np.sqrt(count))) ** 3)


class Windows(NamedTuple):
    """The residual's power per value, and its complex degrees of freedom: [window, echo]."""

    levels: Array  # 0 where it may be noise alone
    freedom: Array


class Residual:
    """What a fit leaves near each of its echoes, where thermal noise has the power `noise`."""

    def __init__(self, fit: Fit, noise: float) -> None:
        self.fit, self.noise = fit, noise
        _, antennas, elements, size = fit.residual.shape
        beside = min(NEIGHBOURS, elements)
        self._sizes = np.array([antennas * elements, antennas, elements, beside, size])[:, None]

    @cached_property
    def heard(self) -> Array:
        """The residual at each echo's delay: [echo, snapshot, tx, rx]."""
        heard = matched(self.fit.residual, self.fit.units[3])
        return np.ascontiguousarray(heard.transpose(3, 0, 1, 2))

    @cached_property
    def at_delays(self) -> Array:
        """The residual's energy at each echo's delay, in all snapshots, beyond the noise's."""
        heard = self.heard.reshape(len(self.fit), -1)
        return energies(heard) - self.noise * heard.shape[1]

    @cached_property
    def likeness(self) -> list[Array]:
        """The squared correlations [echo, echo] in each mode."""
        return [power(unit.conj() @ unit.T) for unit in self.fit.units]

    @cached_property
    def _shared(self) -> Array:
        """How much of each other echo's angles lies in each window: [window, echo, other]."""
        _, tx, rx, _ = self.likeness
        fit, array = self.fit, self.fit.model.rx
        beams = array.folded(fit.echoes[:, [m.SINE]] - fit.echoes[:, m.SINE]) / array.beamwidth
        # Polynomials up to order n follow a wave to about n / π beams from the echo's own.
        beside = (np.abs(beams) < NEIGHBOURS / np.pi) | (len(array) <= NEIGHBOURS)
        return np.array([np.ones_like(tx), rx, tx, tx * beside, tx * rx])

    @cached_property
    def _freedom(self) -> Array:
        """Each window's size, less a value for each gain in it, and half of one for a parameter."""
        frame, _, _, symbol = self.likeness
        free = self.fit.model.free(self.fit.echoes).T / 2
        on_rx, on_tx = free[m.SINE] + free[m.CURVATURE], free[m.TX_SINE]
        fitted = np.array([on_rx + on_tx, on_tx, on_rx, on_rx, free[m.DELAY] + free[m.DOPPLER]])
        used = (np.where(self.fit.spread, 1, frame) + frame * fitted[:, None]) * self._shared
        used[:DELAYS] *= symbol
        return self._sizes - used.sum(axis=2)

    def _across_arrays(self, slow: Array, heard: Array) -> Array:
        """Return the energy in the first four windows, given unit vectors over the snapshots."""
        _, tx, rx, _ = self.fit.units
        both = np.einsum("qs,qstr->qtr", slow.conj(), heard) * rx.conj()[:, None]
        on_rx = np.einsum("qt,qtr->qr", tx.conj(), both)
        beside = on_rx @ _slow_ripples(rx.shape[1])
        parts = both.reshape(len(both), -1), both.sum(axis=2), on_rx, beside
        scales = np.array([rx.shape[1], 1, rx.shape[1], rx.shape[1]])[:, None]
        return np.array([power(part).sum(axis=1) for part in parts]) * scales

    def _windows(self, totals: Array, freedom: Array) -> Windows:
        counts = totals > self.noise * most_noise(self._sizes[: len(totals)])
        freedom = np.maximum(freedom, 0.5)
        return Windows(totals / freedom * counts, freedom)

    @cached_property
    def windows(self) -> Windows:
        slow, tx, rx, _ = self.fit.units
        steering = slow[:, :, None, None] * tx[:, None, :, None] * rx[:, None, None]
        left = self.fit.residual.reshape(steering[0].size, -1)
        delays = energies(steering.reshape(len(slow), -1).conj().astype(np.complex64) @ left)
        totals = np.vstack([self._across_arrays(slow, self.heard), delays])
        return self._windows(totals, self._freedom)

    def thresholds(self, false_alarm_rate: float) -> Array:
        """Return the energy that each echo needs to stand out of the residual around it.

        A residual is what a stronger echo leaves, at its own Doppler and from its own delay on. So
        it holds no more than that echo does, and the strongest of a cluster has only noise to pass.
        """
        fit, (levels, freedom) = self.fit, self.windows
        nats = np.log(self._sizes / false_alarm_rate)
        delays = fit.echoes[:, m.DELAY]
        stronger = (fit.energies > fit.energies[:, None]) * fit.energies
        sources = self._shared * (stronger * self.likeness[0])
        sources[:DELAYS] *= delays < delays[:, None] + 1
        most = sources.sum(axis=2) / self._sizes
        levels = np.where(self._freedom < -0.5, np.inf, levels)  # more unknowns than values
        needed = np.minimum(cfar_factor(nats, freedom) * levels, nats * most)
        wide = self._sizes[:, 0] >= NEIGHBOURS
        wide[BOTH] = True
        return np.asarray(needed[wide].max(axis=0))

    @property
    def unexplained(self) -> float:
        """The residual at the strongest echo's delay and Doppler, over the echoes' energy there."""
        (levels, freedom), (frame, _, _, symbol) = self.windows, self.likeness
        best = self.fit.energies.argmax()
        left = (levels[BOTH, best] - self.noise) * freedom[BOTH, best]
        return float(left / (frame[best] * symbol[best] @ self.fit.energies))

    def disturbances(self, element_error: float) -> Array:
        """Return the white noise that would disturb each parameter as much: [echo, 8].

        That is the residual's level where the parameter's own derivative lies. A level from few
        values is itself unsure, so it is raised as the variance of Student's t is. The part of
        an error that looks like another angle or Doppler leaves no residual, and is added.
        """
        fit = self.fit
        slow, count = fit.units[0], len(fit)

        def raised(windows: Windows) -> Array:
            return windows.levels * (1 + 1 / windows.freedom)

        def along(slow: Array, heard: Array) -> Array:
            totals = self._across_arrays(slow, heard)
            freedom = np.broadcast_to(self._sizes[:DELAYS] - 0.5, totals.shape)
            return np.asarray(raised(self._windows(totals, freedom)).max(axis=0))

        slopes = [unit_rows(across(each[:count], fit.units[3])) for each in fit.factors.symbol[1:]]
        by_delay, by_doppler = matched(fit.residual, np.array(slopes)).transpose(3, 4, 0, 1, 2)
        own, levels = raised(self.windows), np.empty((m.PARAMETERS, count))
        levels[[m.SINE, m.CURVATURE]] = own[[BOTH, RX, BESIDE]].max(axis=0)
        levels[m.TX_SINE] = own[[BOTH, TX]].max(axis=0)
        levels[m.DELAY], levels[m.DOPPLER] = along(slow, by_delay), along(slow, by_doppler)
        levels[[m.DELAY, m.DOPPLER]] = np.maximum(levels[[m.DELAY, m.DOPPLER]], own[DELAYS])
        levels[m.STEP :] = along(unit_rows(across(fit.slow[1, :count], slow)), self.heard)
        beside = energies(fit.left) / fit.norms
        beside *= beside > self.noise * most_noise(fit.left.shape[1])
        levels[m.STEP :] = np.maximum(levels[m.STEP :], beside)
        unseen = np.vstack([element_error**2 / self._sizes[[RX, TX]], ATONAL]) * fit.energies
        levels[[m.SINE, m.TX_SINE, m.STEP]] += np.minimum(unseen, MOST_UNSEEN * own.max(axis=0))
        return np.maximum(levels.T, self.noise)
