"""What a road is made of: lanes, and vehicles with their glints."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import Field, model_validator

from gr_afdm.dsp.arrays import Array
from gr_afdm.settings import limits
from gr_afdm.settings.paths import CrossSection
from gr_afdm.settings.room import Point, Segment
from gr_afdm.settings.route import Waypoints, check_waypoints
from gr_afdm.settings.sections import Size
from gr_afdm.settings.tables import Real, Table

# Where measured cars reflect: corners, wheel arches and number plates. The rows are in half
# lengths ahead and half widths to the left, then the direction that each spot faces, and its share
# of the height.
_SPOTS = np.array(
    [
        *(
            [x, y, x * math.sqrt(0.5), y * math.sqrt(0.5), 0.6]
            for x in (-0.96, 0.96)
            for y in (-0.9, 0.9)
        ),
        *([x, y, 0, y, 0.45] for x in (-0.58, 0.62) for y in (-1, 1)),
        *([x, 0, x, 0, 0.35] for x in (-1, 1)),
    ]
)
HIDDEN = 0.3  # of a glint's amplitude, where it faces away: a choice, for what passes underneath


class Lane(Segment):
    """A straight lane along its middle. It is drawn, and reflects nothing."""

    width_m: Size = 3.5

    @property
    def edges(self) -> list[list[Point]]:
        ends = np.array([self.from_m, self.to_m])
        x, y = (ends[1] - ends[0]) * self.width_m / 2 / math.dist(*ends)
        return [(ends + side * np.array([-y, x])).tolist() for side in (-1, 1)]


@lru_cache(maxsize=4 * limits.VEHICLES)
def _course(waypoints: Waypoints) -> Any:
    from scipy.interpolate import PchipInterpolator  # it is slow to import

    rows = np.array(waypoints)
    return PchipInterpolator(rows[:, 0], rows[:, 1:])


class Vehicle(Table):
    """A body that is at each waypoint (time, x, y) on time. Before and after, it is not there."""

    waypoints: Waypoints
    every_s: Real | None = Field(None, gt=0)  # another like it comes so much later, without end
    length_m: Size = 4.5
    width_m: Size = 1.8
    height_m: Size = 1.5
    rcs_m2: CrossSection = 10.0  # of all its glints, were each to face the radios

    @model_validator(mode="after")
    def _can_be_driven(self) -> "Vehicle":
        rows = self.waypoints
        check_waypoints(rows, 2, limits.TARGET_MPS)
        if all(a[1:] == b[1:] for a, b in pairwise(rows)):
            raise ValueError("never moves, so it has no heading. Use [[target]] for what is parked")
        if self.every_s is not None and self.every_s < rows[-1][0] - rows[0][0]:
            raise ValueError("has an every_s shorter than its waypoints last. Add another vehicle")
        return self

    def _own_time_s(self, time_s: float) -> float | None:
        first, last = self.waypoints[0][0], self.waypoints[-1][0]
        if self.every_s:
            time_s = first + (time_s - first) % self.every_s
        return time_s if first <= time_s <= last else None

    def state(self, time_s: float) -> tuple[Array, Array] | None:
        """Return its centre and its velocity, if it is there."""
        own_s, course = self._own_time_s(time_s), _course(self.waypoints)
        return None if own_s is None else (course(own_s), course(own_s, 1))

    def glints(self, time_s: float, sites_m: Array) -> Array:
        """Return rows of each glint's position, velocity and cross-section toward sites [2, 2]."""
        if (own_s := self._own_time_s(time_s)) is None or not (state := self.state(time_s)):
            return np.zeros((0, 7))
        centre, velocity = state
        ahead = velocity
        if np.hypot(*ahead) < 1e-3:  # standing, it faces as on the nearest leg that it drives
            rows = np.array(self.waypoints)
            legs, when_s = np.diff(rows[:, 1:], axis=0), np.abs(rows[1:, 0] - own_s)
            ahead = legs[np.where(legs.any(axis=1), when_s, np.inf).argmin()]
        axes = np.array([ahead, [-ahead[1], ahead[0]]]) / np.hypot(*ahead)
        places = centre + _SPOTS[:, :2] * [self.length_m / 2, self.width_m / 2] @ axes
        toward = sites_m[:, None] - places
        toward /= np.maximum(np.linalg.norm(toward, axis=2, keepdims=True), 1e-9)
        facing = np.maximum((toward.mean(axis=0) * (_SPOTS[:, 2:4] @ axes)).sum(axis=1), 0)
        shares = (HIDDEN + (1 - HIDDEN) * facing) ** 2 / len(_SPOTS)
        velocities = np.tile([*velocity, 0], (len(_SPOTS), 1))
        return np.column_stack(
            [places, self.height_m * _SPOTS[:, 4], velocities, self.rcs_m2 * shares]
        )
