"""What two placed sites measure of a point, and the point that best explains a measurement."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import LIGHT_MPS, Pose
from gr_afdm.estimation.placing import (
    HEIGHT,
    SURVEY,
    UNMEASURED,
    fitted_places,
    legs_to,
    measured_at,
)
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

HEIGHT_STD_M = 0.5  # two of these reach from a bumper to a van's roof
_LEAST_DEVIATIONS = 1e-8, 1e-8, 1e-6, 1e-9


def _or_nan(value: float | None) -> float:
    return math.nan if value is None or math.isinf(value) else value


def _sine(angle_deg: float | None, deviation_deg: float | None) -> tuple[float, float]:
    angle, spread = math.radians(_or_nan(angle_deg)), math.radians(_or_nan(deviation_deg))
    return math.sin(angle), spread * max(math.cos(angle), spread / 2)


def _entries(target: Target) -> Iterator[tuple[float, float]]:
    """Yield a target's four entries, each with its deviation. NaN stands for what it lacks."""
    yield _sine(target.aoa_deg, target.aoa_std_deg or 0)  # exact, if no deviation is stated
    yield _sine(target.aod_deg, target.aod_std_deg)
    yield _or_nan(target.path_length_m), (target.delay_std_s or 0) * LIGHT_MPS
    curvature = 1 / (target.range_m or math.nan)
    yield curvature, _or_nan(target.range_std_m) * curvature**2


class Measurements(NamedTuple):
    """Targets' entries [target, 4]. One that is lacking is 0, with a vast deviation."""

    values: Array
    deviations: Array

    @classmethod
    def of(cls, targets: Sequence[Target]) -> "Measurements":
        entries = [
            (value, max(deviation, least)) if math.isfinite(value + deviation) else (0, UNMEASURED)
            for target in targets
            for (value, deviation), least in zip(_entries(target), _LEAST_DEVIATIONS, strict=True)
        ]
        return cls(*np.array(entries, float).reshape(-1, 4, 2).transpose(2, 0, 1))

    @property
    def known(self) -> Array:
        return self.deviations < UNMEASURED

    def without_range(self) -> "Measurements":
        return self._replace(deviations=np.maximum(self.deviations, [0, 0, 0, UNMEASURED]))


class Placed(NamedTuple):
    """For each measurement, the place on the ground that fits best. It is NaN where none does."""

    places_m: Array  # [n, 2]
    covariances: Array  # [n, 2, 2], from the measurement's own errors and the unknown height
    by_survey: Array  # [n, 2, 3]: how the place moves with the survey's errors
    misfits: Array  # χ²: how far the entries are from naming one place
    spare: Array  # its degrees of freedom


@dataclass(frozen=True, eq=False)
class Sites:
    """Both arrays as they are believed to stand, and the height at which targets are expected."""

    tx: Pose
    rx: Pose
    height_m: float
    height_std_m: float
    shared_m: float = 0.0  # by how much every path seems too long
    survey: Array = field(default_factory=lambda: np.zeros((3, 3)))  # the covariance of its errors

    @classmethod
    def of(cls, profile: Profile) -> "Sites":
        height_m = profile.tracking.target_height_m
        return cls(*profile.poses(), height_m, HEIGHT_STD_M * profile.has_heights)

    def corrected(self, errors: Array, covariance: Array) -> "Sites":
        """Return the sites, were the survey off by these three errors."""
        rx, tx = (
            Pose(pose.centre_m, pose.facing_deg + math.degrees(error))
            for pose, error in zip((self.rx, self.tx), errors, strict=False)
        )
        return Sites(tx, rx, self.height_m, self.height_std_m, errors[2], covariance)

    def legs(self, places_m: Array) -> tuple[Array, Array]:
        """Return unit vectors [n, 2, 3] and distances [n, 2] to places, from the rx and the tx."""
        return legs_to(np.asarray(places_m, float), self.height_m, self._poses)[:2]

    def faces(self, places_m: Array) -> Array:
        """Return which places lie in front of the transmitter, as all do of the receiver."""
        return np.asarray((places_m - self.tx.centre_m[:2]) @ self.tx.axes[1, :2] > 0)

    def gradients(self, places_m: Array) -> tuple[Array, Array]:
        """Return the gradient of the path's length over the ground, and its Hessian.

        The gradient times a velocity is the path's rate.
        """
        units, _, hessians = legs_to(np.asarray(places_m, float), self.height_m, self._poses)
        return units[:, 0, :2] + units[:, 1, :2], hessians

    def predicted(self, places_m: Array) -> tuple[Array, Array]:
        """Return the measurements of places [n, 2], and their Jacobians [n, 4, 6]."""
        return measured_at(np.asarray(places_m, float), self.height_m, self._poses, self.shared_m)

    @cached_property
    def _poses(self) -> Array:
        return np.array([[site.centre_m, *site.axes] for site in (self.rx, self.tx)], float)

    @cached_property
    def doubts(self) -> Array:
        """The covariance [6, 6] of the height and the survey. That of x and y is left at zero."""
        doubts = np.zeros((6, 6))
        doubts[HEIGHT, HEIGHT], doubts[SURVEY, SURVEY] = self.height_std_m**2, self.survey
        return doubts

    def place(self, heard: Measurements) -> Placed:
        """Return the places that explain some measurements best."""
        places, covariances, moves, misfits = fitted_places(
            *heard, self.height_m, self._poses, self.shared_m, self.doubts
        )
        return Placed(places, covariances, moves[..., SURVEY], misfits, heard.known.sum(axis=1) - 2)
