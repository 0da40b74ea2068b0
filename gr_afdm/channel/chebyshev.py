"""Polynomial interpolation between Chebyshev nodes on [-1, 1]."""

import math
from functools import cache

import numpy as np

from gr_afdm.dsp.arrays import Array


def count_for(radians: float, accuracy: float) -> int:
    """Return how many nodes follow exp(j radians x) to that accuracy.

    With n nodes the error is at most 2 (radians / 2)ⁿ / n!.
    """
    count = max(math.ceil(radians), 1)
    while radians and count * math.log(radians / 2) - math.lgamma(count + 1) > math.log(
        accuracy / 2
    ):
        count += 1
    return count


def nodes(count: int) -> Array:
    """Return the nodes, in rising order."""
    return -np.cos(np.pi * (np.arange(count) + 0.5) / count)


@cache
def _at_nodes(count: int) -> Array:
    return np.cos(np.outer(np.arange(count), np.arccos(nodes(count))))


def weights(count: int, at: Array) -> Array:
    """Return the weights [point, node] that give the values `at` some points, as complex64."""
    there = np.cos(np.arccos(at)[:, None] * np.arange(count))
    return ((2 * there @ _at_nodes(count) - 1) / count).astype(np.complex64)
