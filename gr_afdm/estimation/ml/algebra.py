"""The solver's normal equations, compiled: on so few unknowns, LAPACK takes ten times as long.

A `table` holds the inner products of all terms, and then their match with each snapshot. `slow`
[3, part, snapshot] are the frames' vectors, and `owners` is each part's echo.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.compiled import helper, kernel, reads, writes

LONGEST_STEP = 0.4  # of the resolution, so that a step stays inside the main lobe
RIDGE = 1e-10  # of an echo's own energy: two may meet while they move
# The echo, and its derivative by each of the model's parameters: which of the frames' vectors goes
# with which term, and the factor on them.
_FRAME_VECTORS = np.array([0, 0, 0, 0, 0, 0, 1, 2, 1])
_SIGNATURE_TERMS = np.array([0, 1, 2, 3, 4, 5, 0, 0, 1])
_FACTORS = np.array([1, 1, 1, 1, 1, 1, 1j, 1j, 1])


@helper
def _sweep(table: Array, pivots: Array, ridge: float) -> None:
    """Apply the sweep operator of regression (Goodnight, 1979), which solves for the `pivots`.

    With those first, it turns [A B m; C D n] into [A⁻¹, A⁻¹B, A⁻¹m; -CA⁻¹, D - CA⁻¹B, n - CA⁻¹m].
    """
    for at in pivots:
        table[at, at] += ridge * (abs(table[at, at]) + 1e-10)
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


@helper
@kernel(reads("c16", 3), reads("c16", 2), reads("i8", 1), "i8")
def normal_table(slow: Array, table: Array, owners: Array, kinds: int) -> Array:
    """Return [JᴴJ, Jᴴy], where J's columns are the echoes and `kinds` - 1 derivatives of each."""
    _, parts, snapshots = slow.shape
    count, size = owners.max() + 1, kinds * parts
    vectors = slow.reshape(-1, snapshots)[: (_FRAME_VECTORS[:kinds].max() + 1) * parts]
    products = np.zeros((len(vectors), len(vectors)), np.complex128)
    for i, j in np.ndindex(products.shape):
        for n in range(snapshots):
            products[i, j] += vectors[i, n].conjugate() * vectors[j, n]
    index, factors = np.empty((3, size), np.int64), np.empty(size, np.complex128)
    for at in range(size):
        kind, part = divmod(at, parts)
        index[0, at], factors[at] = kind * count + owners[part], _FACTORS[kind]
        index[1, at] = _FRAME_VECTORS[kind] * parts + part
        index[2, at] = _SIGNATURE_TERMS[kind] * parts + part
    row, vector, term = index[0], index[1], index[2]
    normal = np.zeros((kinds * count, kinds * count + 1), np.complex128)
    for i in range(size):
        back, own = factors[i].conjugate(), vectors[vector[i]]
        for j in range(size):
            both = products[vector[i], vector[j]] * table[term[i], term[j]]
            normal[row[i], row[j]] += back * factors[j] * both
        for n in range(snapshots):
            normal[row[i], -1] += back * own[n].conjugate() * table[term[i], 6 * parts + n]
    return normal


@kernel(writes("c16", 2), writes("c16", 3), reads("i8", 1), reads("?", 1))
def solve_linear(
    table: Array, slow: Array, owners: Array, spread: Array
) -> tuple[Array, Array, float, tuple[Array, Array, Array, Array]]:
    """Solve for the spread echoes' waveforms and the points' gains, and take both out of `table`.

    `slow` is multiplied by the gains, and gets the waveforms. Return the gains, each echo's
    waveform with all its parts, and the energy that all explain. Then come each echo's norm, its
    energy, its statistic, and the variance of its amplitude at unit noise.
    """
    count, (terms, width), explained = len(spread), table.shape, 0.0
    match, norms = table[:count, terms:].copy(), np.empty(count)
    for echo in range(count):
        norms[echo] = abs(table[echo, echo].real)
    spreads, points = spread.nonzero()[0], (~spread).nonzero()[0]
    gains, variances = np.zeros(count, np.complex128), np.empty(count)
    _sweep(table, spreads, RIDGE)
    for echo in spreads:
        variances[echo] = abs(table[echo, echo].real)
        for n in range(width - terms):
            explained += (match[echo, n].conjugate() * table[echo, terms + n]).real
    linear = normal_table(slow, table, owners, 1)
    heard = linear[:, -1].copy()
    _sweep(linear, points, RIDGE)
    for echo in points:
        gains[echo], variances[echo] = linear[echo, -1], abs(linear[echo, echo].real)
        explained += (heard[echo].conjugate() * gains[echo]).real
    for vector, part, n in np.ndindex(slow.shape):
        slow[vector, part, n] *= gains[owners[part]]
    for term, part, n in np.ndindex(terms, len(owners) if len(points) else 0, width - terms):
        table[term, terms + n] -= table[term, part] * slow[0, part, n]
    waveforms = np.zeros(match.shape, np.complex128)
    for part, n in np.ndindex(slow.shape[1:]):
        if spread[owners[part]]:
            slow[0, part, n] = table[part, terms + n]
        waveforms[owners[part], n] += slow[0, part, n]
    energies, statistics = np.zeros(count), np.zeros(count)
    for echo in range(count):
        total = 0.0
        for value in waveforms[echo]:
            total += value.real**2 + value.imag**2
        energies[echo] = total * norms[echo]
        statistics[echo] = (total if spread[echo] else abs(gains[echo]) ** 2) / variances[echo]
    return gains, waveforms, explained, (norms, energies, statistics, variances)


@kernel(reads("c16", 2), writes("c16", 3), reads("i8", 1), reads("?", 1), reads("c16", 2))
def linearise(table: Array, slow: Array, owners: Array, spread: Array, ramp: Array) -> Array:
    """Return the `normal_table` of all parameters after `solve_linear`, with the gains swept out.

    `slow` gets each spread echo's waveform times the frame's number, by way of `ramp`.
    """
    table = table.copy()
    for echo in spread.nonzero()[0]:
        table[echo], table[:, echo] = 0, 0  # no step or sweep changes what these explain
        for n, k in np.ndindex(ramp.shape):
            slow[1, echo, k] += slow[0, echo, n] * ramp[n, k]
    normal = normal_table(slow, table, owners, len(_FACTORS))
    _sweep(normal, (~spread).nonzero()[0], RIDGE)
    return normal


@kernel(reads("f8", 2), reads("?", 2), reads("f8", 2, contiguous=False), reads("f8", 1))
def covariance_of(information: Array, free: Array, noises: Array, priors: Array) -> Array:
    """Return the covariance of the `free` parameters [echo, 8] under white `noises`."""
    count, moving = len(free), free.T.copy().ravel().nonzero()[0]
    normal, scales = np.empty((len(moving), len(moving))), np.empty(len(moving))
    for row in range(len(moving)):
        kind, echo = divmod(moving[row], count)
        for column in range(len(moving)):
            normal[row, column] = information[moving[row], moving[column]]
        normal[row, row] += abs(normal[row, row]) * 1e-13 + noises[echo, kind] / priors[kind]
        scales[row] = np.sqrt(noises[echo, kind] / 2)
    _sweep(normal, np.arange(len(moving)), 0.0)
    covariance = np.zeros(information.shape)
    for row, column in np.ndindex(normal.shape):
        covariance[moving[row], moving[column]] = normal[row, column] * scales[row] * scales[column]
    return covariance


@kernel(reads("f8", 2), reads("f8", 1), reads("?", 1), reads("f8", 1))
def lone_steps(
    information: Array, gradient: Array, knowable: Array, ridges: Array
) -> tuple[Array, Array]:
    """Return each echo's step, were all its `knowable` parameters free, and their information."""
    kinds = len(knowable)
    count, table = len(gradient) // kinds, np.empty((kinds, kinds + 1))
    steps, own = np.empty((count, kinds)), np.empty((count, kinds))
    for echo in range(count):
        for i in range(kinds):
            for j in range(kinds):
                is_known = knowable[i] and knowable[j]
                table[i, j] = information[i * count + echo, j * count + echo] * is_known
            table[i, i] += ridges[i] + 1e-12 * abs(table[i, i])
            table[i, kinds] = gradient[i * count + echo] * knowable[i]
        _sweep(table, np.arange(kinds), 0.0)
        for i in range(kinds):
            steps[echo, i], own[echo, i] = table[i, kinds], 1 / abs(table[i, i])
    return steps, own


@kernel(reads("f8", 2), reads("?", 2), reads("f8", 2), reads("f8", 1), reads("f8", 2), "f8", "f8")
def step_from(
    echoes: Array,
    free: Array,
    information: Array,
    gradient: Array,
    scales: Array,
    noise: float,
    damping: float,
) -> tuple[Array, Array]:
    """Return echoes after a damped Gauss-Newton step, and what each one's step should gain.

    `scales` holds each parameter's lowest and highest value, its resolution and its prior. A
    parameter stays if it is not `free`, or is at a limit that the gradient pushes it past.
    """
    low, high, resolution, ridges = scales[0], scales[1], scales[2], noise / scales[3]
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


@kernel(*[reads("f8", 2)] * 3, *[reads("f8", 1)] * 2)
def worth_moving(
    echoes: Array, stepped: Array, information: Array, promise: Array, least: Array
) -> Array:
    """Return the `stepped` echoes, but for those whose move and `promise` are under `least`."""
    (count, kinds), moved = echoes.shape, stepped.copy()
    for echo in range(count):
        move = 0.0  # as an energy
        for kind in range(kinds):
            at = kind * count + echo
            own = (stepped[echo, kind] - echoes[echo, kind]) ** 2 * information[at, at]
            move += own if own > 0 else 0.0  # which NaN is not
        if max(move, promise[echo]) < least[echo]:
            for kind in range(kinds):
                moved[echo, kind] = echoes[echo, kind]
    return moved
