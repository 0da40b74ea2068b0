"""One track's life: tentative, confirmed, coasting, and deleted."""

import math
from collections.abc import Iterator

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.bistatic import Sites
from gr_afdm.report import Track
from gr_afdm.settings.profile import Profile
from gr_afdm.tracking.body import Body
from gr_afdm.tracking.detections import Detection
from gr_afdm.tracking.shapes import shapes

# Wald's sequential test, in nats. A report adds its echo's log odds of being a body's own, but one
# at most, as a ghost is the same in the next. A miss takes some from a doubtful track.
CONFIRMED, MOST_SCORE, MISS = 3.0, 10.0, 0.15
TRAVELS = 0.95  # a track is shown once it is this likely to be no furniture and no fan
COAST_S = 1.0  # how long a target may be missed that should be seen: a fade, or someone in front
# The time constant of its velocity, if a target may have stopped. A stop takes half as long, but
# as many only pass through the clutter notch.
STOPPING_S = 1.4
RESTING = 0.45  # of its acceleration, while a target is unseen and may have stopped
# Removing the clutter takes a sixth of the energy of a target that is 0.6 Doppler bins fast.
NOTCH_BINS = 0.6
# Coupling and glint change slowly, so this share of one echo's variance does not average away.
LASTING_ERROR = 0.25
SMOOTHING = 0.2  # of that variance and of the body's brightness, per report
FADED_DB = 3.0  # an echo that is so much brighter shows that the earlier ones had faded
GHOST_DB = 10.0  # what a wall takes. A body fades so deeply in one report of ten
NARROW_CAR_M, NARROW_LANE_M = 1.6, 3.0


class Candidate:
    """A body and its track score. Its `id` is 0 until it is confirmed."""

    def __init__(self, profile: Profile, sites: Sites, echo: Detection, score: float) -> None:
        viewpoint_m = (sites.tx.centre_m + sites.rx.centre_m)[:2] / 2
        self._profile, self.echo, self.score = profile, echo, score
        self.body = Body(shapes(profile.tracking.vehicle_m), echo, viewpoint_m)
        self._lasting = LASTING_ERROR * echo.covariance
        self.id, self._unseen_s, self._missed_s, self._in_notch = 0, 0.0, 0.0, False
        self._own_id, self._tentative_s = 0, 0.0

    def predict(self, seconds: float) -> None:
        acceleration = self._profile.tracking.acceleration_mps2
        if self._in_notch and self._unseen_s:
            self.body.predict(seconds, RESTING * acceleration, np.exp(-seconds / STOPPING_S))
        else:
            self.body.predict(seconds, acceleration, 1.0)
        self._unseen_s += seconds
        self._tentative_s = 0.0 if self.id else self._tentative_s + seconds

    def hit(self, echoes: list[Detection], evidence: float) -> None:
        """Count the echoes that its body has taken in this report."""
        profile, body, echo = self._profile, self.body, max(echoes, key=lambda echo: echo.size_db)
        body.size_db = max(body.size_db, echo.cluster_db - FADED_DB)
        self.echo, self._unseen_s, self._missed_s = echo, 0.0, 0.0
        self.score = min(self.score + evidence, MOST_SCORE)
        bins = (
            abs(echo.gradient @ body.mean[2:]) / profile.waveform.wavelength_m * profile.interval_s
        )
        self._in_notch = profile.separates_static and bins < NOTCH_BINS
        # The notch dims a body, and not its ghosts.
        if not self._in_notch or echo.cluster_db > body.size_db:
            body.size_db += SMOOTHING * (echo.cluster_db - body.size_db)
        # The Birge ratio: an echo whose angles and delay disagree is a blend with a wall's. That is
        # common once the clutter notch has taken the torso, and lasts as long.
        lasting = LASTING_ERROR * max(echo.misfit, 1) * echo.covariance
        self._lasting = self._lasting + SMOOTHING * (lasting - self._lasting)

    def miss(self, seconds: float) -> None:
        """Count so much of the time since the last report against the track."""
        self._missed_s += seconds
        self.score -= MISS * (not self.id or self.score < CONFIRMED)

    def is_outshone_by(self, echoes: list[Detection]) -> bool:
        """Return whether it began on a ghost of what it now hears, and is best begun anew."""
        brightest_db = max((echo.cluster_db for echo in echoes), default=-np.inf)
        return not self.id and brightest_db > self.body.size_db + GHOST_DB

    def outranks(self, other: "Candidate") -> bool:
        """Return whether it is the one to stay, if both follow one body."""
        brighter_db = self.body.size_db - other.body.size_db
        if self.body.is_vehicle and other.body.is_vehicle and bool(self.id) == bool(other.id):
            return brighter_db > (np.sign(self.id - other.id) * FADED_DB / 2)
        return 0 < self.id < (other.id or np.inf)

    def judge(self, ids: Iterator[int]) -> None:
        """Confirm it if it is a body, and one that goes somewhere.

        A track that fails the test later on may only be masked. It is tentative again, and keeps
        its id if it passes anew.
        """
        if self.score >= CONFIRMED and self.body.travels > TRAVELS:
            self.id = self._own_id = self._own_id or next(ids)
        elif self.score < 0 and self._own_id and self._tentative_s < COAST_S:
            self.id, self.score = 0, 0.0

    @property
    def has_ended(self) -> bool:
        """Whether it has failed its test, or has been missed for too long.

        A target that faded into the clutter notch may have stopped, so it is held for longer.
        """
        patience_s = self._profile.tracking.hold_s if self._in_notch and self.id else COAST_S
        return self.score < 0 or self._missed_s > patience_s

    def track(self, survey: Array) -> Track:
        """Return it as a report has it, given the covariance of the survey's errors."""
        body, moves = self.body, self.echo.by_survey
        covariance = body.covariance.copy()
        covariance[:2, :2] += self._lasting + moves @ survey @ moves.T
        (x, y, vx, vy), deviations = body.mean.tolist(), np.sqrt(covariance.diagonal()).tolist()
        length_m, width_m = body.size_m.tolist()
        return Track(
            id=self.id,
            x_m=x,
            y_m=y,
            vx_mps=vx,
            vy_mps=vy,
            x_std_m=deviations[0],
            y_std_m=deviations[1],
            xy_correlation=float(covariance[0, 1] / (deviations[0] * deviations[1])),
            vx_std_mps=deviations[2],
            vy_std_mps=deviations[3],
            unseen_s=self._unseen_s,
            length_m=length_m,
            width_m=width_m,
            heading_deg=math.degrees(math.atan2(body.heading[1], body.heading[0])),
        )


def keep_apart(vehicles: list[Candidate], evidence: dict[Candidate, float]) -> None:
    """Count against vehicles, and against their shapes, where there is no room for them.

    Two outlines cannot overlap. A track with less than a lane on both sides has taken the inner
    glints of two that are abreast.
    """
    for one in vehicles:
        lefts_m = {other: one.body.abreast_m(other.body) for other in vehicles if other is not one}
        is_twin = any(
            other.outranks(one) and (abs(left_m) < NARROW_CAR_M or one.body.overlaps(other.body))
            for other, left_m in lefts_m.items()
        )
        sides = {left_m > 0 for left_m in lefts_m.values() if abs(left_m) < NARROW_LANE_M}
        one.score -= CONFIRMED * (is_twin or len(sides) == 2)
        for other in lefts_m:
            if other.id and other.score > CONFIRMED and evidence.get(other, 0) > 0:
                one.body.leave_room_for(other.body)
