"""A smooth route through waypoints: where a person is, how far they have walked, how they face."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field

from gr_afdm.dsp.arrays import Array, wrap
from gr_afdm.settings import limits
from gr_afdm.settings.sections import Metres
from gr_afdm.settings.tables import Real

Waypoints = tuple[tuple[Annotated[Real, Field(ge=-1e7, le=1e7)], Metres, Metres], ...]

SOONEST_S = 0.01  # between waypoints; anything less is taken for a mistake
STEP_M = 0.7  # an adult's usual step. A turn is spread over two of them
RAMP_S = 0.5  # to start, stop or change course: about the time of one step
_PARTS = 8  # of each ramp, over which the speed is taken as linear to sum the distance
_MOST_STEPS = 100_000  # in the table of headings, which bounds its memory


def check_waypoints(rows: Waypoints, fewest: int, fastest_mps: float) -> None:
    """Raise a ValueError unless rows (time, x, y) can be met on time."""
    if not fewest <= len(rows) <= limits.WAYPOINTS:
        raise ValueError(f"has {len(rows)} waypoints. Give {fewest} to {limits.WAYPOINTS}")
    for number, ((start, *here), (end, *there)) in enumerate(pairwise(rows), 2):
        if end - start < 0.999 * SOONEST_S:
            raise ValueError(
                f"has waypoints[{number}] less than {SOONEST_S} s after the one before. "
                "Each row is [time, x, y], and times must rise"
            )
        if (speed := math.dist(here, there) / (end - start)) > fastest_mps:
            raise ValueError(
                f"needs {speed:.3g} m/s to reach waypoints[{number}], over the limit of "
                f"{fastest_mps}. Each row is [time, x, y]"
            )


class _Integral:
    """The integral of rates [knot, column] that are linear between knots.

    Outside the knots it holds still or, with `loop`, the rates repeat.
    """

    def __init__(self, knots: Array, rates: Array, start: Array, loop: bool) -> None:
        self._knots, self._rates, self._loop = knots, rates, loop
        gains = np.diff(knots)[:, None] * (rates[1:] + rates[:-1]) / 2
        self.values = start + np.concatenate([0 * gains[:1], gains.cumsum(axis=0)])

    def __call__(self, at: Array | float) -> tuple[Array, Array]:
        """Return the values and the rates, each [..., column]."""
        knots, rates, values = self._knots, self._rates, self.values
        laps = np.floor((at - knots[0]) / (knots[-1] - knots[0])) * self._loop
        within = np.clip(at - laps * (knots[-1] - knots[0]), knots[0], knots[-1])
        k = np.minimum(np.searchsorted(knots, within, "right"), len(knots) - 1) - 1
        since = (within - knots[k])[..., None]
        share = since / (knots[k + 1] - knots[k])[..., None]
        rate = rates[k] * (1 - share) + rates[k + 1] * share
        earlier = values[k] + laps[..., None] * (values[-1] - values[0])
        return earlier + since * (rates[k] + rate) / 2, rate


def _velocities(rows: Array, loop: bool) -> tuple[Array, Array]:
    """Return times, and velocities to join by lines so that each waypoint is met on time.

    Each leg is walked at one velocity, with a ramp at each end to the velocity at the waypoint.
    That is the mean of its two legs', or zero beside a pause.
    """
    lasts = np.diff(rows[:, :1], axis=0)
    moves = np.diff(rows[:, 1:], axis=0)
    means = moves / lasts
    around = np.concatenate([means[-1:] * loop, means, means[:1] * loop])
    walking = around.any(axis=1, keepdims=True)
    passing = (around[:-1] + around[1:]) / 2 * (walking[:-1] & walking[1:])
    ramps = np.minimum(RAMP_S, lasts / 3)
    cruise = (moves - ramps * (passing[:-1] + passing[1:]) / 2) / (lasts - ramps)
    times = np.hstack([rows[:-1, :1], rows[:-1, :1] + ramps, rows[1:, :1] - ramps])
    velocities = np.stack([passing[:-1], cruise, cruise], axis=1).reshape(-1, 2)
    return np.append(times, rows[-1, 0]), np.concatenate([velocities, passing[-1:]])


class Route:
    """Position and heading have continuous rates. Nothing changes during a pause."""

    def __init__(self, waypoints: Waypoints, loop: bool) -> None:
        rows = np.array(waypoints, float)
        if len(rows) == 1:
            rows = rows + np.array([[0, 0, 0], [1, 0, 0]])
        times, velocities = _velocities(rows, loop)
        fine = np.arange((len(times) - 1) * _PARTS + 1) / _PARTS
        times, vx, vy = (np.interp(fine, np.arange(len(times)), v) for v in (times, *velocities.T))
        rates = np.stack([vx, vy, np.hypot(vx, vy)], axis=1)
        self._walk = _Integral(times, rates, np.append(rows[0, 1:], 0), loop)
        self.fastest_mps = float(rates[:, 2].max())

        x, y, walked = self._walk.values.T
        steps = int(np.clip(walked[-1] // STEP_M, 1, _MOST_STEPS))
        marks = np.linspace(0, max(walked[-1], STEP_M), steps + 1)
        chords = np.diff(np.interp(marks, walked, x) + 1j * np.interp(marks, walked, y))
        bearings = np.angle(chords)
        turns = wrap(bearings - np.roll(bearings, 1))
        turns[0] *= loop
        turning = np.append(turns, turns[0])[:, None] / marks[1]
        self._heading = _Integral(marks, turning, bearings[:1] - turns[0] / 2, loop)
        self.sharpest_rad_per_m = float(np.abs(turning).max())

    def state(self, time_s: Array | float) -> tuple[Array, Array]:
        """Return the position and the velocity, each [..., 2]."""
        values, rates = self._walk(time_s)
        return values[..., :2], rates[..., :2]

    def pose(self, time_s: Array) -> tuple[Array, Array, Array]:
        """Return the position [time, 2], the metres walked, and the heading in radians."""
        values, _ = self._walk(time_s)
        return values[:, :2], values[:, 2], self._heading(values[:, 2])[0][:, 0]


route_through = lru_cache(maxsize=64)(Route)
