"""Products of many complex rows with a few vectors, which are most of the receiver's arithmetic."""

from functools import cache

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.background import in_halves
from gr_afdm.system.compiled import kernel, reads, writes


@cache
def touch_blas_buffer() -> None:
    """Have OpenBLAS use its working memory once, well past the part that a thin product needs.

    Its routines prefetch beyond that part. In a virtual machine, prefetching from pages that were
    never touched makes them 2.5 times slower.
    """
    square = np.ones((512, 512), np.float32)
    in_halves(lambda _: square @ square, 2, np.inf)  # two threads at once have a buffer each


def product(left: Array, right: Array, out: Array | None = None) -> Array:
    """Return a long complex `left` @ a small `right`, by the real routine, which is quicker."""
    parts = np.empty((len(right), 2, right.shape[1]), left.dtype)  # what I and Q each multiply
    parts[:, 0] = right
    np.multiply(parts[:, 0], 1j, out=parts[:, 1])
    real = left.real.dtype
    matrix = parts.view(real).reshape(2 * len(right), -1)
    result = np.matmul(left.view(real), matrix, None if out is None else out.view(real))
    return np.asarray(result).view(left.dtype)


@kernel(writes("c8", 2), reads("c8", 2), reads("c8", 2))
def project_out(rows: Array, readers: Array, vectors: Array) -> Array:
    """Do rows -= rows @ readers.T @ vectors in one pass, and return each row's energy after it."""
    count, size = vectors.shape
    pairs = np.empty((4, count, size), np.complex64)  # so that the loops below are real
    for k in range(count):
        for n in range(size):
            reader, vector = readers[k, n].conjugate(), vectors[k, n]
            pairs[0, k, n], pairs[1, k, n] = reader, 1j * reader
            pairs[2, k, n], pairs[3, k, n] = vector, 1j * vector
    parts, values = pairs.view(np.float32), rows.view(np.float32)
    totals, amplitudes = np.empty(len(rows), np.float32), np.empty((count, 2), np.float32)
    for at in range(len(rows)):
        row = values[at]
        for k in range(count):
            real = imaginary = np.float32(0)
            for n in range(len(row)):
                real += row[n] * parts[0, k, n]
                imaginary += row[n] * parts[1, k, n]
            amplitudes[k, 0], amplitudes[k, 1] = real, imaginary
        for k in range(count):
            real, imaginary = amplitudes[k, 0], amplitudes[k, 1]
            for n in range(len(row)):
                row[n] -= real * parts[2, k, n] + imaginary * parts[3, k, n]
        total = np.float32(0)
        for n in range(len(row)):
            total += row[n] * row[n]
        totals[at] = total
    return totals
