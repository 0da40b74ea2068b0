"""Products of many complex rows with a few vectors, which are most of the receiver's arithmetic."""

from functools import cache

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.background import shared
from gr_afdm.system.compiled import kernel, reads, writes

CACHED_VALUES = 1 << 14  # of a matrix, whose real form then stays in a core's own cache
SHORT_ROWS = 400  # at once. OpenBLAS does a real product of up to 10⁶ terms without copying it


@cache
def touch_blas_buffer() -> None:
    """Have OpenBLAS use its working memory once, well past the part that a thin product needs.

    Its routines prefetch beyond that part. In a virtual machine, prefetching from pages that were
    never touched makes them 2.5 times slower.
    """
    square = np.ones((512, 512), np.float32)
    shared(lambda _: square @ square, 2, np.inf)  # two threads at once have a buffer each


@kernel(reads("f4", 2), reads("i8", 1), "f4", reads("f4", 3), writes("c8", 2))
def thin_product(rows: Array, which: Array, scale: float, columns: Array, out: Array) -> None:
    """Set out[i, k] to scale · rows[which[i]] @ (columns[k, 0] + j columns[k, 1]).

    Six rows go together, because their twelve sums just fit the processor's registers. They are
    copied first, as no load from the copy straddles two lines of the cache.
    """
    last, six = len(which) - 1, np.empty((6, rows.shape[1]), np.float32)
    u, v, w, x, y, z = six[0], six[1], six[2], six[3], six[4], six[5]
    for at in range(0, len(which), 6):
        i = [min(at + n, last) for n in range(6)]  # past the end, the last row is done again
        for k in range(6):
            row = rows[which[i[k]]]
            for n in range(len(row)):
                six[k, n] = row[n] * scale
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
            room = np.empty(2 * columns.size + 8, np.complex64)  # to start on a line of the cache
            pairs = room[-room.ctypes.data % 64 // 8 :][: 2 * columns.size]
            pairs = pairs.reshape(columns.shape[1], 2, len(columns))
            pairs[:, 0], pairs[:, 1] = columns.T.conj(), 1j * columns.T.conj()
            self._parts = pairs.view(np.float32)  # so that the products are real

    def __call__(
        self, rows: Array, which: Array | None = None, out: Array | None = None, scale: float = 1.0
    ) -> Array:
        """Return scale · rows @ columns, for all of the contiguous rows or for those in `which`."""
        if self._parts is None or rows.dtype != np.complex64:
            columns = np.multiply(self.columns, scale, dtype=rows.dtype)
            return np.asarray(np.matmul(rows if which is None else rows[which], columns, out))
        which = np.arange(len(rows)) if which is None else which
        out = np.empty((len(which), len(self._parts)), np.complex64) if out is None else out
        thin_product(rows.view(np.float32), which, scale, self._parts, out)
        return out


@kernel(reads("c8", 2), reads("f4", 2))
def weighted_sums(weights: Array, parts: Array) -> Array:
    """Return weights @ rows, whose `parts` are I and Q in turn. Four rows go together."""
    (count, length), last = parts.shape, len(parts) - 1
    sums = np.zeros((len(weights), 2, length), np.float32)  # by the weights' I, and by their Q
    own = np.zeros((len(weights), count + 3), np.complex64)  # rows past the end count for nothing
    for k, at in np.ndindex(weights.shape):
        own[k, at] = weights[k, at]
    for at in range(0, count, 4):
        a, b = parts[at], parts[min(at + 1, last)]
        c, d = parts[min(at + 2, last)], parts[min(at + 3, last)]
        for k in range(len(weights)):
            u, v, w, x = own[k, at], own[k, at + 1], own[k, at + 2], own[k, at + 3]
            for n in range(length):
                sums[k, 0, n] += u.real * a[n] + v.real * b[n] + w.real * c[n] + x.real * d[n]
                sums[k, 1, n] += u.imag * a[n] + v.imag * b[n] + w.imag * c[n] + x.imag * d[n]
    out = np.empty((len(weights), length // 2), np.complex64)
    for k, n in np.ndindex(out.shape):
        i, q = 2 * n, 2 * n + 1
        out[k, n] = complex(sums[k, 0, i] - sums[k, 1, q], sums[k, 0, q] + sums[k, 1, i])
    return out


def wide_product(weights: Array, rows: Array) -> Array:
    """Return weights @ rows, for a few weights on many long rows. BLAS is quicker on real ones."""
    is_plain = rows.dtype == np.complex64 and rows.flags.c_contiguous
    if is_plain and len(weights) * rows.shape[1] <= CACHED_VALUES:  # the sums stay in the cache
        return weighted_sums(np.ascontiguousarray(weights, np.complex64), rows.view(np.float32))
    if rows.strides[-1] != rows.itemsize:
        return np.asarray(weights @ rows)
    real = np.concatenate([weights.real, weights.imag], dtype=rows.real.dtype)
    both = (real @ rows.view(real.dtype)).view(rows.dtype)
    return np.asarray(both[: len(weights)] + 1j * both[len(weights) :])


def short_product(rows: Array, columns: Array) -> Array:
    """Return rows @ columns in single precision, for rows of a few dozen values.

    As real numbers, and a few rows at a time, it takes half the time on a processor with AVX-512.
    """
    if len(rows) < SHORT_ROWS // 2:  # which would not repay the steps below
        return np.asarray(rows.astype(np.complex64, copy=False) @ columns.astype(np.complex64))
    pairs = np.empty((len(columns), 2, columns.shape[1]), np.complex64)
    pairs[:, 0], pairs[:, 1] = columns, 1j * columns
    parts = np.ascontiguousarray(rows, np.complex64).view(np.float32)
    real = pairs.view(np.float32).reshape(parts.shape[1], -1)
    out = np.empty((len(rows), real.shape[1]), np.float32)
    whole = len(rows) - len(rows) % SHORT_ROWS
    blocks, outs = (a[:whole].reshape(-1, SHORT_ROWS, a.shape[1]) for a in (parts, out))
    np.matmul(blocks, real, outs)
    np.matmul(parts[whole:], real, out[whole:])
    return out.view(np.complex64)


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
