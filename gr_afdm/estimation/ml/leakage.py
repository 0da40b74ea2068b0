"""What the whole symbol holds at each echo, beyond the subspace in which it was fitted.

An echo may be only the edge of something that is not searched: a path too late or too fast, or a
spur such as a mixer's image. Steered there, the symbol holds far more than the echo explains.
"""

from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, energies, energy, power
from gr_afdm.estimation import model as m
from gr_afdm.estimation.factors import unit_rows
from gr_afdm.estimation.ml.fit import Fit
from gr_afdm.estimation.ml.residual import Residual
from gr_afdm.estimation.projector import Projector
from gr_afdm.estimation.response import Subspace, responses

LEAKAGE = 0.02  # the most of an allowed echo's energy that lies outside the subspace
# An echo has at least this share of all that is in its direction but outside. A pilot spreads over
# a few hundred dimensions, so each of a spur's pieces has a few hundredths.
LEAST_SHARE = 0.15
# A chirp that is far off in Doppler resembles a slower one a sample away. The band's edge cuts the
# two differently, which on the paper's waveform puts 1% outside the subspace. This is half of that.
FOLDED = 0.005
PLAIN_SNR = 2000.0  # a part of the interval that has this will do: a Doppler is then good to 0.01
SIGMAS = 3


def pieces_outside(residual: Residual) -> Array:
    """Return which echoes belong to one that has run into the search's limit.

    An echo that cannot be followed is fitted in several pieces of like strength, from one place.
    """
    fit, alike = residual.fit, np.prod(residual.likeness[:3], axis=0) > 0.5
    return np.asarray((alike & (10 * fit.energies > fit.energies[:, None]))[:, fit.outside].any(1))


class WholeSymbols(NamedTuple):
    """A fit's echoes in all M dimensions, summed over slots and channels, at unit noise."""

    fit: Fit
    symbols: Array  # [echo, M]

    @classmethod
    def of(cls, observed: Projector, fit: Fit, noises: Array) -> "WholeSymbols":
        slow, tx, rx, _ = fit.units
        slow, snrs = unit_rows(fit.snapshots.in_frames(slow)), fit.unweighted / noises
        so_far = (np.cumsum(power(slow), axis=1) * snrs[:, None]).min(axis=0)
        frames = np.searchsorted(so_far, PLAIN_SNR) + 1
        antennas = int(PLAIN_SNR * tx.shape[1] / so_far[0]) + 1 if frames == 1 else None
        slow, tx = unit_rows(slow[:, :frames].copy()), unit_rows(tx[:, :antennas].copy())
        weights = slow[:, :, None, None] * (tx[:, :, None] * rx[:, None])[:, None]
        return cls(fit, observed.steer(weights.conj()) / np.sqrt(noises)[:, None])

    def _outside(
        self, space: Subspace, inside: Array, allowed: Array | float
    ) -> tuple[Array, Array]:
        """Return the SNR outside the subspace beyond a share `allowed`, and that less the noise."""
        others = space.wave.used - space.size
        outside = energies(self.symbols) - energies(inside) * (1 + allowed)
        # Noise outside sums to `others`, with a deviation of its root; five are allowed.
        return outside, outside - others - 5 * np.sqrt(others)

    def leaked(self, space: Subspace, threshold: float) -> Array:
        """Return the SNR outside the subspace at each echo that is leakage, and 0 at the others."""
        inside, others = self.symbols @ space.basis, space.wave.used - space.size
        outside, excess = self._outside(space, inside, LEAKAGE)
        share = max(1.2 * threshold / others, LEAST_SHARE) if others > 8 else 0.0
        own = power((self.fit.units[3].conj() * inside).sum(axis=1))
        return np.where(own < share * excess, outside, 0.0)

    def are_folded(self, space: Subspace, least: float) -> bool:
        """Return whether an echo over `least` subcarriers is the image of one past the guard."""
        echoes, allowed = self.fit.echoes, np.full(len(self.fit), 1e9)
        for n in (fast := np.flatnonzero(np.abs(echoes[:, m.DOPPLER]) > least)):
            exact = responses(space.wave, echoes[n, [m.DELAY]], echoes[n, [m.DOPPLER]])
            allowed[n] = energy(exact) / energy(exact @ space.basis) - 1 + FOLDED
        if not len(fast):
            return False
        return bool((self._outside(space, self.symbols @ space.basis, allowed)[1] > 0).any())

    def are_faster(self, space: Subspace, least: float) -> bool:
        """Return whether a Doppler within the symbol is clearly over `least` subcarriers."""
        delays = self.fit.echoes[:, m.DELAY]
        terms = space.coordinates(delays, 0 * delays).transpose(1, 2, 0)
        # By least squares, each symbol is a response plus a little of its two slopes.
        inverse = np.linalg.inv(terms.conj().swapaxes(1, 2) @ terms)
        heard = terms.conj().swapaxes(1, 2) @ (self.symbols @ space.basis)[..., None]
        gain, _, slope = (inverse @ heard)[..., 0].T
        shift = np.abs((slope * gain.conj()).real)  # the Doppler, times the gain squared
        doubt = SIGMAS * np.sqrt(inverse[:, 2, 2].real / 2)
        return bool((shift > np.maximum(least * abs(gain), doubt) * abs(gain)).any())
