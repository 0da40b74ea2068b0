"""The real-domain Levenberg-Marquardt iteration that SD-RDMO and BR-AEG share."""

from collections.abc import Callable

import numpy as np

from gr_afdm.dsp.arrays import Array, energy

MOST_STEPS = 60  # a limit of cost
# A step that gains less than this share of the noise per value is under 0.001 deviations.
SETTLED = 1e-7
ROUNDING = 1e-24  # of the energy: 1e-12 in amplitude, which stops a fit without noise


def descend(
    observed: Array, model: Callable[[Array], Array], start: Array, free: Array, snr: float = np.inf
) -> tuple[Array, Array]:
    """Return the parameters that fit δ·v to `observed`, and their standard deviations.

    `model` returns v and its derivative by each parameter, as rows. Only `free` ones move. A short
    vector's residual says little of its noise, so that is taken as no less than `snr` implies.

    The Jacobian is Eq. (20), its real form Eq. (21) and the step Eq. (22), with μ times the normal
    matrix's diagonal for μI. With BR-AEG's model this is Algorithm 1.
    """

    def linearise(state: Array) -> tuple[float, Array, Array]:
        vector, *slopes = model(state)
        scale = np.vdot(vector, observed) / energy(vector)
        error = observed - scale * vector
        jacobian = np.array([*(scale * np.array(slopes)[free]), vector, 1j * vector])
        real = np.hstack([jacobian.real, jacobian.imag])
        return energy(error), real @ real.T, real @ np.concatenate([error.real, error.imag])

    # The schedule of μ is empirical: benchmarks/accuracy.py.
    state, damping = np.array(start, float), 1e-6
    cost, normal, gradient = linearise(state)
    for _ in range(MOST_STEPS):
        size = np.sqrt(np.diag(normal)) + 1e-300
        damped = normal / np.outer(size, size) + damping * np.eye(len(size))
        step = np.linalg.solve(damped, gradient / size) / size
        if step @ gradient <= SETTLED * cost / len(observed) + ROUNDING * energy(observed):
            break
        trial = state.copy()
        trial[free] += step[:-2]
        tried = linearise(trial)
        if tried[0] < cost:
            state, (cost, normal, gradient), damping = trial, tried, damping / 10 + 1e-12
        else:
            damping *= 30
    size = np.sqrt(np.diag(normal)) + 1e-300
    inverse = np.linalg.inv(normal / np.outer(size, size) + 1e-12 * np.eye(len(size)))
    deviations = np.zeros(len(state))
    variance = max(cost / max(2 * len(observed) - len(size), 1), energy(observed) / (2 * snr))
    deviations[free] = (np.sqrt(variance * np.diag(inverse)) / size)[:-2]
    return state, deviations
