"""Which echo belongs to which track.

After gating, people get one each by the global nearest neighbour (GNN), and vehicles any number.
"""

from functools import cache

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.bistatic import CURVATURE, LENGTH, RATE, measured, normalised, predicted
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile
from gr_afdm.tracking import extent
from gr_afdm.tracking.kalman import Gaussian, Innovation, update

GATE_MISSES = 1e-3  # of a track's own echoes, were their errors Gaussian
WALKING_MPS = 1.0  # the deviation of each component of a walker's velocity
RUNNING_MPS = 5.0  # what is faster is a vehicle. A path changes at up to twice the speed
FAR_M = 100.0  # a prior deviation that says nothing
_VAGUE_PRIOR = np.eye(2) / FAR_M**2


@cache
def gate(entries: int) -> float:
    """Return the χ² quantile that a measurement of so many entries must stay under."""
    return float(special.chdtri(entries, GATE_MISSES))


class Echo:
    """A target with a position, as the filter takes it."""

    def __init__(self, profile: Profile, target: Target) -> None:
        self.target, self.place = target, np.array([target.x_m, target.y_m, 0, 0])
        self.values, self.deviations = measured(profile, target)
        rate_mps, doubt_mps = abs(self.values[RATE]), self.deviations[RATE]
        is_fast = rate_mps > max(2 * RUNNING_MPS + doubt_mps, 3 * doubt_mps)
        self.of_vehicle = bool(target.glint or is_fast)
        if self.of_vehicle:  # its other glints bend the wavefront
            self.values[CURVATURE] = np.nan
        self.used = np.flatnonzero(np.isfinite(self.values))
        self._model = predicted(profile, self.place)
        # Its radar cross-section by the bistatic radar equation, but for a constant.
        back_m = 1 / self._model[0][CURVATURE]
        legs_m2 = back_m * (self._model[0][LENGTH] - back_m)
        self.size_db = (target.snr_db or 0) + 20 * np.log10(legs_m2)
        errors, jacobian = self.values - self._model[0], self._model[1]
        errors[RATE] = np.nan
        products = normalised(errors[None], self.deviations[None], jacobian, extent.PERSON)[0][0]
        # How far its angles, delay and range are from naming one place: χ², with `spare` degrees.
        # A ray by way of a wall is longer than its two angles say.
        self.misfit, self.spare = float(products[0, 0]), int(np.isfinite(errors).sum()) - 2
        self.covariance = np.linalg.inv(products[1:, 1:] + _VAGUE_PRIOR)

    def first_state(self, profile: Profile) -> Gaussian:
        """Return what this echo alone says. Its velocity across the path is a guess."""
        speed = max(WALKING_MPS, abs(np.nan_to_num(self.values[RATE])) / (1 + self.of_vehicle))
        guess = Gaussian(self.place, np.diag([FAR_M, FAR_M, speed, speed]) ** 2)
        size = extent.vehicle(profile, guess) if self.of_vehicle else extent.PERSON
        return update(guess, self.against(*self._model, size))

    def against(self, expected: Array, jacobian: Array, size: Array = extent.PERSON) -> Innovation:
        """Return the innovation, given what `predicted` says of a state, and the body's extent."""
        used = self.used
        slopes = jacobian[used]
        noise = np.diag(self.deviations[used] ** 2) + slopes @ size @ slopes.T
        return Innovation((self.values - expected)[used], slopes, noise)


Model = tuple[Array, Array, Array]  # the arguments of `Echo.against`
Taken = dict[int, dict[Echo, Innovation]]  # by each state that takes any


def _costs(echoes: list[Echo], states: list[Gaussian], models: list[Model]) -> Array:
    """Return the cost [state, echo] of each pair: under 0 inside the gate, and 0 outside."""
    values = np.array([echo.values for echo in echoes])
    deviations = np.array([echo.deviations for echo in echoes])
    gates, costs = np.array([gate(len(echo.used)) for echo in echoes]), []
    for state, (expected, jacobian, size) in zip(states, models, strict=True):
        products, logs = normalised(
            values - expected, deviations, jacobian, state.covariance + size
        )
        distances = products[:, 0, 0]
        # The negative log likelihood, less so much that any pair beats none.
        costs.append(np.where(distances < gates, distances + logs - 1e3, 0))
    return np.array(costs)


def _leave_to_a_neighbour(profile: Profile, state: Gaussian, own: dict[Echo, Innovation]) -> None:
    """Drop the least likely echoes until the rest fit one vehicle, or two abreast would be one."""
    while len(own) > 1:
        places, covariances = zip(*((echo.place[:2], echo.covariance) for echo in own), strict=True)
        if extent.fit_across(profile, state, np.array(places), np.array(covariances)):
            return
        del own[max(own, key=lambda echo: own[echo].distance(state))]


def associate(
    profile: Profile, states: list[Gaussian], echoes: list[Echo], vehicles: bool
) -> Taken:
    """Return the echoes of each state, with their innovations."""
    if not (states and echoes):
        return {}
    sizes = (extent.vehicle(profile, state) if vehicles else extent.PERSON for state in states)
    models = [(*predicted(profile, s.mean), size) for s, size in zip(states, sizes, strict=True)]
    costs, taken = _costs(echoes, states, models), Taken()
    pairs = (costs.argmin(axis=0), range(len(echoes))) if vehicles else linear_sum_assignment(costs)
    for row, column in zip(*pairs, strict=True):
        if costs[row, column] < 0:
            echo = echoes[column]
            taken.setdefault(int(row), {})[echo] = echo.against(*models[row])
    for row, own in taken.items():
        _leave_to_a_neighbour(profile, states[row], own)
    return taken
