"""Choosing among the lobes of a sparse array, which nearly tie.

The search sees an echo through its cell alone, and bent by what the synchroniser took away. That
can tip the tie, so each likely lobe is refined against the whole data before one is believed.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gr_afdm.dsp.arrays import Array, energy
from gr_afdm.estimation.ml.fit import Fit, refine
from gr_afdm.estimation.ml.wavefront import DictionaryLocator
from gr_afdm.estimation.model import CURVATURE, SINE

# A lobe that fits within this many times the noise of the best is a rival: the likelihood ratio is
# then under e⁷, about 1,100.
RIVAL = 7.0


def _alone(fit: Fit, echo: int) -> Fit:
    """Return one echo's fit to the data less all the others."""
    own = fit.rebuilt(fit.slow[0] * (fit.factors.owners == echo)[:, None])
    return Fit(fit.model, replace(fit.snapshots, data=fit.residual + own), fit.echoes[[echo]])


def _across_array(alone: Fit) -> Array:
    """Return an echo as each receive element heard it."""
    slow, tx, rx, symbol = (unit[0] for unit in alone.units)
    left = np.einsum("str,s,t->r", alone.residual @ symbol.conj(), slow.conj(), tx.conj())
    return left + rx * np.sqrt(alone.energies[0])


def in_best_lobes(
    fit: Fit, echoes: Iterable[int], locator: DictionaryLocator, noise: float
) -> tuple[Fit, bool]:
    """Return the fit with these echoes in their best lobes, and whether another fits as well."""
    # Two waves within half a beamwidth are in one lobe.
    rivalled, beam = False, fit.model.rx.beamwidth
    for echo in echoes:
        tried = [_alone(fit, echo)]
        for sine, curvature in locator.lobes(_across_array(tried[0])):
            moved = tried[0].echoes.copy()
            if abs(sine - moved[0, SINE]) > beam / 2:
                moved[0, [SINE, CURVATURE]] = sine, curvature
                tried.append(refine(tried[0].at(moved), noise))
        left = np.array([energy(one.residual) for one in tried])
        best = int(left.argmin())
        sines = np.array([one.echoes[0, SINE] for one in tried])
        elsewhere = np.abs(sines - sines[best]) > beam / 2
        rivalled |= bool((left[elsewhere] < left[best] + RIVAL * noise).any())
        if best:
            moved = fit.echoes.copy()
            moved[echo] = tried[best].echoes[0]
            fit = refine(fit.at(moved), noise)
    return fit, rivalled
