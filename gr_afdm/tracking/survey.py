"""How far the sites' survey is off: both facings, and a delay that all paths share.

Two angles fix a place, and the path's length checks it. So each straight echo measures one sum of
the three errors, and echoes from different places tell them apart. The posterior is kept on a grid.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.compiled import kernel, reads
from gr_afdm.tracking.detections import LARGEST_MISFIT, Detection

# Each error is small, rough or gross, with these chances and deviations. A facing is found with a
# theodolite, with a compass, or by eye. A delay is calibrated, or that of filters, or of cables.
CHANCES = np.array([0.5, 0.4, 0.1])
FACING_RAD = np.radians([0.15, 2.5, 8])
SHARED_M = np.array([0.1, 1.2, 4])
# Free-running radios count from the direct path, which has that delay too. What is left is the pull
# of rays by way of the floor and the ceiling: on the direct path, and on the echoes.
BLENDED_M = np.array([0.1, 0.4, 0.8])
# Long cables, and their chance. They are told, and not corrected: far off they look like a turn.
CABLES_M, CABLES = (10, 100), 0.03
ALIKE = 0.1  # the chance that one compass has put both facings off by as much, which hardly shows
# A body's echoes err alike for about a step, and all echoes never count for more than so many.
# Fewer than four reports count for less than one.
ALIKE_S, MOST_ECHOES, FEWEST_REPORTS = 0.3, 12.0, 4
MEMORY = 1000  # reports. A site may be turned while it runs
GHOSTS = 0.2  # the chance that the strongest mover's echo has come by way of a wall
HOPELESS = 12  # more such echoes that fit no place than that do. The clutter notch gives fewer
GROSS = 1.5  # of the largest deviations


def _axis(deviations: Array, count: int) -> tuple[Array, Array]:
    """Return values that lie closer near zero, and the prior's mass at each."""
    steps = np.linspace(-3, 3, count)
    values = np.sinh(steps) * deviations[-1] / 4
    density = np.exp(-((values[:, None] / deviations) ** 2) / 2) @ (CHANCES / deviations)
    return values, density * np.cosh(steps) / (density @ np.cosh(steps))


def _exp(logs: Array) -> Array:
    """Return the exponential, but none so small that single precision is slow with its square."""
    return np.exp(np.maximum(logs, np.float32(-30)))


@kernel(reads("f4", 2), reads("f4", 1))
def moments(grid: Array, weights: Array) -> tuple[Array, Array]:
    """Return a mean of the first points of `grid` [3, n], and the second moments about that.

    The mean is under the weights' squares. They favour the mode, so that faint evidence does not
    move a good survey.
    """
    a = b = c = total = np.float32(0)
    for n in range(len(weights)):
        square = weights[n] * weights[n]
        a, b, c = a + square * grid[0, n], b + square * grid[1, n], c + square * grid[2, n]
        total += square
    a, b, c = a / total, b / total, c / total
    xx = xy = xz = yy = yz = zz = total = np.float32(0)
    for n in range(len(weights)):
        x, y, z, weight = grid[0, n] - a, grid[1, n] - b, grid[2, n] - c, weights[n]
        xx, xy, xz = xx + weight * x * x, xy + weight * x * y, xz + weight * x * z
        yy, yz, zz = yy + weight * y * y, yz + weight * y * z, zz + weight * z * z
        total += weight
    second = np.array(((xx, xy, xz), (xy, yy, yz), (xz, yz, zz)), np.float64)
    return np.array((a, b, c), np.float64), second / total


class Survey:
    """`errors` is the estimate of the three, and `covariance` what is still in doubt."""

    def __init__(self, shares_a_clock: bool) -> None:
        shared = _axis(SHARED_M, 21) if shares_a_clock else _axis(BLENDED_M, 7)
        (turns, masses), (lengths, length_masses) = _axis(FACING_RAD, 41), shared
        rough = np.exp(-((turns / FACING_RAD[1]) ** 2) / 2) * np.gradient(turns)
        both = (1 - ALIKE) * np.outer(masses, masses) + ALIKE * np.diag(rough / rough.sum())
        self._grid = np.reshape(np.meshgrid(turns, turns, lengths), (3, -1)).astype(np.float32)
        self._prior = np.log(np.outer(both, length_masses)).ravel().astype(np.float32)
        self._ordinary = len(self._prior)
        if shares_a_clock:
            cables = np.outer([0, 0, 1], np.geomspace(*CABLES_M, 100))
            self._grid = np.hstack([self._grid, cables], dtype=np.float32)
            self._prior = np.append(self._prior, np.full(100, np.log(CABLES / 100), np.float32))
        self._likelihood = np.zeros_like(self._prior)  # the mean of its logarithm, over the echoes
        self._reports, self._seconds, self._unfit = 0, 0.0, 0
        self._summarise(0)

    @property
    def is_gross(self) -> bool:
        """Whether an error seems so large that its true size may lie beyond the grid."""
        limits = GROSS * np.array([FACING_RAD[-1], FACING_RAD[-1], SHARED_M[-1]])
        return bool(self._has_cables or (np.abs(self.errors) > limits).any())

    @property
    def is_hopeless(self) -> bool:
        """Whether the strongest mover's echoes have long fitted no place."""
        return self._unfit >= HOPELESS

    def update(self, echo: Detection | None, seconds: float) -> None:
        """Take the strongest mover's echo, if there is one, so long after the last report."""
        if echo is None or echo.check is None:
            self._unfit = max(self._unfit - 1, 0)
            return
        fits = echo.misfit < LARGEST_MISFIT  # which NaN is not
        self._unfit = min(max(self._unfit + (-1 if fits else 1), 0), HOPELESS + 2)
        if not echo.is_placed:
            return
        excess, slopes, variance = echo.check
        left = np.float32(excess + slopes @ self.errors) - slopes.astype(np.float32) @ self._grid
        straight = _exp(left**2 * np.float32(-0.5 / variance))
        likelihood = np.log(straight + np.float32(GHOSTS * variance**0.5))
        self._reports, self._seconds = self._reports + 1, self._seconds + min(seconds, ALIKE_S)
        self._likelihood += (likelihood - self._likelihood) / min(self._reports, MEMORY)
        count = min(self._reports / FEWEST_REPORTS, 1 + self._seconds / ALIKE_S, MOST_ECHOES)
        self._summarise(count)

    def _summarise(self, count: float) -> None:
        logs = self._prior + np.float32(count) * self._likelihood
        logs, cables = logs[: self._ordinary], logs[self._ordinary :]
        weights = _exp(logs - (best := logs.max()))
        self._has_cables = np.logaddexp.reduce(cables) > best + np.log(weights.sum())
        self.errors, self.covariance = moments(self._grid, weights)
        self.covariance += np.diag((self.errors / 10) ** 2)  # the grid's own step
