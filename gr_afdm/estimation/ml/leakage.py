"""Telling an echo from out-of-subspace leakage: the edge of something that is not searched.

That may be a path too late or too fast, or a spur such as a mixer's image. Steered at such a
place, the whole symbol holds far more than the place explains.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.estimation.ml.projector import Projector
from gr_afdm.estimation.response import Subspace

# This module's values are empirical, unless derived:
# test_a_strong_echo_past_every_search_gives_no_ghosts and test_the_walker_survives_a_radios_faults.
LEAKAGE = 0.02  # the most of an allowed echo's energy that lies outside the subspace
PLAIN_SNR = 1000.0  # places this strong in a part of the interval are checked on that part


def leaked_energy(
    observed: Projector,
    space: Subspace,
    units: list[Array],
    snrs: Array,
    noise: float,
    threshold: float,
) -> Array:
    """Return the energy outside the subspace at each place that is leakage, and 0 at the others.

    The places are given by their unit vectors in each mode, and their SNRs.
    """
    frame, tx, rx, _ = units
    frames, antennas, others = frame.shape[1], tx.shape[1], len(space.basis) - space.size
    # Leakage has less than this share of the excess outside the subspace in its own place.
    share = max(1.2 * threshold / others, 0.15) if others > 8 else 0.0
    parts = [(frames, antennas)]
    glance = (1, 1) if frames == 1 else (max(frames // 8, 1), antennas)
    if snrs.min() * np.prod(glance) > PLAIN_SNR * frames * antennas:
        parts.insert(0, glance)
    for used_frames, used_antennas in parts:
        weights = frame[:, :used_frames, None, None] * tx[:, None, :used_antennas, None]
        used = power(weights).sum(axis=(1, 2, 3), keepdims=True) + 1e-30
        steered = observed.steer((weights / np.sqrt(used) * rx[:, None, None, :]).conj())
        inside = power(steered @ space.basis).sum(axis=1)
        outside = (power(steered).sum(axis=1) - inside * (1 + LEAKAGE)) / noise
        # Noise outside sums to `others`, with a deviation of its root; five are allowed.
        leaked: Array = snrs * used.ravel() < share * (outside - others - 5 * np.sqrt(others))
        if not leaked.any():
            break
    return np.where(leaked, outside * noise, 0.0)
