"""Wavefronts on a linear array, and positions in the plane of the two sites.

Angles are from broadside, positive toward the higher element index. A wavefront is described by
the sine of its angle and its curvature, 1 / range, which is zero in the far field.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis

LIGHT_MPS = 299_792_458.0


def extra_path(positions_m: Array, sine: Array | float, curvature: Array | float) -> Array:
    """Return how much further, in metres, a spherical wave travels to each element than to zero.

    This is sqrt(r² + p² - 2 r p sin θ) - r, arranged to stay exact as the curvature goes to zero.
    The arguments broadcast.
    """
    bend = curvature * positions_m**2 - 2 * positions_m * sine
    return bend / (1 + np.sqrt(np.maximum(1 + curvature * bend, 1e-12)))


def steering(
    positions_m: Array, wavelength_m: float, sine: Array | float, curvature: Array | float = 0.0
) -> Array:
    """Return the array's response to a spherical wave, shaped [..., element].

    This is the exact form of Eq. (5). At zero curvature it is Eq. (4), with the opposite sign.
    """
    sine, curvature = np.asarray(sine)[..., None], np.asarray(curvature)[..., None]
    return cis(-2 * np.pi / wavelength_m * extra_path(positions_m, sine, curvature))


def direction(bearing_deg: Array | float) -> Array:
    """Return the unit vector at a bearing, counted anticlockwise from the x axis."""
    return np.stack([np.cos(np.radians(bearing_deg)), np.sin(np.radians(bearing_deg))], axis=-1)


def seen_from(site_m: Array, facing_deg: float, point_m: Array) -> tuple[float, float]:
    """Return the angle from broadside, in degrees within ±180, and the distance to a point."""
    x, y = point_m - site_m
    angle = (np.degrees(np.arctan2(y, x)) - facing_deg + 180) % 360 - 180
    return float(angle), float(np.hypot(x, y))
