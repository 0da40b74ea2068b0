"""The solver's two eliminations, compiled: on so few unknowns, LAPACK takes ten times as long."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.compiled import kernel, reads, writes

LONGEST_STEP = 0.4  # of the resolution, so that a step stays inside the main lobe
RIDGE = 1e-10  # of an echo's own energy: two may meet while they move


@kernel(writes("c16", 2), reads("i8", 1))
def sweep(table: Array, pivots: Array) -> None:
    """Apply the sweep operator of regression (Goodnight, 1979), which solves for the `pivots`.

    With those first, it turns [A B m; C D n] into [A⁻¹, A⁻¹B, A⁻¹m; -CA⁻¹, D - CA⁻¹B, n - CA⁻¹m].
    """
    for at in pivots:
        table[at, at] += RIDGE * abs(table[at, at]) + 1e-20
    for at in pivots:
        pivot, scale = table[at], 1 / table[at, at].real
        pivot[at] = 1
        for column in range(len(pivot)):
            pivot[column] *= scale
        for row in range(len(table)):
            if row != at:
                factor, table[row, at] = table[row, at], 0
                for column in range(len(pivot)):
                    table[row, column] -= factor * pivot[column]


@kernel(reads("f8", 2), reads("?", 2), reads("f8", 2), reads("f8", 1), reads("f8", 2), "f8")
def step_from(
    echoes: Array, free: Array, information: Array, gradient: Array, scales: Array, damping: float
) -> tuple[Array, Array]:
    """Return echoes after a damped Gauss-Newton step, and what each one's step should gain.

    `scales` holds each parameter's lowest and highest value, its resolution and its ridge. A
    parameter stays if it is not `free`, or is at a limit that the gradient pushes it past.
    """
    low, high, resolution, ridges = scales[0], scales[1], scales[2], scales[3]
    count, moving, size = len(echoes), np.empty(len(gradient), np.int64), 0
    for at in range(len(gradient)):
        kind, echo = divmod(at, count)
        value = echoes[echo, kind]
        is_held = value >= high[kind] if gradient[at] > 0 else value <= low[kind]
        if free[echo, kind] and not is_held:
            moving[size], size = at, size + 1
    normal, step = np.empty((size, size)), np.empty(size)
    for row in range(size):
        for column in range(size):
            normal[row, column] = information[moving[row], moving[column]]
        normal[row, row] += abs(normal[row, row]) * (damping + 1e-13) + ridges[moving[row] // count]
        step[row] = gradient[moving[row]]

    for pivot in range(size):  # Gaussian elimination: the matrix is positive definite
        for row in range(pivot + 1, size):
            factor = normal[pivot, row] / normal[pivot, pivot]
            for column in range(row, size):
                normal[row, column] -= factor * normal[pivot, column]
            step[row] -= factor * step[pivot]
    promise, reach, moved = np.zeros(count), np.full(count, LONGEST_STEP), echoes.copy()
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            step[row] -= normal[row, column] * step[column]
        step[row] /= normal[row, row]
        kind, echo = divmod(moving[row], count)
        promise[echo] += step[row] * gradient[moving[row]]
        reach[echo] = max(reach[echo], abs(step[row]) / resolution[kind])
    for row in range(size):
        kind, echo = divmod(moving[row], count)
        value = echoes[echo, kind] + step[row] * LONGEST_STEP / reach[echo]
        moved[echo, kind] = min(max(value, low[kind]), high[kind])
    return moved, promise
