"""One array's gains and mutual coupling, from its signatures at several known angles.

A signature is α · g ∘ (C a): the pose's own gain, the channels' gains, the coupling matrix and the
ideal response. C is symmetric, by reciprocity, with ones on its diagonal. It is expected to be near
a Toeplitz matrix, so that a few poses give a fair one and many give each entry.
"""

from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, energy, power

NEIGHBOURS = 4  # on each side that couple. The next is 14 dB or more under the nearest
# The prior deviation of the nearest coupling, -10 dB, and of one pair's own part in it. Both fall
# as one over the distance.
SHARED, OWN = 0.3, 0.06
MOST_OWN = 32  # elements. A longer array gets the Toeplitz matrix alone, as a limit of cost
LEAST_ERROR = 1e-3  # of a signature's entry: 0.06°, finer than any pose is set
STEPS = 12  # of Gauss-Newton; it settles in five


class Coupled(NamedTuple):
    gains: Array
    matrix: Array
    misfits: Array  # the share of each pose's signature that is left

    def undo(self, signature: Array) -> Array:
        return np.linalg.solve(self.matrix, signature / self.gains)


def _pairs(count: int) -> tuple[list[tuple[Array, Array]], Array]:
    """Return the pairs of elements that each parameter couples, and its prior deviation."""
    pairs, priors = [], []
    for apart in range(1, min(NEIGHBOURS + 1, count)):
        first = np.arange(count - apart)
        own = first[:, None] if len(first) > 1 and count <= MOST_OWN else ()
        pairs += [(rows, rows + apart) for rows in (first, *own)]
        priors += [SHARED / apart, *[OWN / apart] * len(own)]
    return pairs, np.array(priors)


def fit_coupling(signatures: Array, waves: Array, weights: Array | float = 1.0) -> Coupled:
    """Return the most probable gains and coupling, given both as [pose, element]."""
    poses, count = waves.shape
    trust = np.sqrt(weights * np.ones(poses))[:, None]
    pairs, priors = _pairs(count)
    leaks = np.zeros((poses, count, len(pairs)), complex)  # of each parameter, in each pose
    for number, (rows, columns) in enumerate(pairs):
        leaks[:, rows, number] += waves[:, columns]
        leaks[:, columns, number] += waves[:, rows]
    signatures = trust * signatures / np.sqrt(power(signatures).mean(axis=1, keepdims=True))
    gains = np.linalg.svd(signatures / waves, full_matrices=False)[2][0] + 1e-12
    scales = ((gains * waves).conj() * signatures).sum(axis=1) / energy(gains)
    values, error = np.zeros(len(pairs), complex), 0.05
    for _ in range(STEPS):
        outer = scales[:, None] * gains
        model = outer * (waves + leaks @ values)
        by_pose, by_gain = np.eye(poses)[:, None], np.eye(count)[None]
        parts = [model[..., None] * by_pose, model[..., None] * by_gain, outer[..., None] * leaks]
        jacobian = np.concatenate(parts, axis=2).reshape(poses * count, -1)
        products = jacobian.conj().T @ jacobian
        stiffness = np.concatenate([np.full(poses + count, 1e-6), (error / priors) ** 2])
        pull = np.concatenate([np.zeros(poses + count), values]) * stiffness
        inverse = np.linalg.inv(products + np.diag(stiffness))
        step = inverse @ (jacobian.conj().T @ (signatures - model).ravel() - pull)
        step /= max(np.abs(step).max() / 0.5, 1)
        scales, gains = scales * np.exp(step[:poses]), gains * np.exp(step[poses:][:count])
        values = values + step[poses + count :]
        residual = signatures - scales[:, None] * gains * (waves + leaks @ values)
        freedom = signatures.size - np.einsum("ab,ba->", inverse, products).real
        error = max(float(np.sqrt(energy(residual) / max(freedom, 0.5))), LEAST_ERROR)
    matrix = np.eye(count, dtype=complex)
    for value, (rows, columns) in zip(values, pairs, strict=True):
        matrix[rows, columns] += value
        matrix[columns, rows] += value
    return Coupled(gains, matrix, power(residual / trust).mean(axis=1))
