"""The compiled geometry of two sites: from a place to its measurement, and back.

`poses` [2, 3, 3] are the receiver's and the transmitter's centre, and their two axes. `shared_m` is
by how much every path seems too long.
"""

import math

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.compiled import helper, kernel, reads

# A measurement's entries: the sines of both angles, the path's length, and 1 / wavefront range.
AOA, AOD, LENGTH, CURVATURE = range(4)
# What it depends on, after x and y: the target's height, and the survey's three errors. Those are
# the receiver's and the transmitter's facing, in radians, and a length that all paths share.
HEIGHT, SURVEY = 2, slice(3, 6)
UNMEASURED = 1e9  # the deviation of an entry that a target lacks
SETTLED = 0.1  # of χ², what the last step gains. The next would gain far less
MOST_STEPS = 6  # a limit of cost


@helper
@kernel(reads("f8", 2, contiguous=False), "f8", reads("f8", 3), "f8")
def measured_at(
    places_m: Array, height_m: float, poses: Array, shared_m: float
) -> tuple[Array, Array]:
    """Return the measurements of places [n, 2], and their Jacobians [n, 4, 6]."""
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


@kernel(reads("f8", 2, contiguous=False), "f8", reads("f8", 3))
def legs_to(places_m: Array, height_m: float, poses: Array) -> tuple[Array, Array, Array]:
    """Return unit vectors [n, 2, 3] and distances [n, 2] from the sites, and the Hessian."""
    count = len(places_m)
    units, distances, bends = np.empty((count, 2, 3)), np.empty((count, 2)), np.zeros((count, 2, 2))
    for n, site in np.ndindex(count, 2):
        unit, centre = units[n, site], poses[site, 0]
        x, y, z = places_m[n, 0] - centre[0], places_m[n, 1] - centre[1], height_m - centre[2]
        distances[n, site] = distance = np.maximum(np.sqrt(x * x + y * y + z * z), 1e-3)
        unit[0], unit[1], unit[2] = x / distance, y / distance, z / distance
        for i, j in np.ndindex(2, 2):
            bends[n, i, j] += ((i == j) - unit[i] * unit[j]) / distance
    return units, distances, bends


@helper
def first_guess(
    values: Array, deviations: Array, height_m: float, poses: Array, shared_m: float
) -> complex:
    """Return x + jy where the AoA's cone meets the path's ellipsoid, or else the AoD's ray.

    It is NaN for a target that may lie on the line between the sites.
    """

    def on_ground(site: int) -> tuple[complex, complex, complex]:
        x, y = poses[site, :, 0], poses[site, :, 1]
        return complex(x[0], y[0]), complex(x[1], y[1]), complex(x[2], y[2])

    if deviations[AOA] >= UNMEASURED or deviations[LENGTH] >= UNMEASURED:
        return complex(np.nan)
    (rx, rx_along, rx_ahead), (tx, tx_along, tx_ahead) = on_ground(AOA), on_ground(AOD)
    aoa, aod, length = values[AOA], values[AOD], values[LENGTH] - shared_m
    line, rx_m, tx_m = tx - rx, poses[AOA, 0, HEIGHT], poses[AOD, 0, HEIGHT]
    baseline, rise, slope = math.hypot(abs(line), tx_m - rx_m), height_m - rx_m, 0.0
    # An excess under 2σ, or under the thousandth to which sites are surveyed, may be none.
    if length - baseline > max(2 * deviations[LENGTH], 1e-3 * baseline):
        for _ in range(3 if rise else 1):
            level = math.sqrt(max(1 - aoa**2 - slope**2, (1 - aoa**2) / 100))
            ray = aoa * rx_along + level * rx_ahead
            toward_tx = min((ray * line.conjugate()).real + slope * (tx_m - rx_m), baseline)
            distance = (length**2 - baseline**2) / (2 * (length - toward_tx))
            slope = min(max(rise / distance, -1), 1)
        return complex(rx + distance * ray)
    if deviations[AOD] >= UNMEASURED or baseline - length > 3 * deviations[LENGTH]:
        return complex(np.nan)
    ray = aoa * rx_along + math.sqrt(1 - aoa**2) * rx_ahead
    leaving = aod * tx_along + math.sqrt(1 - aod**2) * tx_ahead
    # The rays must cross at more than three deviations of their angles, ahead of both sites.
    crossing = (ray / leaving).imag
    if abs(crossing) < 3 * math.hypot(deviations[AOA], deviations[AOD]) + math.radians(1):
        return complex(np.nan)
    back, out = (line / leaving).imag / crossing, (line / ray).imag / crossing
    return complex(rx + back * ray) if min(back, out) > 0 else complex(np.nan)


@helper
def _least_squares(
    slopes: Array, errors: Array, doubts: Array, gains: Array
) -> tuple[float, float, float, float]:
    """Fill the `gains` [2, 4] from errors to x and y. Return both steps, χ², and what they gain.

    The errors' covariance is I + slopes @ doubts @ slopesᵀ.
    """
    table = np.empty((4, 7))  # the covariance, beside the slopes by x and y and the errors
    for i in range(4):
        table[i, 4], table[i, 5], table[i, 6] = slopes[i, 0], slopes[i, 1], errors[i]
        for j in range(4):
            table[i, j] = i == j
            for a in range(HEIGHT, 6):
                for b in range(HEIGHT, 6):
                    table[i, j] += slopes[i, a] * doubts[a, b] * slopes[j, b]
    for pivot in range(4):  # Gauss-Jordan elimination, which weights those three
        for i in range(4):
            factor = table[i, pivot] / table[pivot, pivot] * (i != pivot)
            for j in range(pivot, 7):
                table[i, j] -= factor * table[pivot, j]
    xx = xy = yy = misfit = x = y = 0.0
    for i in range(4):
        for j in range(4, 7):
            table[i, j] /= table[i, i]
        xx, yy = xx + slopes[i, 0] * table[i, 4], yy + slopes[i, 1] * table[i, 5]
        xy, misfit = xy + slopes[i, 0] * table[i, 5], misfit + errors[i] * table[i, 6]
    xx, yy = xx * (1 + 1e-13), yy * (1 + 1e-13)
    for i in range(4):
        gains[0, i] = (yy * table[i, 4] - xy * table[i, 5]) / (xx * yy - xy**2)
        gains[1, i] = (xx * table[i, 5] - xy * table[i, 4]) / (xx * yy - xy**2)
        x, y = x + gains[0, i] * errors[i], y + gains[1, i] * errors[i]
    return x, y, misfit, xx * x**2 + 2 * xy * x * y + yy * y**2


@kernel(*[reads("f8", 2, contiguous=False)] * 2, "f8", reads("f8", 3), "f8", reads("f8", 2))
def fitted_places(
    values: Array, deviations: Array, height_m: float, poses: Array, shared_m: float, doubts: Array
) -> tuple[Array, Array, Array, Array]:
    """Fit places by generalised least squares, in steps of at most half way to a site.

    `doubts` [6, 6] is the covariance of the height and the survey. Return the places, their
    covariances without the survey's part, how they move [n, 2, 6] with all six, and χ².
    """
    count = len(values)
    places, covariances = np.empty((count, 2)), np.zeros((count, 2, 2))
    moves, misfits = np.zeros((count, 2, 6)), np.empty(count)
    gains, errors = np.empty((2, 4)), np.empty(4)
    for n in range(count):
        place, guess = places[n], first_guess(values[n], deviations[n], height_m, poses, shared_m)
        is_nowhere = np.isnan(guess.real)
        if is_nowhere:  # its misfit is that of a place before the receiver
            guess = complex(poses[AOA, :, 0].sum(), poses[AOA, :, 1].sum())
        place[0], place[1] = guess.real, guess.imag
        for _ in range(MOST_STEPS):
            measured, jacobians = measured_at(places[n : n + 1], height_m, poses, shared_m)
            expected, slopes = measured[0], jacobians[0]
            for i in range(4):  # in each entry's own deviations, which conditions the matrices
                errors[i] = (values[n, i] - expected[i]) / deviations[n, i]
                for k in range(6):
                    slopes[i, k] /= deviations[n, i]
            x, y, misfits[n], gained = _least_squares(slopes, errors, doubts, gains)
            rx_m = 1 / expected[CURVATURE]
            nearest_m = min(rx_m, expected[LENGTH] - shared_m - rx_m)
            shortened = max(2 * math.hypot(x, y) / nearest_m, 1)
            place[0], place[1] = place[0] + x / shortened, place[1] + y / shortened
            if gained < SETTLED * max(misfits[n], 1):
                break
        if is_nowhere:
            place[0] = place[1] = np.nan
        for i, k, entry in np.ndindex(2, 6, 4):
            moves[n, i, k] += gains[i, entry] * slopes[entry, k]
        for i, j in np.ndindex(2, 2):
            by_height = moves[n, i, HEIGHT] * moves[n, j, HEIGHT]
            covariances[n, i, j] = doubts[HEIGHT, HEIGHT] * by_height
            for entry in range(4):
                covariances[n, i, j] += gains[i, entry] * gains[j, entry]
    return places, covariances, moves, misfits
