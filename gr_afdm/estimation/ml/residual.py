"""The residual near each echo: thermal noise, dense multipath, and the errors of arrays and radios.

It is measured in several windows through the echo, as a greatest-of CFAR measures clutter. A window
that holds no more than noise would counts as noise, so ideal points stay at the bound.
"""

from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gr_afdm.dsp.arrays import Array, energies, energy, power
from gr_afdm.estimation import model as m
from gr_afdm.estimation.factors import across, likeness, matched, outer_products, unit_rows
from gr_afdm.estimation.ml.fit import Fit
from gr_afdm.estimation.ml.model_error import shares_along
from gr_afdm.estimation.ml.thresholds import cfar_factor
from gr_afdm.estimation.targets import RANGE_SIGMAS
from gr_afdm.system.compiled import kernel, reads

# The windows. All lie at the echo's Doppler. The first four lie at its delay too: over both
# arrays, over one of them, and over the receive beams next to its own. The last runs over delay.
BOTH, TX, RX, BESIDE, DELAYS = range(5)
NEIGHBOURS = 8  # beams beside it: with fewer, the CFAR factor is over twice the threshold
CLUSTER = 4  # polynomials up to the cubic, which span a beam to each side
FEWEST_QUIET = 100  # values on each channel, which give its noise to 10%
SIGMAS = 3.1  # of the noise in a window, which noise passes about once in a thousand times
# One direction holds ten times the mean of the others with a chance of 0.16%. So arrays that leave
# no residual are taken as exact.
MOST_UNSEEN = 10
# Of an echo's energy, the most that is no tone in a point. A turn or a sweep that is too small to
# be freed leaves the square of its own share, and a walker's limbs have far more.
ATONAL = 1e-3
# Likewise, what looks like another delay. That is a ray by way of the ceiling, 10 dB down and 0.08
# samples later, which is 2.4 m at 10 MHz: 0.1 (2π · 0.08)² / 12. Checked by benchmarks/tracking.py.
LATER = 2e-3
# And what looks like another angle, in a body's echo. That is a ray by way of a wall beside it,
# 10 dB down and 0.15 beams away: 0.1 (2π · 0.15)² / 12. Checked likewise.
ASIDE = 7e-3
PRIOR_VALUES = 2  # that a level's prior is worth: the fewest at which Student's t has a variance
SIDELOBE = 0.05  # the first of an untapered aperture
BODY, MOST = 10, 0.7  # beams that count as near, and a share. Empirical: benchmarks/roads.py
MINOR = 0.1  # of an echo's energy, the most that a wall sends after it: a loss of 10 dB


@cache
def _slow_ripples(elements: int) -> Array:
    """Return orthonormal polynomials along an array, [element, order], which span a few beams."""
    orders = min(NEIGHBOURS, elements)
    return np.linalg.qr(legendre.legvander(np.linspace(-1, 1, elements), orders - 1))[0].copy()


def most_noise(count: Any) -> Any:
    """Return the sum that `count` unit noise powers seldom pass (Wilson and Hilferty, 1931)."""
    return count * (1 - 1 / (9 * count) + SIGMAS / (3 * count**0.5)) ** 3


@cache
def _window_sizes(antennas: int, elements: int, size: int) -> tuple[Array, Array]:
    """Return each window's count of values, [window, 1], and the `most_noise` in it."""
    sizes = np.array([antennas * elements, antennas, elements, min(NEIGHBOURS, elements), size])
    return sizes[:, None], most_noise(sizes[:, None])


@kernel(reads("c8", 5), reads("c16", 3), reads("c16", 2), reads("c16", 2), reads("f8", 2))
def window_energies(heard: Array, slow: Array, tx: Array, rx: Array, ripples: Array) -> Array:
    """Return the energy in the first four windows, [probe, window, echo].

    `heard` [snapshot, tx, rx, 3, echo] is the residual along the symbol's vector and its slopes.
    The probes are these three under the waveform `slow[0]`, and the first under `slow[1]`.
    """
    snapshots, antennas, elements, _, count = heard.shape
    totals, ripples = np.zeros((4, 4, count)), np.ascontiguousarray(ripples.T)
    both, on_rx = np.empty((2, elements)), np.empty((2, elements))  # I and Q apart vectorise
    for echo, probe in np.ndindex(count, 4):
        own, wave, on_rx[:] = totals[probe, :, echo], rx[echo], 0
        for t in range(antennas):
            both[:], back, total, along_i, along_q = 0, tx[echo, t].conjugate(), 0.0, 0.0, 0.0
            for s in range(snapshots):
                weight = slow[probe // 3, echo, s].conjugate()
                for r in range(elements):
                    value = weight * heard[s, t, r, probe % 3, echo]
                    both[0, r], both[1, r] = both[0, r] + value.real, both[1, r] + value.imag
            for r in range(elements):
                i, q = both[0, r], both[1, r]
                total += i * i + q * q
                along_i += wave[r].real * i + wave[r].imag * q
                along_q += wave[r].real * q - wave[r].imag * i
                on_rx[0, r] += back.real * i - back.imag * q
                on_rx[1, r] += back.real * q + back.imag * i
            own[BOTH], own[TX] = own[BOTH] + total, own[TX] + along_i**2 + along_q**2
        total = 0.0
        for r in range(elements):
            value = complex(on_rx[0, r], on_rx[1, r])
            total, value = total + value.real**2 + value.imag**2, value * wave[r].conjugate()
            on_rx[0, r], on_rx[1, r] = value.real, value.imag
        own[RX] = total
        for order, part in np.ndindex(len(ripples), 2):
            total = 0.0
            for r in range(elements):
                total += on_rx[part, r] * ripples[order, r]
            own[BESIDE] += elements * total**2
    return totals


class Windows(NamedTuple):
    """The residual's power per value, and its complex degrees of freedom: [window, echo]."""

    levels: Array  # 0 where it may be noise alone
    freedom: Array


class Residual:
    """What a fit leaves near each of its echoes, where thermal noise has the power `noise`."""

    def __init__(self, fit: Fit, noise: float) -> None:
        self.fit, self.noise = fit, noise
        _, antennas, elements, size = fit.residual.shape
        self._sizes, self._most_noise = _window_sizes(antennas, elements, size)

    @cached_property
    def noises(self) -> Array:
        """The noise from each echo's direction, where that is over two deviations above the mean.

        Undoing the antennas' coupling colours it across the arrays, and so does an interferer.
        """
        (_, tx, rx, _), quiet = self.fit.units, self.fit.snapshots.measured.quiet
        if quiet is None or len(quiet) < FEWEST_QUIET:
            return np.full(len(self.fit), self.noise)
        steering = (tx[:, :, None] * rx[:, None]).reshape(len(tx), -1).conj().astype(np.complex64)
        gains = energies(steering @ quiet.reshape(len(quiet), -1).T)
        gains = gains * (len(steering.T) / (energy(quiet) + 1e-30))
        return np.asarray(self.noise * np.where(gains > 1 + 2 / len(quiet) ** 0.5, gains, 1))

    @cached_property
    def heard(self) -> Array:
        """The residual at each echo's delay, and along its slopes: [snapshot, tx, rx, 3, echo]."""
        count, unit = len(self.fit), self.fit.units[3]
        slopes = (unit_rows(across(each[:count], unit)) for each in self.fit.factors.symbol[1:])
        return matched(self.fit.residual, np.array([unit, *slopes]))

    @cached_property
    def at_delays(self) -> Array:
        """The residual's energy at each echo's delay, in all snapshots, beyond the noise's."""
        heard = self.heard.reshape(-1, 3, len(self.fit))[:, 0].T.copy()
        return energies(heard) - self.noise * heard.shape[1]

    @cached_property
    def likeness(self) -> list[Array]:
        """The squared correlations [echo, echo] in each mode."""
        return [likeness(unit) for unit in self.fit.units]

    def _beams_from(self, sines: Array) -> Array:
        """Return how many beams some directions are from each echo's."""
        array = self.fit.model.rx
        return np.abs(array.folded(sines[:, None] - self.fit.echoes[:, m.SINE])) / array.beamwidth

    @cached_property
    def are_minor(self) -> Array:
        """Which echoes lie at the delay or the angles of a far stronger one."""
        (_, tx, rx, symbol), own = self.likeness, self.fit.unweighted
        near = np.maximum(symbol, tx * rx) > 0.25  # under 0.6 of a resolution apart
        near &= self._beams_from(self.fit.echoes[:, m.SINE]) < BODY
        return np.asarray((near & (MINOR * own > own[:, None])).any(axis=1))

    @cached_property
    def _shared(self) -> Array:
        """How much of each other echo's angles lies in each window: [window, echo, other]."""
        _, tx, rx, _ = self.likeness
        beams = self._beams_from(self.fit.echoes[:, m.SINE])
        # Polynomials up to order n follow a wave to about n / π beams from the echo's own.
        beside = (beams < NEIGHBOURS / np.pi) | (len(self.fit.model.rx) <= NEIGHBOURS)
        return np.array([np.ones_like(tx), rx, tx, tx * beside, tx * rx])

    @cached_property
    def _freedom(self) -> Array:
        """Each window's size, less a value for each gain in it, and half of one for a parameter."""
        frame, _, _, symbol = self.likeness
        free = self.fit.free.T / 2
        on_rx, on_tx = free[m.SINE] + free[m.CURVATURE], free[m.TX_SINE]
        fitted = np.array([on_rx + on_tx, on_tx, on_rx, on_rx, free[m.DELAY] + free[m.DOPPLER]])
        used = (np.where(self.fit.spread, 1, frame) + frame * fitted[:, None]) * self._shared
        used[:DELAYS] *= symbol
        return self._sizes - used.sum(axis=2)

    @cached_property
    def _probed(self) -> Array:
        """`window_energies` at the echo, and along its slopes by delay, Doppler and step."""
        slow, tx, rx, _ = self.fit.units
        waveforms = np.array([slow, unit_rows(across(self.fit.slow[1, : len(slow)], slow))])
        return window_energies(self.heard, waveforms, tx, rx, _slow_ripples(rx.shape[1]))

    def _windows(self, totals: Array, freedom: Array) -> Windows:
        counts = totals > self.noise * self._most_noise[: totals.shape[-2]]
        freedom = np.maximum(freedom, 0.5)
        return Windows(totals / freedom * counts, freedom)

    @cached_property
    def windows(self) -> Windows:
        slow, tx, rx, _ = self.fit.units
        steering = outer_products(slow.conj(), tx.conj(), rx.conj()).reshape(-1, len(slow))
        delays = energies(steering.T @ self.fit.residual.reshape(len(steering), -1))
        totals = np.vstack([self._probed[0], delays])
        return self._windows(totals, self._freedom)

    def thresholds(self, false_alarm_rates: Array) -> Array:
        """Return the energy that each echo needs to stand out of the residual around it.

        A residual is what a stronger echo leaves, at its own Doppler and from its own delay on. So
        it holds no more than that echo does, and the strongest of a cluster has only noise to pass.
        """
        fit, (levels, freedom) = self.fit, self.windows
        nats = np.log(self._sizes / false_alarm_rates)
        delays = fit.echoes[:, m.DELAY]
        stronger = (fit.energies > fit.energies[:, None]) * fit.energies
        sources = self._shared * (stronger * self.likeness[0])
        sources[:DELAYS] *= delays < delays[:, None] + 1
        most = sources.sum(axis=2) / self._sizes
        levels = np.where(self._freedom < -0.5, np.inf, levels)  # more unknowns than values
        needed = np.minimum(cfar_factor(nats, freedom) * levels, nats * most)
        # Within 20 dB of its neighbour, an echo is rather another glint of the same body.
        needed[BESIDE] = np.minimum(needed[BESIDE], MINOR**2 * sources[BESIDE].max(axis=1))
        wide = self._sizes[:, 0] >= NEIGHBOURS
        wide[BOTH] = True
        return np.asarray(needed[wide].max(axis=0))

    def beside(self, places: list[Array], sines: Array) -> Array:
        """Return the energy that a wave needs at unit vectors in each mode, to be tried at all.

        Near a stronger echo, that is most of what is left in the beams beside it. Or else the
        glints of a vehicle would be fitted down to the last, at ten times the cost.
        """
        fit, (levels, freedom), near = self.fit, self.windows, self._beams_from(sines) < BODY
        modes = {0: fit.slow[:2], 1: fit.factors.tx, 3: fit.factors.symbol}
        for at, mode in modes.items():
            near = near * np.maximum(shares_along(places[at], mode)[1][:, : len(fit)], SIDELOBE)
        left = np.minimum(MOST * levels[BESIDE] * freedom[BESIDE], MINOR * fit.energies)
        return np.asarray((near * left).max(axis=1))

    @property
    def unexplained(self) -> bool:
        """Whether more is left at the strongest echo's delay and Doppler than a room would leave.

        A room leaves a quarter of what is explained there, and N elements of random phase leave
        N / ln N times as much. The limit is the geometric mean of the two, and at least 1.
        """
        (levels, freedom), (frame, _, _, symbol) = self.windows, self.likeness
        best, elements = self.fit.energies.argmax(), len(self.fit.model.rx)
        left = levels[BOTH, best] * freedom[BOTH, best]
        left -= self.noise * 2 * self.fit.model.channels  # which noise alone never reaches
        most = max(np.sqrt(elements / np.log(max(elements, 2))) / 2, 1)
        return bool(left > most * (frame[best] * symbol[best] @ self.fit.energies))

    def _close_by(self) -> Array:
        """Return the level in the beams nearest to each echo, where its own cluster lies.

        A cluster bends the wavefront, and tapers it as much. The fit takes only the bend.
        """
        (slow, tx, rx, _), elements = self.fit.units, len(self.fit.model.rx)
        left = np.einsum("strq,qs,qt->qr", self.heard[..., 0, :], slow.conj(), tx.conj())
        ripples = _slow_ripples(elements)[:, :CLUSTER]
        totals = elements * power((left * rx.conj()) @ ripples).sum(axis=1)
        freedom = ripples.shape[1] - 2  # less a gain, an angle and a curvature
        return totals / freedom * (1 + 1 / freedom) * (totals > self.noise * most_noise(CLUSTER))

    def _pooled(self) -> Array:
        """Return the windows' levels, each drawn toward that over both arrays as its prior."""
        levels, freedom = self.windows
        count = freedom + PRIOR_VALUES
        return np.asarray(
            (levels * freedom + PRIOR_VALUES * levels[BOTH]) / count * (1 + 1 / count)
        )

    def disturbances(self, element_error: float) -> Array:
        """Return the white noise that would disturb each parameter as much: [echo, 8].

        That is the residual's level where the parameter's own derivative lies. A level from few
        values is itself unsure, so it is raised as the variance of Student's t is. The part of
        an error that looks like another angle, delay or Doppler leaves no residual, and is added.
        """
        fit, levels = self.fit, np.empty((m.PARAMETERS, len(self.fit)))
        slopes = self._windows(self._probed[1:], self._sizes[:DELAYS] - 0.5)
        own, along = (each.levels * (1 + 1 / each.freedom) for each in (self.windows, slopes))
        pooled = self._pooled()
        levels[m.SINE] = pooled[[BOTH, RX, BESIDE]].max(axis=0)
        nats = RANGE_SIGMAS**2 / 2  # a range is given only so far out, where the t's tail is longer
        in_tail = self.windows.levels * cfar_factor(nats, self.windows.freedom) / nats
        levels[m.CURVATURE] = in_tail[[BOTH, RX, BESIDE]].max(axis=0)
        if fit.echoes[:, m.CURVATURE].any():
            levels[m.CURVATURE] = np.maximum(levels[m.CURVATURE], self._close_by())
        levels[m.TX_SINE] = pooled[[BOTH, TX]].max(axis=0)
        levels[[m.DELAY, m.DOPPLER]] = np.maximum(along[:2].max(axis=1), own[DELAYS])
        levels[m.STEP :] = along[2].max(axis=0)
        beside = energies(fit.left) / fit.norms
        beside *= beside > self.noise * most_noise(fit.left.shape[1])
        levels[m.STEP :] = np.maximum(levels[m.STEP :], beside)
        shares = np.vstack([element_error**2 / self._sizes[[RX, TX]], ATONAL, LATER])
        shares = shares + ASIDE * np.outer([1, 1, 0, 0], fit.spread)
        unseen = np.minimum(shares * fit.energies, MOST_UNSEEN * own.max(axis=0))
        levels[[m.SINE, m.TX_SINE, m.STEP, m.DELAY]] += unseen
        return np.maximum(levels, self.noises).T
