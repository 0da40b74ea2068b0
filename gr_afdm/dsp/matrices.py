"""Two factorisations of small complex matrices, for which NumPy's checks outlast the work."""

import numpy as np
from scipy.linalg import lapack

from gr_afdm.dsp.arrays import Array


def principal_axes(gram: Array) -> Array:
    """Return a Hermitian matrix's eigenvectors as columns, the strongest last."""
    solver = lapack.cheev if gram.dtype == np.complex64 else lapack.zheev
    _, vectors, failed = solver(gram, lower=1)
    if failed:
        raise np.linalg.LinAlgError("eigenvalues did not converge")
    return np.asarray(vectors)


def orthonormal(rows: Array) -> Array:
    """Return orthonormal rows whose first n span the first n of these, by a QR factorisation."""
    reflectors, scales, _, _ = lapack.zgeqrf(rows.T)
    return np.asarray(lapack.zungqr(reflectors[:, : len(scales)], scales)[0].T)
