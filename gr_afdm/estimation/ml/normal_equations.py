"""The algebra of one Levenberg-Marquardt step, compiled: a room takes some thirty an interval.

Terms are ordered as in `factors.gram`: the echoes, then their derivatives by each parameter.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.compiled import kernel, reads

LONGEST_STEP = 0.4  # of the resolution, so that a step stays inside the main lobe


@kernel(reads("c16", 2), reads("c16", 2), "f8")
def eliminate_gains(
    products: Array, match: Array, ridge: float
) -> tuple[Array, Array, float, Array, Array]:
    """Solve for the gains, from the terms' products and their match [term, snapshot] with data.

    Return the inverse of the echoes' own products, the gains [echo, snapshot], the energy that they
    explain, and the gradient and half the Fisher information of the parameters at unit noise.
    `ridge` is added to the echoes' own energies, as a share of them: two may meet while they move.
    """
    terms, snapshots = match.shape
    count = terms // 7
    table = np.empty((terms, terms + snapshots), np.complex128)
    for row in range(terms):
        for column in range(terms + snapshots):
            table[row, column] = (
                products[row, column] if column < terms else match[row, column - terms]
            )
    for echo in range(count):
        table[echo, echo] += ridge * products[echo, echo] + 1e-20

    # The sweep operator of regression (Goodnight, 1979), on each echo. It turns [A B m; C D n] into
    # [A⁻¹, A⁻¹B, A⁻¹m; -CA⁻¹, D - CA⁻¹B, n - CA⁻¹m].
    for echo in range(count):
        pivot, scale = table[echo], 1 / table[echo, echo].real
        pivot[echo] = 1
        for column in range(len(pivot)):
            pivot[column] *= scale
        for row in range(terms):
            if row != echo:
                factor, table[row, echo] = table[row, echo], 0
                for column in range(len(pivot)):
                    table[row, column] -= factor * pivot[column]

    gains, left, reduced = (
        table[:count, terms:].copy(),
        table[count:, terms:],
        table[count:, count:],
    )
    explained, powers = 0.0, np.zeros((count, count), np.complex128)
    gradient, information = np.zeros(6 * count), np.empty((6 * count, 6 * count))
    for snapshot in range(snapshots):
        for echo in range(count):
            gain = gains[echo, snapshot].conjugate()
            explained += (gain * match[echo, snapshot]).real
            for other in range(count):
                powers[echo, other] += gain * gains[other, snapshot]
            for row in range(echo, 6 * count, count):
                gradient[row] += (gain * left[row, snapshot]).real
    for row in range(6 * count):
        for other in range(count):
            for column in range(other, 6 * count, count):
                information[row, column] = (reduced[row, column] * powers[row % count, other]).real
    return table[:count, :count].copy(), gains, explained, gradient, information


@kernel(reads("f8", 2), reads("?", 1), reads("f8", 1), "f8", "f8")
def normal_matrix(
    information: Array, moving: Array, resolution: Array, noise: float, damping: float
) -> Array:
    """Return the damped information, with the identity's rows where a parameter is not `moving`.

    One that the data cannot give gets a deviation of ten resolutions rather than an infinite one.
    """
    size = len(moving)
    normal = np.zeros((size, size))
    for row in range(size):
        for column in range(size):
            if moving[row] and moving[column]:
                normal[row, column] = information[row, column]
        prior = noise / (10 * resolution[6 * row // size]) ** 2
        damped = abs(information[row, row]) * (damping + 1e-13)
        normal[row, row] += damped + prior if moving[row] else 1
    return normal


@kernel(reads("f8", 2), reads("f8", 1))
def solved(matrix: Array, right: Array) -> Array:
    """Return matrix⁻¹ @ right by Gaussian elimination. The matrix is positive definite.

    On so few unknowns, LAPACK takes ten times as long.
    """
    size, normal, result = len(right), matrix.copy(), right.copy()
    for pivot in range(size):
        for row in range(pivot + 1, size):
            factor = normal[pivot, row] / normal[pivot, pivot]
            if factor != 0:
                for column in range(row, size):
                    normal[row, column] -= factor * normal[pivot, column]
                result[row] -= factor * result[pivot]
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            result[row] -= normal[row, column] * result[column]
        result[row] /= normal[row, row]
    return result


@kernel(reads("f8", 2), reads("f8", 1), reads("?", 1), reads("f8", 1), reads("f8", 1))
def may_move(parameters: Array, gradient: Array, free: Array, low: Array, high: Array) -> Array:
    """Return which parameters are free, and not at a limit that the gradient pushes them past."""
    moving = np.empty(len(gradient), np.bool_)
    for at in range(len(gradient)):
        kind, echo = divmod(at, len(parameters))
        value = parameters[echo, kind]
        held = value >= high[kind] if gradient[at] > 0 else value <= low[kind]
        moving[at] = free[kind] and not held
    return moving


@kernel(reads("f8", 2), reads("f8", 1), reads("f8", 1), reads("f8", 1), reads("f8", 1))
def moved(parameters: Array, step: Array, resolution: Array, low: Array, high: Array) -> Array:
    """Return parameters [echo, 6] after a step, each echo's shortened to `LONGEST_STEP` at most."""
    count, result = len(parameters), parameters.copy()
    for echo in range(count):
        reach = LONGEST_STEP
        for kind in range(6):
            reach = max(reach, abs(step[kind * count + echo]) / resolution[kind])
        for kind in range(6):
            value = parameters[echo, kind] + step[kind * count + echo] * LONGEST_STEP / reach
            result[echo, kind] = min(max(value, low[kind]), high[kind])
    return result
