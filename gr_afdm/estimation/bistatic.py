"""What two placed sites measure of a point, and the point that best explains a measurement."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, flipped
from gr_afdm.dsp.geometry import LIGHT_MPS, Pose
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile
from gr_afdm.system.compiled import kernel, reads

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
        stated[:, ::LENGTH] = np.fmax(stated[:, ::LENGTH], 0)  # exact, if not stated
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


@kernel(reads("f8", 2, contiguous=False), "f8", reads("f8", 3), "f8")
def measured_at(
    places_m: Array, height_m: float, poses: Array, shared_m: float
) -> tuple[Array, Array]:
    """Do `Sites.predicted`. `poses` [2, 3, 3] are the rx's and the tx's centre, and their axes."""
    values, slopes = np.zeros((len(places_m), 4)), np.zeros((len(places_m), 4, 6))
    for n in range(len(places_m)):
        values[n, LENGTH], slopes[n, LENGTH, 5] = shared_m, 1
        for site in (AOD, AOA):
            centre, along, ahead = poses[site, 0], poses[site, 1], poses[site, 2]
            x, y, z = places_m[n, 0] - centre[0], places_m[n, 1] - centre[1], height_m - centre[2]
            distance = np.maximum(np.sqrt(x * x + y * y + z * z), 1e-3)
            unit = x / distance, y / distance, z / distance
            values[n, site] = sine = unit[0] * along[0] + unit[1] * along[1]
            values[n, LENGTH] += distance
            values[n, CURVATURE] = 1 / distance  # the receiver's, which comes last
            slopes[n, site, 3 + site] = -unit[0] * ahead[0] - unit[1] * ahead[1]
            for k in range(3):
                slopes[n, site, k] = (along[k] - sine * unit[k]) / distance
                slopes[n, LENGTH, k] += unit[k]
                slopes[n, CURVATURE, k] = -unit[k] / distance**2
    return values, slopes


@kernel(reads("f8", 3), reads("f8", 2), reads("f8", 2))
def least_squares_steps(
    slopes: Array, errors: Array, doubts: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the gains [n, 2, 4] from `errors` to x and y, their steps, χ², and what a step gains.

    The errors' covariance is I + slopes @ doubts @ slopesᵀ.
    """
    count, table = len(errors), np.empty((4, 7))
    gains, steps = np.empty((count, 2, 4)), np.zeros((count, 2))
    misfits, gained = np.zeros(count), np.zeros(count)
    for n in range(count):
        for i in range(4):  # the covariance, beside the slopes by x and y and the errors
            table[i, 4], table[i, 5], table[i, 6] = slopes[n, i, 0], slopes[n, i, 1], errors[n, i]
            for j in range(4):
                table[i, j] = i == j
                for a in range(6):
                    for b in range(6):
                        table[i, j] += slopes[n, i, a] * doubts[a, b] * slopes[n, j, b]
        for pivot in range(4):  # Gauss-Jordan elimination, which weights those three
            for i in range(4):
                factor = table[i, pivot] / table[pivot, pivot] * (i != pivot)
                for j in range(pivot, 7):
                    table[i, j] -= factor * table[pivot, j]
        xx = xy = yy = 0.0
        for i in range(4):
            for j in range(4, 7):
                table[i, j] /= table[i, i]
            xx, yy = xx + slopes[n, i, 0] * table[i, 4], yy + slopes[n, i, 1] * table[i, 5]
            xy += slopes[n, i, 0] * table[i, 5]
            misfits[n] += errors[n, i] * table[i, 6]
        xx, yy = xx * (1 + 1e-13), yy * (1 + 1e-13)
        for i in range(4):
            gains[n, 0, i] = (yy * table[i, 4] - xy * table[i, 5]) / (xx * yy - xy**2)
            gains[n, 1, i] = (xx * table[i, 5] - xy * table[i, 4]) / (xx * yy - xy**2)
            for k in range(2):
                steps[n, k] += gains[n, k, i] * errors[n, i]
        gained[n] = (
            xx * steps[n, 0] ** 2 + 2 * xy * steps[n, 0] * steps[n, 1] + yy * steps[n, 1] ** 2
        )
    return gains, steps, misfits, gained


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

    def faces(self, places_m: Array) -> Array:
        """Return which places lie in front of the transmitter, as all do of the receiver."""
        return np.asarray((places_m - self.tx.centre_m[:2]) @ self.tx.axes[1, :2] > 0)

    def gradients(self, places_m: Array) -> tuple[Array, Array]:
        """Return the gradient of the path's length over the ground, and its Hessian.

        The gradient times a velocity is the path's rate.
        """
        units, distances = self.legs(places_m)
        bends = np.eye(2) - units[..., :2, None] * units[..., None, :2]
        return units[..., :2].sum(axis=1), (bends / distances[..., None, None]).sum(axis=1)

    def predicted(self, places_m: Array) -> tuple[Array, Array]:
        """Return the measurements of places [n, 2], and their Jacobians [n, 4, 6]."""
        return measured_at(np.asarray(places_m, float), self.height_m, self._poses, self.shared_m)

    @cached_property
    def _poses(self) -> Array:
        return np.array([[site.centre_m, *site.axes] for site in (self.rx, self.tx)], float)

    def _first_guess(self, values: list[float], deviations: list[float]) -> complex:
        """Return x + jy where the AoA's cone meets the path's ellipsoid, or else the AoD's ray.

        A target that may lie on the line between the sites has no such point.
        """
        (rx, rx_along, rx_ahead), (tx, tx_along, tx_ahead) = self._on_the_ground
        (aoa, aod, length, _), (rx_m, tx_m) = values, self._poses[:, 0, 2].tolist()
        line, length = tx - rx, length - self.shared_m
        baseline, rise, slope = math.hypot(abs(line), tx_m - rx_m), self.height_m - rx_m, 0.0
        # An excess under 2σ, or under the thousandth to which sites are surveyed, may be none.
        if length - baseline > max(2 * deviations[LENGTH], 1e-3 * baseline):
            for _ in range(1 + 2 * bool(rise)):
                level = math.sqrt(max(1 - aoa**2 - slope**2, (1 - aoa**2) / 100))
                ray = aoa * rx_along + level * rx_ahead
                toward_tx = min((ray * line.conjugate()).real + slope * (tx_m - rx_m), baseline)
                distance = (length**2 - baseline**2) / (2 * (length - toward_tx))
                slope = min(max(rise / distance, -1), 1)
            return rx + distance * ray
        if deviations[AOD] == _UNMEASURED or baseline - length > 3 * deviations[LENGTH]:
            return cmath.nan
        ray = aoa * rx_along + math.sqrt(1 - aoa**2) * rx_ahead
        leaving = aod * tx_along + math.sqrt(1 - aod**2) * tx_ahead
        # The rays must cross at more than three deviations of their angles, ahead of both sites.
        crossing = (ray / leaving).imag
        if abs(crossing) < 3 * math.hypot(*deviations[:LENGTH]) + math.radians(1):
            return cmath.nan
        back, out = ((line / other).imag / crossing for other in (leaving, ray))
        return rx + back * ray if min(back, out) > 0 else cmath.nan

    @cached_property
    def _on_the_ground(self) -> list[list[complex]]:
        return list((self._poses[..., 0] + 1j * self._poses[..., 1]).tolist())

    def place(self, heard: Measurements) -> Placed:
        """Fit places by generalised least squares, in steps of at most half way to a site."""
        guesses = map(self._first_guess, heard.values.tolist(), heard.deviations.tolist())
        places, known = np.fromiter(guesses, complex).view(float).reshape(-1, 2), heard.known
        nowhere = np.isnan(places[:, 0]) | ~(known[:, AOA] & known[:, LENGTH])
        places[nowhere] = self._poses[0, :, :2].sum(axis=0)
        doubts = np.zeros((6, 6))  # the covariance of the height and the survey
        doubts[HEIGHT, HEIGHT], doubts[SURVEY, SURVEY] = self.height_std_m**2, self.survey
        for _ in range(6):
            expected, slopes = self.predicted(places)
            # In each entry's own deviations, which keeps the matrices well conditioned.
            errors = (heard.values - expected) / heard.deviations
            slopes /= heard.deviations[..., None]
            gains, steps, misfits, gained = least_squares_steps(slopes, errors, doubts)
            rx_m = 1 / expected[:, CURVATURE]
            nearest_m = np.minimum(rx_m, expected[:, LENGTH] - self.shared_m - rx_m)
            places += steps / np.maximum(2 * np.hypot(*steps.T) / nearest_m, 1)[:, None]
            if ((gained < SETTLED * np.maximum(misfits, 1)) | nowhere).all():
                break
        places[nowhere] = np.nan
        moves = gains @ slopes
        by_height = self.height_std_m * moves[..., HEIGHT, None]
        covariances = gains @ flipped(gains) + by_height * flipped(by_height)
        return Placed(places, covariances, moves[..., SURVEY], misfits, known.sum(axis=1) - 2)
