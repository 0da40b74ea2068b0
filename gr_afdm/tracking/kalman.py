"""A bank of Kalman filters, each of a state (x, y, vx, vy) at nearly constant velocity."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.compiled import kernel, reads

DEGREES = 4  # of Student's t: an echo far off is more often a blend than a sudden move


@kernel(reads("f8", 1), reads("f8", 2), reads("f8", 3))
def merged(weights: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of a mixture of states."""
    mean, covariance = np.zeros(4), np.zeros((4, 4))
    for n in range(len(weights)):
        for i in range(4):
            mean[i] += weights[n] * means[n, i]
    for n in range(len(weights)):
        for i in range(4):
            for j in range(4):
                apart = (means[n, i] - mean[i]) * (means[n, j] - mean[j])
                covariance[i, j] += weights[n] * (covariances[n, i, j] + apart)
    return mean, covariance


@kernel(reads("f8", 2), reads("f8", 3), "f8", reads("f8", 2), reads("f8", 2), reads("f8", 1), "f8")
def predicted(
    means: Array,
    covariances: Array,
    seconds: float,
    densities: Array,
    along: Array,
    travels: Array,
    kept: float,
) -> tuple[Array, Array]:
    """Return states later on, under white acceleration of spectral `densities` [n, 2].

    Those lie ahead and to the side, and `along` is the heading's outer product. The share `kept` of
    the velocity remains. It moves the place only where `travels` is 1.
    """
    means, covariances = means.copy(), covariances.copy()
    for n in range(len(means)):
        mean, covariance, moving_s = means[n], covariances[n], seconds * travels[n]
        way, ahead, aside = moving_s * (1 + kept) / 2, densities[n, 0], densities[n, 1]
        for i in range(2):
            mean[i], mean[i + 2] = mean[i] + way * mean[i + 2], kept * mean[i + 2]
            for j in range(2):  # the blocks of places and of velocities
                pp, pv = covariance[i, j], covariance[i, j + 2]
                vp, vv = covariance[i + 2, j], covariance[i + 2, j + 2]
                noise = seconds * (ahead * along[i, j] + aside * ((i == j) - along[i, j]))
                covariance[i, j] = pp + way * (pv + vp + way * vv) + noise * moving_s**2 / 3
                covariance[i, j + 2] = kept * (pv + way * vv) + noise * moving_s / 2
                covariance[i + 2, j] = kept * (vp + way * vv) + noise * moving_s / 2
                covariance[i + 2, j + 2] = kept**2 * vv + noise
    return means, covariances


@kernel(reads("f8", 2), reads("f8", 3), reads("f8", 3), reads("i8", 1), reads("f8", 2), "f8")
def updated(
    means: Array, covariances: Array, spots: Array, which: Array, echo: Array, dim: float
) -> tuple[Array, Array, Array]:
    """Return the states in `which` given an echo from a body's spot, and how well the two agree.

    A row of `spots` [n, spot, 8] is a spot's offset x and y from the centre, that offset's
    covariance xx, xy and yy, the variance of its own path rate, its chance, and whether that is to
    be multiplied by `dim`. The outcomes of all spots are merged into one Gaussian.

    The rows of `echo` [3, 7] are x, y and the path's rate. Its columns are their values, their
    covariance, the path's gradient, and its Hessian. The last row ends in the χ² of the echo's own
    check, and that one's degrees. The agreement [2, n] is the likelihood, and the mean of
    exp(-χ² / 2).
    """

    def invert(s: Array, out: Array) -> float:
        for i in range(3):
            for j in range(3):
                a, b, c, d = (j + 1) % 3, (j + 2) % 3, (i + 1) % 3, (i + 2) % 3
                out[i, j] = s[a, c] * s[b, d] - s[a, d] * s[b, c]
        determinant = s[0, 0] * out[0, 0] + s[0, 1] * out[1, 0] + s[0, 2] * out[2, 0]
        for i, j in np.ndindex(3, 3):
            out[i, j] *= 1 / determinant
        return determinant

    means, covariances, agreement = means[which], covariances[which], np.zeros((2, len(which)))
    cross, gain, moments = np.empty((4, 3)), np.empty((4, 3)), np.empty((4, 5))
    own, noise, total, inverse = (
        np.empty((3, 3)),
        np.empty((3, 3)),
        np.empty((3, 3)),
        np.empty((3, 3)),
    )
    error, step, gx, gy = np.empty(3), np.empty(4), echo[0, 4], echo[1, 4]
    for n in range(len(means)):
        mean, covariance = means[n], covariances[n]
        for i in range(4):
            cross[i, 0], cross[i, 1] = covariance[i, 0], covariance[i, 1]
            cross[i, 2] = covariance[i, 2] * gx + covariance[i, 3] * gy
        for j in range(3):
            own[0, j], own[1, j] = cross[0, j], cross[1, j]
            own[2, j] = cross[2, j] * gx + cross[3, j] * gy
        # The gradient was taken at the echo's place, so an error of that place is one of the rate.
        bx, by = (
            echo[0, 5] * mean[2] + echo[0, 6] * mean[3],
            echo[1, 5] * mean[2] + echo[1, 6] * mean[3],
        )
        rx, ry = echo[0, 1] * bx + echo[0, 2] * by, echo[1, 1] * bx + echo[1, 2] * by
        noise[0, 2] = noise[2, 0] = -rx
        noise[1, 2] = noise[2, 1] = -ry
        moments[:] = 0
        for at in range(spots.shape[1]):
            spot = spots[which[n], at]
            share = spot[6] * (dim if spot[7] else 1.0)
            if not share:
                continue
            x, y, xx, xy, yy, wobble = spot[0], spot[1], spot[2], spot[3], spot[4], spot[5]
            noise[0, 0], noise[1, 1] = echo[0, 1] + xx, echo[1, 2] + yy
            noise[0, 1] = noise[1, 0] = echo[0, 2] + xy
            noise[2, 2] = echo[2, 3] + wobble + bx * rx + by * ry
            error[0], error[1] = echo[0, 0] - mean[0] - x, echo[1, 0] - mean[1] - y
            error[2], squares = echo[2, 0] - gx * mean[2] - gy * mean[3], 0.0
            for i, j in np.ndindex(3, 3):
                total[i, j] = own[i, j] + noise[i, j]
            weight = share / np.sqrt(invert(total, inverse))
            for i, j in np.ndindex(3, 3):
                squares += error[i] * inverse[i, j] * error[j]
            weight /= np.sqrt(1 + squares / DEGREES) ** (DEGREES + 3)
            agreement[0, n] += weight
            agreement[1, n] += share * np.exp(-squares / 2)
            excess = max((squares + echo[2, 4]) / (3 + echo[2, 5]), 1)
            for i, j in np.ndindex(3, 3):  # an outlier's noise is raised until it is none
                total[i, j] = own[i, j] + noise[i, j] * excess
            invert(total, inverse)
            for i in range(4):
                for j in range(3):
                    gain[i, j] = cross[i, 0] * inverse[0, j] + cross[i, 1] * inverse[1, j]
                    gain[i, j] += cross[i, 2] * inverse[2, j]
                step[i] = gain[i, 0] * error[0] + gain[i, 1] * error[1] + gain[i, 2] * error[2]
            for i in range(4):
                moments[i, 4] += weight * step[i]
                for j in range(4):
                    known = gain[i, 0] * cross[j, 0] + gain[i, 1] * cross[j, 1]
                    moments[i, j] += weight * (step[i] * step[j] - known - gain[i, 2] * cross[j, 2])
        moments /= agreement[0, n] + 1e-300
        for i in range(4):
            mean[i] += moments[i, 4]
            for j in range(4):
                change = (moments[i, j] + moments[j, i]) / 2 - moments[i, 4] * moments[j, 4]
                covariance[i, j] += change
    return means, covariances, agreement
