"""Choosing among the lobes of a sparse array, which nearly tie.

The search sees an echo through its cell alone, and bent by what the synchroniser took away. That
can tip the tie, so each likely lobe is refined against the whole data before one is believed.
"""

from collections.abc import Iterable

import numpy as np

from gr_afdm.dsp.arrays import Array, cis, energy
from gr_afdm.estimation.ml.refine import Fit, refine, without
from gr_afdm.estimation.ml.wavefront import DictionaryLocator
from gr_afdm.estimation.model import CURVATURE, SINE

# A lobe that fits within this many times the noise of the best is a rival: the likelihood ratio is
# then under e⁷, about 1,100.
RIVAL = 7.0


def _alone(fit: Fit, echo: int) -> Fit:
    """Return one echo's fit to the data less all the others."""
    own = fit.parameters[[echo]]
    wave = without(fit.model.factors(own).synthesise(fit.gains[[echo]]), fit.nuisance)
    return Fit(fit.model, fit.residual + wave, fit.nuisance, own)


def _across_array(alone: Fit) -> Array:
    """Return an echo as each receive element heard it."""
    frame, tx, rx, symbol = (unit[0] for unit in alone.factors.units)
    left = np.einsum("ftr,f,t->r", alone.residual @ symbol.conj(), frame.conj(), tx.conj())
    return left + rx * np.sqrt(alone.energies[0]) * cis(np.angle(alone.gains[0]))


def in_best_lobes(
    fit: Fit, echoes: Iterable[int], locator: DictionaryLocator, noise: float
) -> tuple[Fit, bool]:
    """Return the fit with these echoes in their best lobes, and whether another fits as well."""
    # Two waves within half a beamwidth are in one lobe.
    rivalled, beam = False, fit.model.resolution[SINE]
    for echo in echoes:
        tried = [_alone(fit, echo)]
        for wave in locator.lobes(_across_array(tried[0])):
            parameters = tried[0].parameters.copy()
            if abs(wave[0] - parameters[0, SINE]) > beam / 2:
                parameters[0, [SINE, CURVATURE]] = wave
                tried.append(refine(tried[0].at(parameters), noise))
        left = np.array([energy(one.residual) for one in tried])
        best = int(left.argmin())
        sines = np.array([one.parameters[0, SINE] for one in tried])
        elsewhere = np.abs(sines - sines[best]) > beam / 2
        rivalled |= bool((left[elsewhere] < left[best] + RIVAL * noise).any())
        if best:
            parameters = fit.parameters.copy()
            parameters[echo] = tried[best].parameters[0]
            fit = refine(fit.at(parameters), noise)
    return fit, rivalled
