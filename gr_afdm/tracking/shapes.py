"""What a track may be: something that stays where it is, a person, or a vehicle of some size.

An echo comes from a spot on the body, and the spots are a mixture of Gaussians about its centre:
the spatial distribution model of Gilholm and Salmond (2005). The chances are priors, and were set
on the streets, roads and rooms of the benchmarks' generators with other seeds.
"""

import math
from functools import cache
from itertools import product
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.compiled import kernel, reads


class Shape(NamedTuple):
    chance: float
    length_m: float = 0.5
    width_m: float = 0.5
    speed_mps: float = 1.0  # the deviation of each component of its velocity
    # An acceleration's density is its square times how long it lasts: ahead, and to the side.
    ahead_s: float = 0.25  # half a step
    aside_s: float = 0.25
    # The deviation of a spot's own path rate. A torso's speed swings with each step, and a car's
    # ends move about its centre as it changes lanes.
    wobble_mps: float = 0.15
    least_m: float = 0.1  # the deviation of any spot: that of a torso, which is 0.35 m wide
    travels: bool = True
    is_vehicle: bool = False
    style: int = 0  # its row of STYLES
    anchor: float = 0.0  # the spot of its first echo, in lengths ahead of its centre


FURNITURE = Shape(0.3, speed_mps=0.01, ahead_s=0, aside_s=0, wobble_mps=0.05, travels=False)
# A fan has a Doppler, steady or not, and goes nowhere.
FANS = Shape(0.01, travels=False), Shape(0.01, ahead_s=0, aside_s=0, wobble_mps=3, travels=False)
PEOPLE = Shape(0.15), Shape(0.15, ahead_s=0.02)  # one starts and stops, and one keeps a pace
VEHICLE = Shape(0.38, speed_mps=10, ahead_s=1.5, aside_s=0.4, is_vehicle=True)
POINT = VEHICLE._replace(chance=0.02, length_m=0.3, width_m=0.3, least_m=0.03)  # as a drone is
# Lengths and usual widths, from a motorcycle to an articulated lorry, and their shares of the
# traffic. The rest has the size that the profile expects.
SIZES = [
    (2.0, 0.7, 0.02),
    (3.8, 1.7, 0.1),
    (5.0, 1.9, 0.15),
    (6.5, 2.1, 0.03),
    (8.5, 2.45, 0.04),
    (10.5, 2.5, 0.04),
    (12.5, 2.5, 0.05),
    (14.5, 2.5, 0.03),
    (16.5, 2.5, 0.03),
]
WIDTHS = (0.91, 0.25), (1.0, 0.5), (1.09, 0.25)  # of a car's usual one, and their chances
LORRY_M = 6.0

# The spots: the middle of the near end, and the left and right of that end, the flanks and the far
# end. The rows are an offset and a deviation in lengths ahead, and then in widths aside.
SPOTS = np.array(
    [
        [-0.49, -0.43, -0.43, 0.0, 0.0, 0.45, 0.45],
        [0.02, 0.06, 0.06, 0.24, 0.24, 0.07, 0.07],
        [0.0, 0.22, -0.22, 0.32, -0.32, 0.24, -0.24],
        [0.0, 0.21, 0.21, 0.2, 0.2, 0.2, 0.2],
    ]
)
# Each spot's share of the echoes, seen end on. A body is bright all round, or at its near end, or
# at one point of that.
STYLES = np.array(
    [
        [0.0, 0.14, 0.14, 0.22, 0.22, 0.14, 0.14],
        [0.1, 0.34, 0.34, 0.06, 0.06, 0.05, 0.05],
        [0.66, 0.04, 0.04, 0.08, 0.08, 0.05, 0.05],
    ]
)
# A first echo may be any spot's, and a filter that starts at the wrong one stays there. So each of
# these has a style, an anchor, and its chance for a car and for a lorry.
STARTS = [
    (0, -0.45, 0.04, 0.0),
    (0, 0.0, 0.12, 0.0),
    (0, 0.45, 0.04, 0.0),
    (1, -0.43, 0.5, 0.6),
    (2, -0.49, 0.3, 0.4),
]
# A lorry's far parts are dimmer than its near end, and the next car in a lane is about as bright
# as the first. So far under the near end, an echo is as likely one as the other.
DIM_DB, DIM_SPREAD_DB = 2.5, 1.0


def is_dim(under_db: float) -> float:
    """Return the chance that an echo so far under a body's brightest may be a far part's."""
    return (1 + math.tanh((under_db - DIM_DB) / (2 * DIM_SPREAD_DB))) / 2


class Shapes:
    """All of them, furniture first."""

    def __init__(self, vehicle_m: tuple[float, float]) -> None:
        rows = [FURNITURE, *FANS, *PEOPLE, POINT]
        sizes = [*SIZES, (*vehicle_m, 1 - sum(share for _, _, share in SIZES))]
        for (length, width, share), (style, anchor, *odds) in product(sizes, STARTS):
            if chance := VEHICLE.chance * share * odds[length > LORRY_M]:
                sized = VEHICLE._replace(length_m=length, style=style, anchor=anchor)
                widths = WIDTHS if length <= LORRY_M and (style == 1 or not anchor) else [(1, 1)]
                rows += [sized._replace(chance=chance * p, width_m=width * k) for k, p in widths]
        each = SimpleNamespace(**dict(zip(Shape._fields, np.array(rows, float).T, strict=True)))
        self.speeds_mps = each.speed_mps
        self.chances, self.travels = each.chance.copy(), each.travels.copy()
        self.sizes_m = np.array([each.length_m, each.width_m])
        self.vehicles = each.is_vehicle > 0
        self.usual_vehicle = int((self.chances * self.vehicles).argmax())
        extended = (self.vehicles & (each.length_m > POINT.length_m))[:, None]
        lengths, widths = self.sizes_m[..., None] * extended
        # A lorry's near end is no deeper than a van's.
        depths = np.where(SPOTS[0] < 0, np.minimum(lengths, LORRY_M), lengths)
        offsets = depths * SPOTS[0] - (lengths - depths) / 2, widths * SPOTS[2]
        own = np.minimum(each.length_m, LORRY_M)
        self.anchors_m = each.anchor * own - (each.length_m - own) / 2
        least = each.least_m[:, None] ** 2
        variances = (depths * SPOTS[1]) ** 2 + least, (widths * SPOTS[3]) ** 2 + least
        wobbles = each.wobble_mps[:, None] ** 2 + 0 * SPOTS[0]
        side_on = np.where(extended, STYLES[0], np.eye(1, SPOTS.shape[1]))
        end_on = np.where(extended, STYLES[each.style.astype(int)], side_on)
        remote = (lengths > LORRY_M) & (SPOTS[0] >= 0)
        self.spots = np.stack([*offsets, *variances, wobbles, side_on, end_on, remote], axis=2)
        self.lasting_s = np.column_stack([each.ahead_s, each.aside_s])
        self.traits = np.array([self.vehicles, self.travels, self.anchors_m, *self.sizes_m])


@kernel(reads("f8", 3), reads("f8", 1), "f8", "f8")
def laid_out(spots: Array, heading: Array, doubt: float, end_on: float) -> Array:
    """Return `Shapes.spots` as `kalman.updated` takes them, for a heading away from the sites.

    That is a unit vector, with the variance `doubt` and the cosine `end_on` to the line of sight.
    """
    rows, x, y = np.empty((len(spots), spots.shape[1], 8)), heading[0], heading[1]
    for at in np.ndindex(spots.shape[:2]):
        spot, row = spots[at], rows[at]
        forward, left, ahead = spot[0], spot[1], spot[2]
        aside = spot[3] + doubt * (forward**2 + ahead)
        more = ahead - aside
        row[0], row[1] = forward * x - left * y, forward * y + left * x
        row[2], row[3], row[4] = aside + more * x * x, more * x * y, aside + more * y * y
        row[5], row[6], row[7] = spot[4], spot[5] + end_on * (spot[6] - spot[5]), spot[7]
    return rows


shapes = cache(Shapes)
