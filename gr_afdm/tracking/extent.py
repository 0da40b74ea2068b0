"""A body's size, as the covariance of where on it an echo comes from, and of that spot's speed.

A vehicle gives several echoes at once. Each is taken as its centre plus such an offset: the spatial
distribution model of Gilholm and Salmond (2005).
"""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.settings.profile import Profile
from gr_afdm.tracking.kalman import Gaussian

# A torso is 0.35 m wide, which is a deviation of 0.1 m, and its speed swings by about 0.1 m/s with
# each step.
PERSON = np.diag([0.1, 0.1, 0.1, 0.1]) ** 2
WIDEST = 1.5  # widths: between one vehicle's, and the 2.5 of two in neighbouring lanes
# Lengths from centre to centre, and a difference of speed. Two tracks within both are on one
# vehicle's two ends: no driver follows by half a length. Empirical: benchmarks/roads.py.
HEADWAY, ALIKE_MPS = 1.5, 10.0
# The end that faces the sites is the brighter. Its glints lie up to half a length before the
# centre, and those of a body that is bright all round lie about it. This errs toward the second.
NEAR_END = 0.1
TURNING_MPS = 0.3  # of a car's ends about its centre, at the 0.15 rad/s of a lane change


def _axes(state: Gaussian) -> Array:
    """Return the mean outer product of the heading with itself: I / 2 where it is unknown."""
    moment = np.outer(state.mean[2:], state.mean[2:]) + state.covariance[2:, 2:]
    return np.asarray(moment / moment.trace())


def vehicle(profile: Profile, state: Gaussian) -> Array:
    """Return the extent of a vehicle that lies along its velocity. Glints are on its outline."""
    (length, width), along = np.square(profile.tracking.vehicle_m) / 8, _axes(state)
    extent = np.eye(4) * TURNING_MPS**2
    extent[:2, :2] = length * along + width * (np.eye(2) - along)
    return extent


def to_centre(profile: Profile, state: Gaussian) -> Array:
    """Return the way from the mean of a vehicle's glints to its centre."""
    away = state.mean[:2] - np.array([profile.rx.position_m, profile.tx.position_m]).mean(axis=0)
    along = _axes(state) @ away / max(np.hypot(*away), 1e-9)
    return np.asarray(NEAR_END * profile.tracking.vehicle_m[0] * along)


def fit_across(profile: Profile, state: Gaussian, places: Array, covariances: Array) -> bool:
    """Return whether places [n, 2] are narrow enough for one vehicle, to two deviations."""
    ahead = state.mean[2:] / max(np.hypot(*state.mean[2:]), 1e-9)
    axes = np.array([[-ahead[1], ahead[0]], ahead]).T
    doubt = axes[:, 0] @ _axes(state) @ axes[:, 0]  # the heading's variance
    across, along = ((places[:, None] - places) @ axes).T
    own = axes[:, 0] @ covariances @ axes[:, 0]
    deviations = np.sqrt(own[:, None] + own + doubt * along**2)
    return bool((np.abs(across) < WIDEST * profile.tracking.vehicle_m[1] + 2 * deviations).all())


def overlap(profile: Profile, one: Gaussian, other: Gaussian) -> bool:
    """Return whether two tracks are nearer than two vehicles on the move would be."""
    (length, width), along = profile.tracking.vehicle_m, _axes(other)
    room = (HEADWAY * length) ** 2 * along + width**2 * (np.eye(2) - along)
    apart, apart_mps = (one.mean - other.mean).reshape(2, 2)
    return bool(apart @ np.linalg.solve(room, apart) < 1 and np.hypot(*apart_mps) < ALIKE_MPS)
