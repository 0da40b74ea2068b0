"""Which echo belongs to which body.

Each body gets one by the global nearest neighbour (GNN). That fixes a vehicle's speed, and it then
takes the other echoes that fit it as one rigid body.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from gr_afdm.dsp.arrays import Array
from gr_afdm.tracking.body import Body
from gr_afdm.tracking.detections import Detection

GATE = np.exp(-16.3 / 2)  # of exp(-χ² / 2): with three degrees, one in a thousand lies outside
# An echo that fits a body by less may be another's, even if a vehicle takes it.
FIRM = 0.005


def _agreements(bodies: Sequence[Body], echoes: Sequence[Detection]) -> tuple[Array, Array]:
    """Return the likelihood of each pair [body, echo], 0 outside the gate, and its closeness."""
    pairs = [body.agreement(echo) for body in bodies for echo in echoes]
    likelihoods, closeness = np.reshape(pairs, (len(bodies), len(echoes), 2)).transpose(2, 0, 1)
    return likelihoods * (closeness > GATE), closeness


def associate(
    bodies: Sequence[Body], echoes: Sequence[Detection]
) -> tuple[list[list[Detection]], list[Detection]]:
    """Update bodies. Return each one's echoes, and those that may be another body's."""
    own: list[list[Detection]] = [[] for _ in bodies]
    if not (bodies and echoes):
        return own, list(echoes)
    likelihoods, closeness = _agreements(bodies, echoes)
    costs = np.where(likelihoods > 0, -np.log(likelihoods + 1e-300) - 1e3, 0)  # any pair beats none
    are_vehicles = np.array([body.is_vehicle for body in bodies])
    is_free = np.ones(len(echoes), bool)
    for row, column in zip(*linear_sum_assignment(costs), strict=True):
        if costs[row, column]:
            bodies[row].update(echoes[column])
            own[row], is_free[column] = [echoes[column]], False
    is_free &= (closeness[~are_vehicles] < FIRM).all(axis=0)  # a person's limbs start nothing
    vehicles = [row for row in np.flatnonzero(are_vehicles) if own[row]]
    left = [echo for echo, free in zip(echoes, is_free, strict=True) if free]
    taken, left = _take_glints([bodies[row] for row in vehicles], left)
    for row, more in zip(vehicles, taken, strict=True):
        own[row] += more
    return own, left


def left_by(body: Body, first: Detection, echoes: Sequence[Detection]) -> list[Detection]:
    """Return the echoes that may be another's than a new body's. A vehicle takes its own.

    Its near end is its brightest, and gave the `first`. A doubtful echo from nearer still is a
    neighbour's, and would turn its heading, which is not known yet.
    """
    left = [echo for echo in echoes if body.agreement(echo)[1] < FIRM]
    if not body.is_vehicle:
        return left
    nearer = [echo for echo in left if echo.target.delay_s < first.target.delay_s]
    left = nearer + _take_glints([body], [echo for echo in echoes if echo not in nearer])[1]
    return [echo for echo in echoes if echo in left]


def _take_glints(
    vehicles: Sequence[Body], echoes: Sequence[Detection]
) -> tuple[list[list[Detection]], list[Detection]]:
    """Do as `associate`, for vehicles that have had their first echo of this report."""
    own: list[list[Detection]] = [[] for _ in vehicles]
    left = []
    for echo in echoes:
        likelihoods, closeness = _agreements(vehicles, [echo])
        if likelihoods.any():
            vehicles[best := int(likelihoods.argmax())].update(echo)
            own[best].append(echo)
        if not (closeness > FIRM).any():
            left.append(echo)
    return own, left
