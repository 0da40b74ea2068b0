"""Wavefronts on a linear array, and how an array that stands somewhere sees a point.

Angles are from broadside, positive toward the higher element index. A wavefront is described by
the sine of its angle and its curvature, 1 / range, which is zero in the far field.
"""

import math
from dataclasses import dataclass
from functools import cached_property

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


@dataclass(frozen=True, eq=False)
class Pose:
    """Where a level line array stands, as x, y and height, and the bearing of its broadside."""

    centre_m: Array
    facing_deg: float

    @cached_property
    def axes(self) -> Array:
        """The unit vectors [2, 3] toward its higher indices, and toward its broadside."""
        cosine, sine = (part(math.radians(self.facing_deg)) for part in (math.cos, math.sin))
        return np.array([[-sine, cosine, 0], [cosine, sine, 0]])

    def seen(self, points_m: Array) -> tuple[Array, Array]:
        """Return the sine of the angle to points [..., 3], and their distance.

        A line measures a cone about itself, so a point behind it looks like one in front.
        """
        toward = points_m - self.centre_m
        distances = np.maximum(np.linalg.norm(toward, axis=-1), 1e-3)
        return np.clip(toward @ self.axes[0] / distances, -1, 1), distances

    def rates(self, points_m: Array, velocities_mps: Array) -> tuple[Array, Array]:
        """Return how fast both of those change, per second."""
        sines, distances = self.seen(points_m)
        outward = ((points_m - self.centre_m) * velocities_mps).sum(axis=-1) / distances
        return (velocities_mps @ self.axes[0] - sines * outward) / distances, outward

    def angle_deg(self, point_m: Array) -> float:
        return float(np.degrees(np.arcsin(self.seen(point_m)[0])))
