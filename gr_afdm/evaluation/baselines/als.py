"""CPD by TensorLy's alternating least squares, then the paper's own extraction of parameters."""

import numpy as np
from tensorly.decomposition import parafac

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.errors import AfdmError
from gr_afdm.estimation.cpd.decomposition import Factors, truncated_svd
from gr_afdm.estimation.cpd.estimator import CpdEstimator
from gr_afdm.settings.profile import Profile

# Empirical: test_alternating_least_squares_recovers_all_five.
STARTS, CORE_ITERATIONS, LAST_ITERATIONS = 4, 150, 4


def _start(symbols: Array, count: int) -> tuple[Array, list[Array]]:
    """Return the best of several runs on the tensor compressed to its strongest directions.

    From a single start, ALS stalls on one trial in six of the paper's scene. On the small core,
    more starts and many iterations cost little.
    """
    unfoldings = (np.moveaxis(symbols, k, 0).reshape(symbols.shape[k], -1) for k in range(3))
    bases = [truncated_svd(matrix, count)[0].astype(symbols.dtype) for matrix in unfoldings]
    core = np.einsum("trm,ta,rb,mc->abc", symbols, *(b.conj() for b in bases), optimize=True)
    runs = []
    for seed in range(STARTS):
        options = {"init": "random", "random_state": seed, "tol": 1e-8, "return_errors": True}
        (weights, factors), errors = parafac(
            core.astype(complex), count, CORE_ITERATIONS, **options
        )
        runs.append((abs(errors[-1]), seed, weights, factors))
        # A run that converged with under 2% of error has not stalled; the figure is empirical.
        if len(errors) < CORE_ITERATIONS and abs(errors[-1]) < 0.02:
            break
    _, _, weights, factors = min(runs)
    pairs = zip(bases, factors, strict=True)
    return weights.real.astype("f4"), [
        (basis @ small).astype(symbols.dtype) for basis, small in pairs
    ]


class Als(CpdEstimator):
    def __init__(self, profile: Profile, targets: int | None) -> None:
        if (
            not targets
            or profile.frames > 1
            or targets > min(profile.tx.elements, profile.rx.elements)
        ):
            raise AfdmError("it needs one frame per estimate, and no more targets than elements.")
        super().__init__(profile, targets)

    def _decompose(self, symbols: Array, count: int | None) -> Factors:
        assert count is not None
        weights, (tx, rx, symbol) = parafac(symbols, count, LAST_ITERATIONS, _start(symbols, count))
        steps = np.angle((tx[:-1].conj() * tx[1:]).sum(axis=0))
        index = np.arange(len(tx))[:, None]
        for _ in range(3):  # the best single tone, as the Vandermonde CPD has by construction
            aligned = tx * cis(-steps * index)
            lever = index - index.mean()
            steps = (
                steps
                + (np.angle(aligned / aligned.mean(axis=0)) * lever).sum(axis=0) / (lever**2).sum()
            )
        return Factors(cis(steps), rx * weights * (tx * cis(-steps * index)).mean(axis=0), symbol)
