"""The AoA of Luo et al., arXiv 2504.06567, their equations (36) to (41).

The anti-diagonal of a receive factor's covariance has no term in range. It fills a Toeplitz
matrix, whose propagator gives a noise subspace without an eigendecomposition.
"""

from functools import partial

import numpy as np
from scipy.linalg import toeplitz

from gr_afdm.dsp.arrays import Array, phasor, power
from gr_afdm.errors import AfdmError
from gr_afdm.estimation.cpd.decomposition import decompose
from gr_afdm.evaluation.baselines.common import Baseline, angle_peaks
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile


class LuoSubspace(Baseline):
    def __init__(self, profile: Profile, targets: int | None) -> None:
        super().__init__(profile, targets)
        if profile.rx.elements % 2 == 0 or profile.rx.spacing_wavelengths > 0.25:
            raise AfdmError("it needs an odd count of rx.elements at a quarter wavelength.")

    def _match(self, signal: Array, angles_deg: Array) -> Array:
        cycles = 2 * self.profile.rx.spacing_wavelengths * np.sin(np.radians(angles_deg))
        return power(phasor(-cycles, len(signal)) @ signal)

    def find(self, symbols: Array) -> list[Target]:
        targets = []
        for factor in decompose(symbols, self.count).rx.T:
            products, middle = factor * factor[::-1].conj(), len(factor) // 2
            matrix = toeplitz(products[middle:], products[middle::-1])
            # Q = [Pᵀ, -I]ᵀ spans all but [1, Pᴴ], so the least of aᴴ Π_Q a is the most along that.
            signal = matrix @ matrix[0].conj()
            (angle,) = angle_peaks(partial(self._match, signal), 1, 0.1)
            targets.append(self.target(aoa_deg=angle))
        return targets
