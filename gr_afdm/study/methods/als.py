"""CPD by TensorLy's alternating least squares, then the paper's own extraction of parameters."""

import numpy as np
from tensorly.decomposition import parafac

from gr_afdm.arrays import Array, cis
from gr_afdm.errors import AfdmError
from gr_afdm.estimation.cpd.decomposition import Factors, truncated_svd
from gr_afdm.estimation.cpd.estimator import Published
from gr_afdm.profile import Profile

TOLERANCE = 1e-6
MOST_ITERATIONS = 50


class Als(Published):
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
        # TensorLy's start from each unfolding's SVD, but truncated. Random ones often stall.
        unfoldings = (
            np.moveaxis(symbols, mode, 0).reshape(symbols.shape[mode], -1) for mode in range(3)
        )
        start = [truncated_svd(matrix, count)[0].astype(symbols.dtype) for matrix in unfoldings]
        weights, (tx, rx, symbol) = parafac(
            symbols, count, MOST_ITERATIONS, init=(np.ones(count, "f4"), start), tol=TOLERANCE
        )
        turns = np.angle((tx[:-1].conj() * tx[1:]).sum(axis=0))
        index = np.arange(len(tx))[:, None]
        for _ in range(3):  # the best single tone, as the Vandermonde CPD has by construction
            aligned = tx * cis(-turns * index)
            lever = index - index.mean()
            turns = (
                turns
                + (np.angle(aligned / aligned.mean(axis=0)) * lever).sum(axis=0) / (lever**2).sum()
            )
        return Factors(cis(turns), rx * weights * (tx * cis(-turns * index)).mean(axis=0), symbol)
