"""Which echo belongs to which track: gating, then the global nearest neighbour (GNN)."""

from functools import cache

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.bistatic import RATE, measured, predicted
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile
from gr_afdm.tracking.kalman import Gaussian, Innovation, update

GATE_MISSES = 1e-3  # of a track's own echoes, were their errors Gaussian
# However exact an echo is, it comes from somewhere on a body: a torso is 0.35 m wide, which is a
# deviation of 0.1 m, and its speed swings by about 0.1 m/s with each step.
EXTENT_M, SWAY_MPS = 0.1, 0.1
WALKING_MPS = 1.0  # the deviation of each component of a walker's velocity
FAR_M = 100.0  # a prior deviation that says nothing


@cache
def gate(entries: int) -> float:
    """Return the χ² quantile that a measurement of so many entries must stay under."""
    return float(special.chdtri(entries, GATE_MISSES))


class Echo:
    """A target with a position, as the filter takes it."""

    def __init__(self, profile: Profile, target: Target) -> None:
        self.target, self.place = target, np.array([target.x_m, target.y_m, 0, 0])
        self.values, self.deviations = measured(profile, target)
        self.used = np.flatnonzero(np.isfinite(self.values))
        self._model = predicted(profile, self.place)
        own = self.against(*self._model)
        geometry = self.used != RATE
        error, jacobian = own.error[geometry], own.jacobian[geometry, :2]
        weights = np.linalg.inv(own.noise[np.ix_(geometry, geometry)])
        # How far its angles, delay and range are from naming one place: χ², with `spare` degrees.
        # A ray by way of a wall is longer than its two angles say.
        self.misfit, self.spare = float(error @ weights @ error), len(error) - 2
        self.covariance = np.linalg.inv(jacobian.T @ weights @ jacobian + np.eye(2) / FAR_M**2)

    def first_state(self) -> Gaussian:
        """Return what this echo alone says. Its velocity across the path is a guess."""
        speed = max(WALKING_MPS, abs(np.nan_to_num(self.values[RATE])))
        guess = Gaussian(self.place, np.diag([FAR_M, FAR_M, speed, speed]) ** 2)
        return update(guess, self.against(*self._model))

    def against(self, expected: Array, jacobian: Array) -> Innovation:
        """Return the innovation, given what `predicted` says of a state."""
        used, size = self.used, np.array([EXTENT_M, EXTENT_M, SWAY_MPS, SWAY_MPS])
        on_body = jacobian[used] * size
        noise = np.diag(self.deviations[used] ** 2) + on_body @ on_body.T
        return Innovation((self.values - expected)[used], jacobian[used], noise)


def associate(
    profile: Profile, states: list[Gaussian], echoes: list[Echo]
) -> dict[int, tuple[int, Innovation]]:
    """Return, for each state that has one, its echo's index and innovation."""
    innovations, costs = {}, np.zeros((len(states), len(echoes)))
    for row, state in enumerate(states):
        model = predicted(profile, state.mean)
        for column, echo in enumerate(echoes):
            innovation = echo.against(*model)
            covariance, entries = innovation.covariance(state), len(innovation.error)
            if (innovation.error**2 > gate(entries) * np.diag(covariance)).any():
                continue  # one entry alone is outside the gate
            if (distance := innovation.distance(state)) < gate(entries):
                innovations[row, column] = innovation
                # The negative log likelihood, less so much that any pair beats none.
                costs[row, column] = distance + np.linalg.slogdet(covariance)[1] - 1e3
    pairs = zip(*linear_sum_assignment(costs), strict=True)
    return {int(r): (int(c), innovations[r, c]) for r, c in pairs if (r, c) in innovations}
