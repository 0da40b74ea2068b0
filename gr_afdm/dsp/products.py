"""Products of many complex rows with a few vectors, which are most of the receiver's arithmetic."""

from functools import cache

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.background import shared
from gr_afdm.system.compiled import kernel, reads, writes

CACHED_VALUES = 1 << 14  # of a matrix, whose real form then stays in a core's own cache


@cache
def touch_blas_buffer() -> None:
    """Have OpenBLAS use its working memory once, well past the part that a thin product needs.

    Its routines prefetch beyond that part. In a virtual machine, prefetching from pages that were
    never touched makes them 2.5 times slower.
    """
    square = np.ones((512, 512), np.float32)
    shared(lambda _: square @ square, 2, np.inf)  # two threads at once have a buffer each


@kernel(reads("f4", 2), reads("i8", 1), reads("f4", 3), writes("c8", 2))
def thin_product(rows: Array, which: Array, columns: Array, out: Array) -> None:
    """Set out[i, k] to rows[which[i]] @ columns[k, 0] + j rows[which[i]] @ columns[k, 1].

    Six rows go together, because their twelve sums just fit the processor's registers.
    """
    last = len(which) - 1
    for at in range(0, len(which), 6):
        i = [min(at + n, last) for n in range(6)]  # past the end, the last row is done again
        u, v, w = rows[which[i[0]]], rows[which[i[1]]], rows[which[i[2]]]
        x, y, z = rows[which[i[3]]], rows[which[i[4]]], rows[which[i[5]]]
        for k in range(len(columns)):
            ua = ub = va = vb = wa = wb = xa = xb = ya = yb = za = zb = np.float32(0)
            for n in range(rows.shape[1]):
                a, b = columns[k, 0, n], columns[k, 1, n]
                ua, ub, va, vb = ua + u[n] * a, ub + u[n] * b, va + v[n] * a, vb + v[n] * b
                wa, wb, xa, xb = wa + w[n] * a, wb + w[n] * b, xa + x[n] * a, xb + x[n] * b
                ya, yb, za, zb = ya + y[n] * a, yb + y[n] * b, za + z[n] * a, zb + z[n] * b
            out[i[0], k], out[i[1], k] = complex(ua, ub), complex(va, vb)
            out[i[2], k], out[i[3], k] = complex(wa, wb), complex(xa, xb)
            out[i[4], k], out[i[5], k] = complex(ya, yb), complex(za, zb)


class ThinMatrix:
    """A few columns, which many long rows are multiplied by.

    BLAS first copies the rows into a layout of its own, which so few columns do not repay.
    """

    def __init__(self, columns: Array) -> None:
        self.columns, self._parts = columns, None
        if columns.size <= CACHED_VALUES:
            pairs = np.empty((columns.shape[1], 2, len(columns)), np.complex64)
            pairs[:, 0] = columns.T.conj()
            np.multiply(pairs[:, 0], 1j, out=pairs[:, 1])
            self._parts = pairs.view(np.float32)  # so that the products are real

    def __call__(self, rows: Array, which: Array | None = None, out: Array | None = None) -> Array:
        """Return rows @ columns, for all of the contiguous rows or for those in `which`."""
        if self._parts is None or rows.dtype != np.complex64:
            rows = rows if which is None else rows[which]
            return np.asarray(np.matmul(rows, self.columns.astype(rows.dtype, copy=False), out))
        which = np.arange(len(rows)) if which is None else which
        out = np.empty((len(which), len(self._parts)), np.complex64) if out is None else out
        thin_product(rows.view(np.float32), which, self._parts, out)
        return out


@kernel(writes("c8", 2), reads("c8", 2), reads("c8", 2))
def project_out(rows: Array, readers: Array, vectors: Array) -> Array:
    """Do rows -= rows @ readers.T @ vectors in one pass, and return each row's energy after it.

    The vectors go in threes, which is how many a tone takes. Zeros fill the last three.
    """
    count, size = vectors.shape
    groups = -(-count // 3)
    pairs = np.zeros((2, groups, 6, size), np.complex64)  # so that the loops below are real
    for k in range(count):
        for n in range(size):
            for side, value in enumerate((readers[k, n].conjugate(), vectors[k, n])):
                pairs[side, k // 3, k % 3 * 2, n] = value
                pairs[side, k // 3, k % 3 * 2 + 1, n] = complex(-value.imag, value.real)
    parts, values = pairs.view(np.float32), rows.view(np.float32)
    totals, amplitudes = np.empty(len(rows), np.float32), np.empty((groups, 6), np.float32)
    for at in range(len(rows)):
        row = values[at]
        for group in range(groups):
            a = b = c = d = e = f = np.float32(0)
            r = parts[0, group]
            for n in range(len(row)):
                a, b, c = a + row[n] * r[0, n], b + row[n] * r[1, n], c + row[n] * r[2, n]
                d, e, f = d + row[n] * r[3, n], e + row[n] * r[4, n], f + row[n] * r[5, n]
            for k, amplitude in enumerate((a, b, c, d, e, f)):
                amplitudes[group, k] = amplitude
        for group in range(groups):
            a, b, c, d, e, f = amplitudes[group]
            v = parts[1, group]
            for n in range(len(row)):
                first = a * v[0, n] + b * v[1, n] + c * v[2, n]
                row[n] -= first + d * v[3, n] + e * v[4, n] + f * v[5, n]
        total = np.float32(0)
        for n in range(len(row)):
            total += row[n] * row[n]
        totals[at] = total
    return totals
