"""One body's state: a Kalman filter for each shape that it may have, and how likely each is."""

import math

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.compiled import kernel, reads
from gr_afdm.tracking import kalman
from gr_afdm.tracking.detections import Detection
from gr_afdm.tracking.shapes import VEHICLE, Shapes, is_dim, laid_out

TEMPER = 0.5  # of an echo's log likelihood, as its errors outlast a report
# In nats. What one plain contradiction counts against a shape, which is also the most that counts
# against a vehicle's when it claims an echo. Three such, and it starts afresh from the best.
CONTRADICTION, LOST = 3.0, 9.0
# A body that was never faster than a brisk walk is so many nats less likely a vehicle. From a jog
# on, it is ever less likely a person.
WALKING_MPS, JOGGING_MPS, SLOW_VEHICLE = 2.2, 3.2, 12.0
# Of a new vehicle's speed toward the sites, its speed across: most come end on, to about 12°. A
# point may come any way, and so may a vehicle whose middle is the first to be seen.
ASLANT = 0.2
ANCHORED = 0.15  # of its length, how near to its anchor a first echo lies
SMALL_CAR_M = 3.6  # its length
# The next car at just a vehicle's speed, per m²: one in fifty has one, within 30 m of its lane.
FOLLOWERS = 2e-4
HEADING_MPS = 1.0  # slower than this, a body still faces as it did
_EYE = np.eye(2)


@kernel(reads("f8", 1), reads("f8", 1), reads("?", 1), "f8", "f8")
def weighed(
    logs: Array, chances: Array, vehicles: Array, too_slow: float, too_fast: float
) -> tuple[Array, Array]:
    """Return each shape's posterior, and its weight in claiming an echo, given its log likelihood.

    Its speed counts `too_slow` nats against a vehicle, and `too_fast` against anything else.
    """
    priors, weights, claims = np.empty(len(logs)), np.empty(len(logs)), np.empty(len(logs))
    best, by_speed, as_vehicle = logs.max(), (np.exp(-too_fast), np.exp(-too_slow)), 0.0
    for n in range(len(logs)):
        priors[n] = chances[n] * by_speed[int(vehicles[n])]
        weights[n] = priors[n] * np.exp(logs[n] - best) + 1e-300
        as_vehicle += weights[n] * vehicles[n]
    least = np.exp(-CONTRADICTION) * as_vehicle / weights.sum()
    for n in range(len(logs)):
        claims[n] = max(weights[n], least * priors[n] * vehicles[n])
    return weights / weights.sum(), claims / claims.sum()


class Body:
    """`mean` and `covariance` are those of its centre and its velocity, over all shapes.

    `size_m` is its length and its width. `travels` is the chance that it is no furniture or fan.
    """

    def __init__(self, shapes: Shapes, first: Detection, viewpoint_m: Array) -> None:
        self._shapes, self._viewpoint_m, count = shapes, viewpoint_m, len(shapes.chances)
        self.size_db, self._fastest_mps = first.cluster_db, 0.0
        self._too_slow, self._has_limbs = SLOW_VEHICLE, False
        self.likelihood = 0.0  # of its first echo in this report, per m² and m/s
        self._logs = np.zeros(count)  # of each shape's likelihood
        slope = np.hypot(*first.gradient) + 1e-9
        self.heading, self._doubt = first.gradient / slope, 0.3  # its variance, in radians²
        outward_mps = max(abs(first.rate_mps) - first.rate_variance**0.5, 0) / slope
        # What neither comes nor goes may be crossing at any speed.
        across_mps = max(
            ASLANT * outward_mps, VEHICLE.speed_mps / np.exp(outward_mps / WALKING_MPS)
        )
        ahead_mps = max(outward_mps, VEHICLE.speed_mps)
        across = np.where(shapes.anchors_m, across_mps, ahead_mps)
        speeds = np.where(
            shapes.vehicles, np.broadcast_arrays(ahead_mps, across), shapes.speeds_mps
        )

        along = np.outer(self.heading, self.heading)
        axes, sizes = np.array([along, _EYE - along]), shapes.sizes_m * [[ANCHORED], [1]]
        self._means = np.tile([*first.place_m, 0.0, 0.0], (count, 1))
        self._covariances = np.zeros((count, 4, 4))
        self._covariances[:, :2, :2] = np.tensordot(sizes.T**2, axes, 1) + 4 * first.covariance
        self._covariances[:, 2:, 2:] = np.tensordot(speeds.T**2, axes, 1)
        self._merge()
        self._face()
        self._means[:, :2] -= np.outer(shapes.anchors_m, self._away)
        self.update(first)
        self._logs[shapes.vehicles] = self._logs[shapes.vehicles].max()  # one echo shows no size
        self._merge()

    def _merge(self) -> None:
        shapes, too_fast = self._shapes, max(self._fastest_mps - JOGGING_MPS, 0) ** 2
        self._weights, self._claims = weighed(
            self._logs, shapes.chances, shapes.vehicles, self._too_slow, too_fast
        )
        self.mean, self.covariance = kalman.merged(self._weights, self._means, self._covariances)
        traits = shapes.traits @ self._weights
        as_vehicle, self.travels, self._anchor_m = traits[:3].tolist()
        self.is_vehicle, self.size_m = as_vehicle > 0.5, traits[3:]

    def _face(self) -> None:
        """Lay the spots along the velocity."""
        velocity, sight = self.mean[2:], self.mean[:2] - self._viewpoint_m
        if (speed := math.hypot(*velocity)) > HEADING_MPS or not self.is_vehicle:
            self.heading = velocity / speed if speed else self.heading
            aside = np.array([-self.heading[1], self.heading[0]])
            variance = aside @ self.covariance[2:, 2:] @ aside
            self._doubt = variance / (speed**2 + 2 * variance)
        end_on = self.heading @ sight / (math.hypot(*sight) + 1e-9)
        self._away = math.copysign(1, end_on) * self.heading
        self._spots = laid_out(self._shapes.spots, self._away, self._doubt, abs(end_on))

    def _revive(self) -> None:
        """Let the shapes that have lost start again, with their anchors where the best's is.

        What has travelled is no furniture and no fan ever after.
        """
        shapes, best = self._shapes, self._weights.argmax()
        self._logs -= self._logs[best]
        lost = self._logs < -LOST
        self._logs[lost] = np.where(shapes.travels[lost], -LOST, -np.inf)
        self._means[lost], self._covariances[lost] = self._means[best], self._covariances[best]
        self._means[lost, :2] += (
            shapes.anchors_m[best] - shapes.anchors_m[lost, None]
        ) * self._away
        if not shapes.travels[best]:  # it may set off
            self._covariances[lost, 2:, 2:] += _EYE * HEADING_MPS**2

    def predict(self, seconds: float, acceleration_mps2: float, kept: float) -> None:
        """Move on in time. Of the velocity, the share `kept` remains."""
        self._revive()
        self.likelihood = 0.0
        along = (1 - 2 * self._doubt) * self.heading[:, None] * self.heading + self._doubt * _EYE
        densities, travels = acceleration_mps2**2 * self._shapes.lasting_s, self._shapes.travels
        self._means, self._covariances = kalman.predicted(
            self._means, self._covariances, seconds, densities, along, travels, kept
        )
        self._merge()
        self._face()

    def shift(self, way_m: Array) -> None:
        self._means[:, :2] += way_m

    def _updated(self, echo: Detection, some: Array) -> tuple[Array, Array, Array]:
        dim = is_dim(self.size_db - echo.cluster_db)
        return kalman.updated(self._means, self._covariances, self._spots, some, echo.table, dim)

    def agreement(self, echo: Detection) -> Array:
        """Return an echo's likelihood, and its closeness: the mean of exp(-χ² / 2) over spots."""
        some = (self._claims > 1e-4).nonzero()[0]
        return np.asarray(self._updated(echo, some)[2] @ self._claims[some])

    def update(self, echo: Detection) -> None:
        every = np.arange(len(self._means))
        self._means, self._covariances, (likelihoods, _) = self._updated(echo, every)
        self.likelihood = self.likelihood or float(self._weights @ likelihoods) / (2 * np.pi) ** 1.5
        self._logs += TEMPER * np.log(likelihoods + self._as_a_followers(echo) + 1e-300)
        if echo.target.doppler_spread_hz is not None:
            self._has_limbs = True
            self._logs[0] -= CONTRADICTION  # furniture
        self._judge_speed(echo)
        self._merge()

    def _as_a_followers(self, echo: Detection) -> Array | float:
        """Return each shape's likelihood of an echo as the next car's, which shows no length."""
        if not self.is_vehicle:
            return 0.0
        apart_m = abs((echo.place_m - self.bright_spot_m) @ self.heading)
        if apart_m < 2 * SMALL_CAR_M:  # a car's length between bumpers
            return 0.0
        density = FOLLOWERS * (1 - is_dim(self.size_db - echo.cluster_db))
        rate_mps = np.hypot(echo.rate_variance**0.5, VEHICLE.wobble_mps)
        return np.asarray(self._shapes.vehicles * 2 * np.pi * density / rate_mps)

    def _judge_speed(self, echo: Detection) -> None:
        """Note the least speed that it must have had, and how unlike a vehicle's its speed is."""
        usual = self._shapes.usual_vehicle
        velocity, spread = self._means[usual, 2:], self._covariances[usual, 2:, 2:]
        speed = math.hypot(*velocity) + 1e-9
        by_filter = speed - 3 * abs(velocity @ spread @ velocity) ** 0.5 / speed
        by_echo = (abs(echo.rate_mps) - 3 * echo.rate_variance**0.5) / 2
        self._fastest_mps = fastest = max(self._fastest_mps, by_filter, by_echo)
        unproven = min(max((JOGGING_MPS - fastest) / (JOGGING_MPS - WALKING_MPS), 0), 1)
        self._too_slow = SLOW_VEHICLE * unproven
        if not self._has_limbs:  # the Gaussian tail of the chance that it is faster after all
            self._too_slow = min(
                max(JOGGING_MPS - speed, 0) ** 2 / (2 * spread.trace()), self._too_slow
            )

    def abreast_m(self, other: "Body") -> float:
        """Return how far to its left another vehicle is, or infinity unless that keeps pace."""
        faster, (x, y) = other.mean[2:] - self.mean[2:], self.heading
        ahead, left = (other.bright_spot_m - self.bright_spot_m) @ [[x, -y], [y, x]]
        keeps_pace = abs(ahead) < SMALL_CAR_M
        return float(left) if keeps_pace and abs(faster @ self.heading) < WALKING_MPS else np.inf

    def overlaps(self, other: "Body") -> bool:
        """Return whether it keeps pace with another vehicle, and reaches into its outline."""
        apart, (x, y) = (other.mean - self.mean).reshape(2, 2), other.heading
        way_m, faster_mps = np.abs(apart @ [[x, y], [y, -x]])
        return bool((2 * way_m < self.size_m + other.size_m).all() and faster_mps[0] < WALKING_MPS)

    def leave_room_for(self, other: "Body") -> None:
        """Count against the shapes that would reach into another vehicle."""
        apart, (x, y) = other.mean[:2] - self._means[:, :2], self.heading
        ahead, aside = np.abs(apart @ [[x, y], [y, -x]]).T
        (length_m, width_m), lengths_m = other.size_m, self._shapes.sizes_m[0]
        self._logs -= CONTRADICTION * ((2 * ahead < lengths_m + length_m) & (2 * aside < width_m))
        self._merge()

    @property
    def bright_spot_m(self) -> Array:
        """Where most of its echoes come from."""
        return np.asarray(self.mean[:2] + self._anchor_m * self._away)
