"""A report's targets as the filter takes them: a place and a path's rate, with their covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.antennas import AntennaArray
from gr_afdm.estimation.bistatic import Measurements, Sites
from gr_afdm.estimation.placing import HEIGHT
from gr_afdm.report import Target
from gr_afdm.system.compiled import kernel, reads

LARGEST_MISFIT = 3.5**2  # χ², which 99.95% of straight echoes stay under
FOLD_SIGMAS = 3  # within which an angle may have come round from its array's other end
# By how much a wall moves an echo's two sines and its path's length: a few metres, from a few
# times as far.
BY_A_WALL = np.array([0.2, 0.2, 4.0])
# What a body's own parts and their echoes off the floor add to those, whatever their deviations.
BY_A_BODY = np.array([0.003, 0.003, 0.2])
# A ghost that only the longer array resolves still pulls the shorter one's angle, and leaves it
# little residual. That is up to so many beams, or deviations. Empirical: benchmarks/streets.py.
BLEND_BEAMS, BLEND_DEVIATIONS = 0.05, 2.5
# A vehicle's glints lie within a lorry's width, have rates within this share of each other, and
# are faster than a walker's path changes.
CLUSTER_M, ALIKE, DRIVING_MPS = 2.5, 0.15, 4.5


class Check(NamedTuple):
    """An echo's path against the one that its angles give, in units of what a wall would do."""

    excess: float
    slopes: Array  # by the survey's errors
    variance: float


@dataclass(eq=False)
class Detection:
    """One echo, and its measurement model: the path's rate is `gradient` times a velocity."""

    target: Target
    sines: Array  # of the AoA and the AoD
    sine_deviations: Array
    place_m: Array  # NaN where its angles and its path name none
    covariance: Array
    by_survey: Array  # how the place moves with the survey's errors
    gradient: Array
    hessian: Array  # of the path's length, which is how `gradient` changes with the place
    rate_mps: float
    rate_variance: float
    snr_db: float
    size_db: float  # its cross-section by the radar equation, but for a constant
    cluster_db: float  # the same, with those of a vehicle's other glints around it
    misfit: float  # the χ² of its check
    check: Check | None  # None with one transmit antenna

    @cached_property
    def table(self) -> Array:
        """It as `kalman.updated` takes it."""
        table = np.zeros((3, 7))
        table[:2, 0], table[:2, 1:3] = self.place_m, self.covariance
        table[:2, 4], table[:2, 5:] = self.gradient, self.hessian
        table[2, 0], table[2, 3] = self.rate_mps, self.rate_variance
        table[2, 4:6] = (self.misfit, 1) if self.check else 0
        return table

    @property
    def is_placed(self) -> bool:
        return math.isfinite(self.place_m[0])


@kernel(reads("f8", 2, False), reads("f8", 2, False), reads("f8", 3), reads("f8", 2))
def path_checks(
    errors: Array, deviations: Array, slopes: Array, doubts: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the three parts of each echo's `Check`, and its χ² with the survey's doubt.

    `errors` are the measurements less those of their places, whose Jacobians are `slopes`.
    """
    count, sums = len(errors), np.empty(3)  # weights whose sum no move on the ground changes
    excesses, variances, misfits = np.zeros(count), np.zeros(count), np.zeros(count)
    moves = np.zeros((count, 6))
    for n in range(count):
        by_wall = doubt = 0.0
        for i in range(3):
            a, b = slopes[n, (i + 1) % 3], slopes[n, (i + 2) % 3]
            sums[i] = a[0] * b[1] - b[0] * a[1]
            by_wall += (sums[i] * BY_A_WALL[i]) ** 2
        for i in range(3):
            weight = sums[i] / (np.sqrt(by_wall) + 1e-30)
            excesses[n] += weight * errors[n, i]
            variances[n] += weight**2 * (deviations[n, i] ** 2 + BY_A_BODY[i] ** 2)
            for k in range(6):
                moves[n, k] += weight * slopes[n, i, k]
        variances[n] += moves[n, HEIGHT] ** 2 * doubts[HEIGHT, HEIGHT]
        for i, j in np.ndindex(3, 3):
            doubt += moves[n, 3 + i] * doubts[3 + i, 3 + j] * moves[n, 3 + j]
        misfits[n] = excesses[n] ** 2 / (variances[n] + doubt)
    return excesses, moves[:, 3:], variances, misfits


def _unfolded(sites: Sites, heard: Measurements, periods: Array) -> Measurements:
    """Return each measurement with the aliases of its sines that best name a place in front.

    A sine repeats with its array's period, so near either end its error may fold it to the other.
    """
    sines, deviations = heard.values[:, :2], heard.deviations[:, :2]
    may_fold = heard.known[:, :2] & (np.abs(sines) + FOLD_SIGMAS * deviations > periods / 2)
    if not may_fold.any():
        return heard
    shifts = np.where(may_fold, np.copysign(periods, sines), 0)
    aliases = sines - np.array([[0, 0], [1, 0], [0, 1], [1, 1]])[:, None] * shifts
    values = np.tile(heard.values, (4, 1, 1))
    values[..., :2] = aliases.clip(-1, 1)
    placed = sites.place(Measurements(values.reshape(-1, 4), np.tile(heard.deviations, (4, 1))))
    costs = placed.misfits + LARGEST_MISFIT * ~sites.faces(placed.places_m)
    costs = costs.reshape(4, -1) + (((aliases - values[..., :2]) / deviations) ** 2).sum(axis=2)
    return heard._replace(values=values[costs.argmin(axis=0), range(len(sines))])


def _clusters(places_m: Array, rates: Array, deviations: Array, sizes: Array, fit: Array) -> Array:
    """Return each echo's size with those of a vehicle's other glints, if they `fit` a place."""
    if not (drives := np.abs(rates) + deviations > DRIVING_MPS).any():
        return sizes
    near = np.linalg.norm(places_m[:, None] - places_m, axis=2) < CLUSTER_M
    doubts = 3 * np.hypot(deviations[:, None], deviations)
    near &= np.abs(rates[:, None] - rates) < ALIKE * np.abs(rates) + doubts
    return np.asarray(np.maximum((near & drives) @ np.where(fit, sizes, 0), sizes))


def detections(
    sites: Sites, wavelength_m: float, arrays: Sequence[AntennaArray], targets: Sequence[Target]
) -> list[Detection]:
    """Return each target's detection. Its wavefront's range is left out, as glints bend that."""
    if not targets:
        return []
    heard = Measurements.of(targets).without_range()
    angles, beams = heard.deviations[:, :2], np.array([array.beamwidth for array in arrays])
    blends = np.minimum(BLEND_BEAMS * (beams - beams.min()), BLEND_DEVIATIONS * angles)
    angles[:] = np.where(heard.known[:, :2], np.maximum(angles, blends), angles)
    heard = _unfolded(sites, heard, np.array([array.period for array in arrays]))
    places_m, covariances, by_survey, _, spare = sites.place(heard)
    expected, slopes = sites.predicted(places_m)
    *checks, misfits = path_checks(heard.values - expected, heard.deviations, slopes, sites.doubts)
    gradients, hessians = sites.gradients(places_m)

    keys = [(t.snr_db or 0, -t.doppler_hz, t.doppler_std_hz or 0) for t in targets]
    values = np.array(keys) * [1, wavelength_m, wavelength_m]
    snrs_db, rates, deviations = np.where(np.isfinite(values), values, 0).T
    units, distances_m = sites.legs(places_m)
    variances = deviations**2
    if sites.height_std_m:
        # Under a pole, a glint's height changes its rate, and as much again by moving its place.
        by_height = 2 * rates * (units[..., 2] / distances_m).mean(axis=1)
        variances += np.fmax((by_height * sites.height_std_m) ** 2, 0)
    sizes = 10 ** (snrs_db / 10) * (distances_m[:, 0] * distances_m[:, 1]) ** 2
    clusters = _clusters(places_m, rates, deviations, sizes, misfits < LARGEST_MISFIT)
    sizes_db, clusters_db = (10 * np.log10([sizes, clusters])).tolist()
    return [
        Detection(
            target=target,
            sines=heard.values[n, :2],
            sine_deviations=angles[n],
            place_m=places_m[n],
            covariance=covariances[n],
            by_survey=by_survey[n],
            gradient=gradients[n],
            hessian=hessians[n],
            rate_mps=float(rates[n]),
            rate_variance=float(variances[n]),
            snr_db=float(snrs_db[n]),
            size_db=sizes_db[n],
            cluster_db=clusters_db[n],
            misfit=float(misfits[n]),
            check=Check(*(part[n] for part in checks)) if spare[n] else None,
        )
        for n, target in enumerate(targets)
    ]
