"""The delay and Doppler of Luo et al., arXiv 2504.06567, algorithm 2.

Pulse compression of a CPD factor gives the whole parts. One-dimensional searches within ±1 then
refine the Doppler and the delay in turn. SciPy's bounded search stands for the golden section.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.cpd.decomposition import decompose
from gr_afdm.evaluation.baselines.common import MOST_DOPPLER, Baseline, grid
from gr_afdm.report import Target

SWEEPS, TOLERANCE = 3, 1e-6  # the source leaves both open


class RefinedPulseCompression(Baseline):
    def _refine(self, factor: Array) -> Target:
        delays, dopplers = (
            grid(0, self.profile.waveform.prefix, 1),
            grid(-MOST_DOPPLER, MOST_DOPPLER, 1),
        )
        peak = int(np.abs(self.atoms(delays, dopplers).conj() @ factor).argmax())
        echo = np.array([delays[peak // len(dopplers)], dopplers[peak % len(dopplers)]])

        def mismatch(value: float, axis: int) -> float:
            echo[axis] = value
            return -abs(complex(np.vdot(self.atoms(echo[:1], echo[1:]), factor)))

        for axis in (1, 0) * SWEEPS:
            bounds = echo[axis] - 1, echo[axis] + 1
            echo[axis] = minimize_scalar(
                mismatch,
                bounds=bounds,
                args=(axis,),
                method="bounded",
                options={"xatol": TOLERANCE},
            ).x
        return self.target(delay=echo[0], doppler=echo[1])

    def find(self, symbols: Array) -> list[Target]:
        factors = decompose(symbols, self.count).delay_doppler
        return [self._refine(factor) for factor in factors.T @ self.space.basis]
