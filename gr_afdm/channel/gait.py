"""A walking body as ten point scatterers, whose limbs swing with the distance walked."""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.settings.room import TORSO_HEIGHT_M, TORSO_SHARE, Person
from gr_afdm.settings.route import STEP_M

_STRIDE_RAD_PER_M = np.pi / STEP_M

# The figures are a choice, with the proportions of an adult. A swing is the peak speed against the
# torso, over the torso's: at 1 a foot rests once in each stride. An arm opposes its own side's leg.
_LIMBS = [  # share of the cross-section, metres to the left, height in metres, swing
    (0.05, 0.20, 1.25, -0.25),  # upper arm
    (0.03, 0.23, 0.95, -0.6),  # forearm
    (0.08, 0.10, 0.70, 0.4),  # thigh
    (0.05, 0.10, 0.25, 1.0),  # shin and foot
]
_SHARE, _LEFT_M, _HEIGHT_M, _SWING = np.array(
    [
        (TORSO_SHARE, 0, TORSO_HEIGHT_M, 0),
        (1 - TORSO_SHARE - 2 * sum(limb[0] for limb in _LIMBS), 0, 1.65, 0),  # head
        *(np.multiply(limb, (1, side, 1, side)) for limb in _LIMBS for side in (1, -1)),
    ]
).T
STATURE_M = 1.75


def cross_sections_m2(person: Person) -> Array:
    """Return each part's cross-section. The torso is first."""
    return _SHARE * person.rcs_m2


def body(person: Person, times_s: Array) -> Array:
    """Return where each part is, [time, part, 3]."""
    at, walked_m, heading = person.route.pose(times_s)
    ahead_m = np.outer(np.sin(_STRIDE_RAD_PER_M * walked_m), _SWING / _STRIDE_RAD_PER_M)
    offsets = (ahead_m + 1j * _LEFT_M) * cis(heading)[:, None]
    x, y = at[:, :1] + offsets.real, at[:, 1:] + offsets.imag
    return np.stack([x, y, np.broadcast_to(_HEIGHT_M, x.shape)], axis=-1)


def fastest_mps(person: Person) -> float:
    """Return a speed that no part exceeds."""
    route, reach_m = person.route, np.hypot(_SWING / _STRIDE_RAD_PER_M, _LEFT_M)
    return route.fastest_mps * float((1 + abs(_SWING) + reach_m * route.sharpest_rad_per_m).max())
