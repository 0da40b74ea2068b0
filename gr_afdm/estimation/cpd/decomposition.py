"""The Vandermonde-constrained CPD of the paper's section III-A: spatial smoothing, then ESPRIT."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, complex_noise, energy

Svd = Callable[[Array, int], tuple[Array, Array, Array]]

# Components this far under the strongest are not counted. Empirical:
# test_the_papers_scene_is_recovered_without_noise.
MODEL_ERROR = 10 ** (-25 / 10)
MOST_COUNTED = 24  # a limit of cost: the truncated SVD grows with it


class Factors(NamedTuple):
    """The factor matrices of Eq. (9), one column per target."""

    generators: Array  # z, the phase step from one slot to the next
    rx: Array  # [Nr, target]
    delay_doppler: Array  # [M, target]


def truncated_svd(matrix: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return U, the singular values and Vᴴ of the `rank` strongest components.

    Block Krylov iteration costs a few thin products where a full SVD takes seconds.
    """
    # The sizes here and the tolerance of 0.1% are empirical: benchmarks/speed.py for the time,
    # test_the_decomposition_returns_the_factors_of_an_exact_tensor for the result.
    width = rank + 3
    if 5 * width >= min(matrix.shape):
        return full_svd(matrix, rank)
    block: Array = matrix @ complex_noise(np.random.default_rng(0), matrix.shape[1], width)
    basis = block = np.linalg.qr(block)[0]
    rows, before = [block.conj().T @ matrix], np.zeros(rank)
    while basis.shape[1] + width <= min(*matrix.shape, 8 * width):
        block = matrix @ np.linalg.qr(rows[-1].conj().T)[0]
        # One QR of everything stays orthogonal even when the block adds nothing but rounding.
        block = np.linalg.qr(np.hstack([basis, block]))[0][:, -width:]
        basis = np.hstack([basis, block])
        rows.append(block.conj().T @ matrix)
        stacked = np.vstack(rows).astype(complex)
        squares, vectors = np.linalg.eigh(stacked @ stacked.conj().T)
        squares, vectors = np.maximum(squares[::-1][:rank], 1e-300), vectors[:, ::-1][:, :rank]
        if np.all(squares - before < 1e-3 * squares):
            break
        before = squares
    values = np.sqrt(squares)
    return basis @ vectors, values, vectors.conj().T @ stacked / values[:, None]


def full_svd(matrix: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return the same from a complete SVD, as the paper writes it."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, :rank], values[:rank], right[:rank]


def split(antennas: int) -> tuple[int, int]:
    """Return K3 and L3, with K3 + L3 = Nt + 1."""
    rows = antennas // 2 + 1
    return rows, antennas + 1 - rows


def most_targets(antennas: int, elements: int, size: int) -> int:
    """Return how many targets the shift invariance can separate."""
    rows, columns = split(antennas)
    return min((rows - 1) * elements, columns * size)


def smooth(symbols: Array) -> Array:
    """Return Y_S, [K3·Nr, L3·M], from [Nt, Nr, M]: each J_l selects K3 successive antennas.

    This is the spatial smoothing of Eq. (12). Its reshape is the unfolding of Eq. (11).
    """
    rows, columns = split(len(symbols))
    return np.hstack([symbols[k : k + rows].reshape(-1, symbols.shape[2]) for k in range(columns)])


def count_components(matrix: Array, values: Array) -> int:
    """Return how many singular values stand clear of the largest that noise alone gives."""
    rows, columns = matrix.shape
    squares = values[: min(rows, columns) - 1].astype(float) ** 2
    taken = np.arange(1, len(squares) + 1)
    left = np.maximum(energy(matrix.astype(complex)) - np.cumsum(squares), 0)
    noise = left / ((rows - taken) * (columns - taken))
    # Noise's largest singular value is about √rows + √columns (Marchenko-Pastur), and passes that
    # by 3 with a chance under e⁻⁹. Smoothing repeats entries, for which 1.15 is an empirical
    # margin: test_nothing_is_found_in_noise_or_in_zeros.
    edge = 1.15 * noise * (rows**0.5 + columns**0.5 + 3) ** 2
    clear = squares > np.maximum(edge, MODEL_ERROR * squares[0])
    return int(taken[clear].max(initial=0))


def decompose(symbols: Array, count: int | None, svd: Svd = truncated_svd) -> Factors:
    """Return the factors of one frame, [Nt, Nr, M]. Singular values give a missing `count`.

    ESPRIT gives the generators of Eq. (13). The other two factors are Eq. (14) and (15).
    """
    antennas, elements, size = symbols.shape
    rows, columns = split(antennas)
    smoothed = smooth(symbols)
    most = min(MOST_COUNTED, most_targets(antennas, elements, size))
    left, values, right = svd(smoothed, count or min(6, most))  # a few first, for speed
    if count is None:
        count = count_components(smoothed, values)
        if count in (0, len(values)) and len(values) < most:
            left, values, right = svd(smoothed, most)
            count = count_components(smoothed, values)
    if count == 0:
        return Factors(np.zeros(0), np.zeros((elements, 0)), np.zeros((size, 0)))
    left, values, right = left[:, :count].astype(complex), values[:count], right[:count]

    # ESPRIT: U1⁺ U2 = M Z M⁻¹
    shift = np.linalg.lstsq(left[:-elements], left[elements:], rcond=None)[0]
    eigenvalues, mixing = np.linalg.eig(shift)
    generators = np.exp(1j * np.angle(eigenvalues))
    vandermonde = generators ** np.arange(rows)[:, None]

    # The paper takes t_q from the conjugate of M⁻¹; it has to be the transpose.
    unmixing = np.linalg.pinv(mixing).T
    rx = (left @ mixing).reshape(rows, elements, count)
    delay_doppler = ((right.T * values) @ unmixing).reshape(columns, size, count)
    return Factors(
        generators,
        np.einsum("kq,knq->nq", vandermonde.conj(), rx) / rows,
        np.einsum("lq,lmq->mq", vandermonde[:columns].conj(), delay_doppler) / columns,
    )
