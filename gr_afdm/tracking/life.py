"""One track's life: tentative, confirmed, coasting, and deleted."""

import numpy as np

from gr_afdm.estimation.bistatic import RATE, predicted
from gr_afdm.report import Track
from gr_afdm.settings.profile import Profile
from gr_afdm.tracking import extent
from gr_afdm.tracking.association import Echo
from gr_afdm.tracking.kalman import Innovation, discounted, predict, together, update

# A sequential test: each echo adds its evidence, of one at most, to the track's score, and a miss
# takes some from a tentative track's. These and the times are empirical: benchmarks/tracking.py.
CONFIRMED, MOST_SCORE, MISS = 4.0, 10.0, 0.4
COAST_S = 1.0  # how long a target may be missed that should be seen: a fade, or someone in front
STOPPING_S = 0.7  # the time constant of its velocity, if a target may have stopped
# An acceleration's density is its square times how long it lasts: half a step, or a car's braking.
MANOEUVRE_S, VEHICLE_MANOEUVRE_S = 0.25, 3.0
RESTING = 0.2  # of that density, while a target is unseen and may have stopped
# Removing the clutter takes a sixth of the energy of a target that is 0.6 Doppler bins fast.
NOTCH_BINS = 0.6
# Coupling and glint change slowly, so this share of one echo's variance does not average away.
LASTING_ERROR = 0.3
SMOOTHING = 0.2  # of that variance and of the body's size, per echo


class Life:
    """A track's state and history. Its `id` is 0 until it is confirmed."""

    def __init__(self, profile: Profile, echo: Echo, evidence: float) -> None:
        self._profile, self.state, self.echo = profile, echo.first_state(profile), echo
        self.is_vehicle = echo.of_vehicle
        self._lasting, self.size_db = LASTING_ERROR * echo.covariance, echo.size_db
        self.id, self.score, self.unseen_s, self.doubled_s = 0, evidence, 0.0, 0.0
        self._missed_s, self.in_notch = 0.0, False

    def advance(self, seconds: float) -> None:
        lasts_s = VEHICLE_MANOEUVRE_S if self.is_vehicle else MANOEUVRE_S
        density = self._profile.tracking.acceleration_mps2**2 * lasts_s
        if self.in_notch and self.unseen_s:
            self.state = predict(self.state, seconds, RESTING * density, STOPPING_S)
        else:
            self.state = predict(self.state, seconds, density)
        self.unseen_s += seconds

    def hit(self, echoes: dict[Echo, Innovation], evidence: float) -> None:
        """Take a report's echoes. The first is the strongest."""
        profile, echo, innovation = self._profile, next(iter(echoes)), together([*echoes.values()])
        self.state, self.echo = update(self.state, discounted(self.state, innovation)), echo
        self.unseen_s = self._missed_s = 0.0
        self.is_vehicle |= echo.of_vehicle
        self.score = min(self.score + evidence, MOST_SCORE)
        rate_mps = predicted(profile, self.state.mean)[0][RATE]
        bins = abs(rate_mps) / profile.waveform.wavelength_m * profile.interval_s
        self.in_notch = profile.removes_static and bins < NOTCH_BINS
        if not self.in_notch:  # which takes most of the echo, and leaves the body as large
            self.size_db += SMOOTHING * (echo.size_db - self.size_db)
        # The Birge ratio: an echo whose angles and delay disagree is a blend with a wall's. That is
        # common once the clutter notch has taken the torso, and lasts as long.
        lasting = LASTING_ERROR * max(echo.misfit / max(echo.spare, 1), 1) * echo.covariance
        self._lasting = self._lasting + SMOOTHING * (lasting - self._lasting)

    def miss(self, seconds: float) -> None:
        """Count so much of the time since the last report against the track."""
        self._missed_s += seconds
        self.score -= MISS * (not self.id)

    @property
    def has_ended(self) -> bool:
        """Whether it has failed its test, or has been missed for too long.

        A target that faded into the clutter notch may have stopped, so it is held for longer.
        """
        patience_s = self._profile.tracking.hold_s if self.in_notch else COAST_S
        return self.score < 0 or (bool(self.id) and self._missed_s > patience_s)

    def track(self) -> Track:
        mean, covariance = self.state.mean.copy(), self.state.covariance.copy()
        covariance[:2, :2] += self._lasting
        if self.is_vehicle:  # the glints that face the radios are not centred on it
            covariance[:2, :2] += LASTING_ERROR * extent.vehicle(self._profile, self.state)[:2, :2]
            mean[:2] += extent.to_centre(self._profile, self.state)
        (x, y, vx, vy), deviations = mean.tolist(), np.sqrt(np.diag(covariance)).tolist()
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
            unseen_s=self.unseen_s,
        )
