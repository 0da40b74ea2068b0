"""Echoes as outer products of four vectors, and their products with data and with each other.

The four modes are frame, transmit antenna, receive element and the sounding's coordinates. The last
three make an echo's signature. So the inner product of two signatures, or of their derivatives, is
a product of three small ones, and nothing of the tensor's size is ever formed to fit it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.products import ThinMatrix, short_product
from gr_afdm.system.compiled import helper, kernel, reads

# The terms are a signature, and its derivatives by sine, curvature, delay, Doppler and tx sine.
# For the tx, the rx and the sounding's mode, this is which of its vectors enters each.
TERMS = np.array([[0, 0, 0, 0, 0, 1], [0, 1, 2, 0, 0, 0], [0, 0, 0, 1, 2, 0]])
LONG_ARRAY = 64  # elements, from which a sum over them fills the processor's vectors well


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
def term_matches(steered: Array, tx: Array, symbol: Array) -> Array:
    """Return each term's match with each snapshot, [6 · part, snapshot].

    `steered` [snapshot, tx, 3, part, size] is the data's match with the receive array's vectors.
    """
    snapshots, antennas, _, count, size = steered.shape
    match = np.zeros((6 * count, snapshots), np.complex128)
    for snapshot in range(snapshots):
        for antenna in range(antennas):
            values = steered[snapshot, antenna]
            for part in range(count):
                own = by_sine = by_curvature = by_delay = by_doppler = 0j
                for n in range(size):
                    response = symbol[0, part, n].conjugate()
                    own += response * values[0, part, n]
                    by_sine += response * values[1, part, n]
                    by_curvature += response * values[2, part, n]
                    by_delay += symbol[1, part, n].conjugate() * values[0, part, n]
                    by_doppler += symbol[2, part, n].conjugate() * values[0, part, n]
                totals = own, by_sine, by_curvature, by_delay, by_doppler, own
                for kind, total in enumerate(totals):
                    on_tx = tx[TERMS[0, kind], part, antenna].conjugate()
                    match[kind * count + part, snapshot] += on_tx * total
    return match


@kernel(*[reads("c16", 2)] * 3)
def outer_products(slow: Array, tx: Array, rx: Array) -> Array:
    """Return each part's amplitude in each slot and at each element: [snapshot, tx, rx, part]."""
    outer = np.empty((slow.shape[1], tx.shape[1], rx.shape[1], len(rx)), np.complex64)
    for snapshot in range(slow.shape[1]):
        for antenna in range(tx.shape[1]):
            for part in range(len(rx)):
                slot = slow[part, snapshot] * tx[part, antenna]
                for element in range(rx.shape[1]):
                    outer[snapshot, antenna, element, part] = slot * rx[part, element]
    return outer


@helper
def _inner_products(mode: Array) -> Array:
    """Return conj(rows) @ rows.T, where the rows are all the vectors of a mode."""
    kinds, parts, length = mode.shape
    rows = mode.view(np.float64).reshape(kinds * parts, 2 * length)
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


@kernel(reads("c16", 2))
def likeness(units: Array) -> Array:
    """Return the squared correlations between unit rows."""
    products = _inner_products(units.reshape(1, *units.shape))
    return np.asarray(products.real**2 + products.imag**2)


@kernel(*[reads("c16", 3)] * 3, reads("c16", 2, contiguous=False))
def term_products(tx: Array, rx: Array, symbol: Array, along: Array) -> Array:
    """Return the terms' inner products from those within each mode, less the parts `along`."""
    on_tx, on_rx, on_symbol = _inner_products(tx), _inner_products(rx), _inner_products(symbol)
    terms = len(along)
    count = terms // 6
    index = np.empty((3, terms), np.int64)  # of each term's vector in each mode
    for mode in range(3):
        for term in range(terms):
            index[mode, term] = TERMS[mode, term // count] * count + term % count
    t, r, s = index[0], index[1], index[2]
    products = np.empty((terms, terms), np.complex128)
    for i in range(terms):
        for j in range(terms):
            within = on_tx[t[i], t[j]] * on_rx[r[i], r[j]] * on_symbol[s[i], s[j]]
            for n in range(along.shape[1]):
                within -= along[i, n] * along[j, n].conjugate()
            products[i, j] = within
    return products


@kernel(*[reads("c16", 2)] * 2)
def across(rows: Array, units: Array) -> Array:
    """Return rows less their parts along unit vectors, one for each."""
    left = rows.copy()
    for at in range(len(rows)):
        along = 0j
        for n in range(rows.shape[1]):
            along += units[at, n].conjugate() * rows[at, n]
        for n in range(rows.shape[1]):
            left[at, n] -= along * units[at, n]
    return left


def matched(data: Array, vectors: Array) -> Array:
    """Return the match of data with vectors [..., size] of its last mode: [frame, tx, rx, ...]."""
    size = data.shape[3]
    heard = short_product(data.reshape(-1, size), vectors.reshape(-1, size).conj().T)
    return heard.reshape(*data.shape[:3], *vectors.shape[:-1])


@dataclass
class Factors:
    """For each mode, the parts' vectors and their derivatives: [1 + derivatives, part, length].

    `owners` is each part's echo. The first parts are the echoes' own, and most have no other.
    `places` are the parameters that make each part's signature.
    """

    frame: Array
    tx: Array
    rx: Array
    symbol: Array
    owners: Array
    places: Array

    @cached_property
    def units(self) -> list[Array]:
        """The echoes' own tx, rx and symbol vectors, at unit length."""
        count = self.owners.max() + 1
        return [unit_rows(mode[0, :count]) for mode in (self.tx, self.rx, self.symbol)]

    def gram(self, along: Array) -> Array:
        """Return the inner products of all terms, less their parts `along` orthonormal vectors."""
        return term_products(self.tx, self.rx, self.symbol, along)

    def synthesise(self, waveforms: Array, element_delays: Array | None = None) -> Array:
        """Return the sum of the parts with waveforms [part, snapshot]: [snapshot, tx, rx, size].

        `element_delays` adds, to first order, each part's delay at each element: its beam squint.
        """
        tx, rx, symbol = self.tx[0], self.rx[0], self.symbol[0]
        if element_delays is not None:
            waveforms, tx = np.concatenate([waveforms] * 2), np.concatenate([tx] * 2)
            rx = np.concatenate([rx, rx * element_delays])
            symbol = self.symbol[:2].reshape(len(rx), -1)
        outer = outer_products(waveforms, tx, rx)
        return short_product(outer.reshape(-1, len(rx)), symbol).reshape(*outer.shape[:3], -1)


class Correlator:
    """Matches terms with data [snapshot, tx, rx, size]. A place is worked out only once."""

    def __init__(self, data: Array) -> None:
        self._data, self._known = data.astype(np.complex64, copy=False), dict[bytes, Array]()

    @cached_property
    def _along_rx(self) -> Array:
        return np.ascontiguousarray(self._data.swapaxes(2, 3)).reshape(-1, self._data.shape[2])

    def _steered(self, rx: Array) -> Array:
        """Return the data's match with vectors [3, part, rx]: [snapshot, tx, 3, part, size]."""
        slots, vectors = self._data.shape[:2], rx.reshape(-1, rx.shape[2]).astype("c8").conj()
        if rx.shape[2] < LONG_ARRAY:
            steered = vectors @ self._data
        else:
            steered = ThinMatrix(vectors.T)(self._along_rx).reshape(*slots, -1, len(vectors))
            steered = steered.swapaxes(2, 3).copy()
        return np.asarray(steered.reshape(*slots, *rx.shape[:2], -1))

    def __call__(self, factors: Factors) -> Array:
        """Return each term's inner product with each snapshot: [6 · part, snapshot]."""
        known, keys = self._known, [place.tobytes() for place in factors.places]
        if new := [part for part, key in enumerate(keys) if key not in known]:
            tx, rx, symbol = factors.tx, factors.rx, factors.symbol
            if len(new) < len(keys):
                tx, rx, symbol = tx.take(new, 1), rx.take(new, 1), symbol.take(new, 1)
            match = term_matches(self._steered(rx), tx, symbol)
            known |= {keys[part]: match[at :: len(new), None] for at, part in enumerate(new)}
            if len(new) == len(keys):
                return match
        return np.concatenate([known[key] for key in keys], axis=1).reshape(-1, len(self._data))
