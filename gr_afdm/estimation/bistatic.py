"""What two placed sites measure of a point, and the point that best explains a measurement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, flipped
from gr_afdm.dsp.geometry import LIGHT_MPS, Pose
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

# A measurement's entries: the sines of both angles, the path's length, and 1 / wavefront range.
AOA, AOD, LENGTH, CURVATURE = range(4)
# What it depends on, after x and y: the target's height, and the survey's three errors. Those are
# the receiver's and the transmitter's facing, in radians, and a length that all paths share.
HEIGHT, SURVEY = 2, slice(3, 6)
HEIGHT_STD_M = 0.5  # two of these reach from a bumper to a van's roof
_KEYS: tuple[str, ...] = ("aoa_deg", "aod_deg", "path_length_m", "range_m")
_KEYS += ("aoa_std_deg", "aod_std_deg", "delay_std_s", "range_std_m")
_LEAST_DEVIATIONS = np.array([1e-8, 1e-8, 1e-6, 1e-9])
SETTLED = 0.1  # of χ², what the last step gains. The next would gain far less
_UNMEASURED = 1e9  # the deviation of an entry that a target lacks


class Measurements(NamedTuple):
    """Targets' entries [target, 4]. One that is lacking is 0, with a vast deviation."""

    values: Array
    deviations: Array

    @classmethod
    def of(cls, targets: Sequence[Target]) -> "Measurements":
        rows = [[getattr(target, key) for key in _KEYS] for target in targets]
        given, stated = np.array(rows, float).reshape(-1, 2, 4).swapaxes(0, 1)
        stated[:, [AOA, LENGTH]] = np.nan_to_num(stated[:, [AOA, LENGTH]])  # exact, if not stated
        angles, spreads = np.radians(given[:, :LENGTH]), np.radians(stated[:, :LENGTH])
        values = np.column_stack([np.sin(angles), given[:, LENGTH], 1 / given[:, CURVATURE]])
        stated[:, :LENGTH] = spreads * np.maximum(np.cos(angles), spreads / 2)
        stated[:, LENGTH] *= LIGHT_MPS
        stated[:, CURVATURE] *= values[:, CURVATURE] ** 2
        known = np.isfinite(values + stated)
        stated = np.where(known, np.maximum(stated, _LEAST_DEVIATIONS), _UNMEASURED)
        return cls(np.where(known, values, 0), stated)

    @property
    def known(self) -> Array:
        return self.deviations < _UNMEASURED

    def without_range(self) -> "Measurements":
        return self._replace(deviations=np.maximum(self.deviations, [0, 0, 0, _UNMEASURED]))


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
        toward = np.empty((len(places_m), 2, 3))
        toward[..., :2], toward[..., 2] = places_m[:, None], self.height_m
        toward -= [self.rx.centre_m, self.tx.centre_m]
        distances = np.maximum(np.sqrt((toward**2).sum(axis=2)), 1e-3)
        return toward / distances[..., None], distances

    def gradients(self, places_m: Array) -> tuple[Array, Array]:
        """Return the gradient of the path's length over the ground, and its Hessian.

        The gradient times a velocity is the path's rate.
        """
        units, distances = self.legs(places_m)
        bends = np.eye(2) - units[..., :2, None] * units[..., None, :2]
        return units[..., :2].sum(axis=1), (bends / distances[..., None, None]).sum(axis=1)

    def predicted(self, places_m: Array) -> tuple[Array, Array]:
        """Return the measurements of places [n, 2], and their Jacobians [n, 4, 6]."""
        (units, distances), axes = self.legs(places_m), np.array([self.rx.axes, self.tx.axes])
        along, ahead = np.einsum("nsk,sak->ans", units, axes)
        values = np.column_stack(
            [along, distances.sum(axis=1) + self.shared_m, 1 / distances[:, 0]]
        )
        slopes = np.zeros((len(values), 4, 6))
        slopes[:, :LENGTH, :3] = (axes[:, 0] - along[..., None] * units) / distances[..., None]
        slopes[:, LENGTH, :3] = units.sum(axis=1)
        slopes[:, CURVATURE, :3] = -units[:, 0] / distances[:, :1] ** 2
        slopes[:, AOA, 3], slopes[:, AOD, 4], slopes[:, LENGTH, 5] = -ahead[:, 0], -ahead[:, 1], 1
        return values, slopes

    def _first_guess(self, values: Array, deviations: Array) -> Array:
        """Return where the AoA's cone meets the path's ellipsoid, or else the AoD's ray.

        A target that may lie on the line between the sites has no such point.
        """
        (aoa, aod, length, _), rx, tx = values.tolist(), self.rx, self.tx
        line = tx.centre_m - rx.centre_m
        baseline, (along, ahead) = math.hypot(*line), rx.axes @ line
        length, rise, slope = length - self.shared_m, self.height_m - rx.centre_m[2], 0.0
        # An excess under 2σ, or under the thousandth to which sites are surveyed, may be none.
        if length - baseline > max(2 * deviations[LENGTH], 1e-3 * baseline):
            for _ in range(1 + 2 * bool(rise)):
                level = math.sqrt(max(1 - aoa**2 - slope**2, (1 - aoa**2) / 100))
                toward_tx = min(aoa * along + level * ahead + slope * line[2], baseline)
                distance = (length**2 - baseline**2) / (2 * (length - toward_tx))
                slope = min(max(rise / distance, -1), 1)
            return np.asarray(rx.centre_m + distance * (np.array([aoa, level]) @ rx.axes))[:2]
        if deviations[AOD] == _UNMEASURED or baseline - length > 3 * deviations[LENGTH]:
            return np.full(2, np.nan)
        ray, leaving = (
            complex(*([sine, math.sqrt(1 - sine**2)] @ site.axes)[:2])
            for sine, site in ((aoa, rx), (aod, tx))
        )
        # The rays must cross at more than three deviations of their angles, ahead of both sites.
        crossing = (ray / leaving).imag
        if abs(crossing) < 3 * math.hypot(*deviations[:LENGTH]) + math.radians(1):
            return np.full(2, np.nan)
        back, out = ((complex(*line[:2]) / other).imag / crossing for other in (leaving, ray))
        return rx.centre_m[:2] + np.array([ray.real, ray.imag]) * (
            back if min(back, out) > 0 else np.nan
        )

    def place(self, heard: Measurements) -> Placed:
        """Fit places by generalised least squares, in steps of at most half way to a site."""
        places = np.reshape([*map(self._first_guess, *heard)], (-1, 2))
        nowhere = np.isnan(places).any(axis=1) | ~heard.known[:, [AOA, LENGTH]].all(axis=1)
        places[nowhere] = (self.rx.centre_m + self.rx.axes.sum(axis=0))[:2]
        for _ in range(6):
            expected, slopes = self.predicted(places)
            # In each entry's own deviations, which keeps the matrices well conditioned.
            errors = ((heard.values - expected) / heard.deviations)[..., None]
            slopes /= heard.deviations[..., None]
            plan, rise, survey = (
                slopes[..., :HEIGHT],
                slopes[..., HEIGHT, None],
                slopes[..., SURVEY],
            )
            own = np.eye(4) + self.height_std_m**2 * rise @ flipped(rise)
            weights = np.linalg.inv(own + survey @ self.survey @ flipped(survey))
            normal = flipped(plan) @ weights @ plan
            normal[:, [0, 1], [0, 1]] *= 1 + 1e-13
            gains = np.linalg.solve(normal, flipped(plan) @ weights)
            steps = gains @ errors
            nearest_m = self.legs(places)[1].min(axis=1, keepdims=True)
            places += steps[..., 0] / np.maximum(2 * np.linalg.norm(steps, axis=1) / nearest_m, 1)
            misfits, gained = (
                (flipped(errors) @ weights @ errors).ravel(),
                (flipped(steps) @ normal @ steps).ravel(),
            )
            if ((gained < SETTLED * np.maximum(misfits, 1)) | nowhere).all():
                break
        places[nowhere] = np.nan
        spare = heard.known.sum(axis=1) - 2
        return Placed(places, gains @ own @ flipped(gains), gains @ survey, misfits, spare)
