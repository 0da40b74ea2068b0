"""Measures of the raw samples: each channel's level, and how much of it clips."""

import numpy as np

from gr_afdm.dsp.arrays import Array, decibels, energies, energy
from gr_afdm.errors import NOT_FINITE, AfdmError

LOOKED_AT = 2048  # samples per check, spread evenly; fewer if there are many channels
# The share of a channel's values, about 20 of those looked at. Empirical:
# test_clipping_and_a_dead_channel_are_warned_of.
CLIPPED_SHARE = 0.005
LISTED_LEVELS = 16  # the most channels whose levels a report lists


def clipped_share(samples: Array) -> Array:
    """Return the share of each channel's values that pile up at the largest one.

    A file does not say where full scale is (12 bits often travel in 16), but only a converter at
    its limit gives the same extreme value again and again.
    """
    parts = np.abs(np.ascontiguousarray(samples.T).view(samples.real.dtype))
    top = parts.max(axis=1)
    # A pile is over 16 values within 0.1% of the top, and over 60% of those within 3%. A sine wave
    # puts √(0.1 / 3), or 18%, there. The rest is empirical: test_a_healthy_stream_gives_no_warning.
    at_top, most_by_chance = parts >= top[:, None] * 0.999, 16
    if np.count_nonzero(at_top) <= most_by_chance:
        return np.zeros(len(top))
    hits = np.count_nonzero(at_top, axis=1)
    near = np.count_nonzero(parts >= top[:, None] * 0.97, axis=1)
    is_pile = (top > 0) & (hits > most_by_chance) & (hits > 0.6 * near)
    return np.where(is_pile, hits / parts.shape[1], 0.0)


def weak(powers: Array, below_db: float) -> list[int]:
    """Return the indices of the powers that lie far under the typical one."""
    typical = np.sort(powers)[len(powers) // 2]
    return np.flatnonzero(powers < typical * 10 ** (-below_db / 10)).tolist()


def glance(samples: Array) -> Array:
    """Return a few of [sample, channel], spread evenly. Refuse NaN among them."""
    looked_at = max(min(LOOKED_AT, 8 * LOOKED_AT // samples.shape[1]), 32)
    # Each channel in one run, as NumPy is slow to sum down a few columns.
    samples = samples[:: len(samples) // looked_at | 1].astype(complex, order="F")
    if not np.isfinite(energy(samples)):
        raise AfdmError(NOT_FINITE)
    return samples


def clipping(samples: Array) -> list[int]:
    """Return the channels of [sample, channel] that clip."""
    return np.flatnonzero(clipped_share(samples) > CLIPPED_SHARE).tolist()


def mean_powers(samples: Array) -> Array:
    """Return the power of each channel of [sample, channel]."""
    return energies(samples.T) / len(samples)


def levels_db(samples: Array) -> tuple[float, ...] | None:
    """Return each channel's mean power, if the channels are few."""
    if samples.shape[1] > LISTED_LEVELS:
        return None
    return tuple(round(decibels(level), 2) for level in mean_powers(samples).tolist())
