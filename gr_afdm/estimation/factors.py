"""Echoes as outer products of four vectors, and their products with data and with each other.

The four modes are frame, transmit antenna, receive element and delay-Doppler subspace. So the
inner product of two echoes, or of their derivatives, is a product of four small ones, and nothing
of the tensor's size is ever formed to fit it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.products import short_product
from gr_afdm.system.compiled import kernel, reads

FRAME, TX, RX, SYMBOL = range(4)

# For each mode, which of (vector, derivatives…) enters the echo itself and its six derivatives.
_TERMS = np.array(
    [[0, 0, 0, 0, 0, 0, 1], [0, 0, 0, 0, 0, 1, 0], [0, 1, 2, 0, 0, 0, 0], [0, 0, 0, 1, 2, 0, 0]]
)


@kernel(reads("c16", 2))
def unit_rows(rows: Array) -> Array:
    """Return each row at unit length, or zeros."""
    units = np.empty(rows.shape, np.complex128)
    for at in range(len(rows)):
        total = 0.0
        for value in rows[at]:
            total += value.real**2 + value.imag**2
        scale = 1 / (np.sqrt(total) + 1e-30)
        for n in range(rows.shape[1]):
            units[at, n] = rows[at, n] * scale
    return units


@kernel(reads("c8", 5), reads("c16", 3), reads("c16", 3))
def across_arrays(heard: Array, tx: Array, rx: Array) -> Array:
    """Return each term's match with each frame, [7 · echo, frame].

    `heard` [frame, tx, rx, 3, echo] is the data's match with the vectors of the last mode.
    """
    frames, antennas, elements, _, count = heard.shape
    match = np.zeros((7 * count, frames), np.complex128)
    for echo in range(count):
        for frame in range(frames):
            for antenna in range(antennas):
                own = by_sine = by_curvature = by_delay = by_doppler = 0j
                for element in range(elements):
                    values = heard[frame, antenna, element]
                    response = rx[0, echo, element].conjugate()
                    own += response * values[0, echo]
                    by_sine += rx[1, echo, element].conjugate() * values[0, echo]
                    by_curvature += rx[2, echo, element].conjugate() * values[0, echo]
                    by_delay += response * values[1, echo]
                    by_doppler += response * values[2, echo]
                totals = (own, by_sine, by_curvature, by_delay, by_doppler, own, own)
                for kind, total in enumerate(totals):
                    on_tx = tx[_TERMS[TX, kind], echo, antenna].conjugate()
                    match[kind * count + echo, frame] += on_tx * total
    return match


@kernel(*[reads("c16", 2)] * 3)
def outer_products(frame: Array, tx: Array, rx: Array) -> Array:
    """Return each echo's amplitude in each slot and at each element: [frame, tx, rx, echo]."""
    outer = np.empty((frame.shape[1], tx.shape[1], rx.shape[1], len(rx)), np.complex64)
    for f in range(frame.shape[1]):
        for antenna in range(tx.shape[1]):
            for echo in range(len(rx)):
                slot = frame[echo, f] * tx[echo, antenna]
                for element in range(rx.shape[1]):
                    outer[f, antenna, element, echo] = slot * rx[echo, element]
    return outer


@kernel(reads("c8", 4), *[reads("c16", 2)] * 3)
def along_each_mode(heard: Array, frame: Array, tx: Array, rx: Array) -> tuple[Array, Array, Array]:
    """Return `heard` [frame, tx, rx, echo] along each mode, matched in the others: [echo, n]."""
    frames, antennas, elements, count = heard.shape
    by_frame = np.zeros((count, frames), np.complex128)
    by_tx = np.zeros((count, antennas), np.complex128)
    by_rx = np.zeros((count, elements), np.complex128)
    for f in range(frames):
        for antenna in range(antennas):
            for echo in range(count):
                on_frame, on_tx = frame[echo, f].conjugate(), tx[echo, antenna].conjugate()
                total, on_slot = 0j, on_frame * on_tx
                for element in range(elements):
                    value = heard[f, antenna, element, echo]
                    total += rx[echo, element].conjugate() * value
                    by_rx[echo, element] += on_slot * value
                by_frame[echo, f] += on_tx * total
                by_tx[echo, antenna] += on_frame * total
    return by_frame, by_tx, by_rx


@kernel(reads("c16", 3))
def inner_products(mode: Array) -> Array:
    """Return conj(rows) @ rows.T, where the rows are all the vectors of a mode."""
    kinds, echoes, length = mode.shape
    rows = mode.view(np.float64).reshape(kinds * echoes, 2 * length)
    products = np.empty((len(rows), len(rows)), np.complex128)
    for i in range(len(rows)):
        for j in range(i + 1):
            real = imaginary = 0.0
            for n in range(length):
                real += rows[i, 2 * n] * rows[j, 2 * n] + rows[i, 2 * n + 1] * rows[j, 2 * n + 1]
                imaginary += (
                    rows[i, 2 * n] * rows[j, 2 * n + 1] - rows[i, 2 * n + 1] * rows[j, 2 * n]
                )
            products[i, j], products[j, i] = complex(real, imaginary), complex(real, -imaginary)
    return products


@kernel(*[reads("c16", 2)] * 5)
def term_products(frame: Array, tx: Array, rx: Array, symbol: Array, along: Array) -> Array:
    """Return the terms' inner products from those within each mode, less the parts `along`."""
    terms = len(along)
    count = terms // 7
    index = np.empty((4, terms), np.int64)  # of each term's vector in each mode
    for mode in range(4):
        for term in range(terms):
            index[mode, term] = _TERMS[mode, term // count] * count + term % count
    f, t, r, s = index[FRAME], index[TX], index[RX], index[SYMBOL]
    products = np.empty((terms, terms), np.complex128)
    for i in range(terms):
        for j in range(terms):
            within = tx[t[i], t[j]] * rx[r[i], r[j]] * symbol[s[i], s[j]]
            for n in range(along.shape[1]):
                within -= along[i, n] * along[j, n].conjugate()
            products[i, j] = frame[f[i], f[j]] * within
    return products


def matched(data: Array, vectors: Array) -> Array:
    """Return the match of data with vectors [..., size] of its last mode: [frame, tx, rx, ...]."""
    size = data.shape[3]
    heard = short_product(data.reshape(-1, size), vectors.reshape(-1, size).conj().T)
    return heard.reshape(*data.shape[:3], *vectors.shape[:-1])


@dataclass
class Factors:
    """For each mode, the echoes' vectors and their derivatives: [1 + derivatives, echo, length]."""

    modes: tuple[Array, Array, Array, Array]

    @property
    def frame_terms(self) -> Array:
        """The vector over frames in each echo and each derivative: [7 · echo, frame]."""
        return self.modes[FRAME][_TERMS[FRAME]].reshape(-1, self.modes[FRAME].shape[2])

    @cached_property
    def products(self) -> list[Array]:
        """For each mode, the inner products of all its vectors, the echoes' own first."""
        return list(map(inner_products, self.modes))

    @cached_property
    def units(self) -> list[Array]:
        """For each mode, the echoes' vectors at unit length."""
        return [unit_rows(mode[0]) for mode in self.modes]

    def correlate(self, data: Array) -> Array:
        """Return each term's inner product with each frame of data: [7 · echo, frame]."""
        heard = matched(data, self.modes[SYMBOL])
        return across_arrays(heard, self.modes[TX], self.modes[RX])

    def cuts(self, data: Array) -> tuple[Array, Array, Array]:
        """Return data at each echo along the frames, the tx array and the rx array: [echo, n].

        It is matched to the echo's unit vectors in the other three modes.
        """
        frame, tx, rx, symbol = self.units
        return along_each_mode(matched(data, symbol), frame, tx, rx)

    def synthesise(self, gains: Array, element_delays: Array | None = None) -> Array:
        """Return the echoes' sum, [frame, tx, rx, subspace], in single precision.

        `element_delays` adds, to first order, each echo's delay at each element: its beam squint.
        """
        frame, tx, rx, symbol = (mode[0] for mode in self.modes)
        if element_delays is not None:
            gains, frame, tx = (np.concatenate([part, part]) for part in (gains, frame, tx))
            rx, symbol = (
                np.vstack([rx, rx * element_delays]),
                np.concatenate(self.modes[SYMBOL][:2]),
            )
        outer = outer_products(frame * gains[:, None], tx, rx)
        return short_product(outer.reshape(-1, len(gains)), symbol).reshape(*outer.shape[:3], -1)


def gram(factors: Factors, nuisance: Array | None = None) -> Array:
    """Return the inner products of all terms, less what lies along `nuisance` in each frame."""
    if nuisance is None:
        along = np.empty((7 * factors.modes[TX].shape[1], 0), complex)
    else:
        along = factors.correlate(nuisance)
    frame, tx, rx, symbol = factors.products
    return term_products(frame, tx, rx, symbol, along)
