"""The damped real-domain iteration that SD-RDMO and BR-AEG share."""

from collections.abc import Callable

import numpy as np

from gr_afdm.dsp.arrays import Array, energy


def descend(
    observed: Array, model: Callable[[Array], Array], start: Array, free: Array, snr: float = np.inf
) -> tuple[Array, Array]:
    """Return the parameters that fit δ·v to `observed`, and their standard deviations.

    `model` returns v and its derivative by each parameter, as rows. Only `free` ones move. A short
    vector's residual says little of its noise, so that is taken as no less than `snr` implies.
    """

    def linearise(state: Array) -> tuple[float, Array, Array]:
        vector, *slopes = model(state)
        scale = np.vdot(vector, observed) / energy(vector)
        error = observed - scale * vector
        jacobian = np.array([*(scale * np.array(slopes)[free]), vector, 1j * vector])
        real = np.hstack([jacobian.real, jacobian.imag])
        return energy(error), real @ real.T, real @ np.concatenate([error.real, error.imag])

    state, damping = np.array(start, float), 1e-6
    cost, normal, gradient = linearise(state)
    for _ in range(60):
        size = np.sqrt(np.diag(normal)) + 1e-300
        damped = normal / np.outer(size, size) + damping * np.eye(len(size))
        step = np.linalg.solve(damped, gradient / size) / size
        if step @ gradient <= 1e-7 * cost / len(observed) + 1e-24 * energy(observed):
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
