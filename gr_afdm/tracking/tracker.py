"""The tracker: predict, associate, update, start new tracks, and end old ones."""

import math
from dataclasses import replace
from itertools import product
from statistics import fmean

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import NO_SITES, AfdmError
from gr_afdm.estimation.parts import beamwidths
from gr_afdm.estimation.position import with_position
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.system.files import PathLike
from gr_afdm.tracking.association import Echo, associate
from gr_afdm.tracking.extent import overlap
from gr_afdm.tracking.ghosts import has_a_leg_off_a_wall, is_mirror_image
from gr_afdm.tracking.life import CONFIRMED, Life

# Limits on an echo's misfit, χ² per degree of freedom: 92% of straight echoes are under the first,
# and 99.95% under the second. Most wall echoes are over 3 m too long, which is far beyond both.
CREDIBLE_MISFIT, LARGEST_MISFIT = 3.0, 3.5**2
# An angle's deviation, in beamwidths, at which a body is as likely as a copy of one: that of an
# echo that just stands out of a room's residual. Each halving of the variance is one more unit of
# evidence.
SHARP = 1 / 7
VAGUE = 0.2  # an echo's deviation over its distance from the receiver, past which it starts nothing
GHOSTLY = -1.0  # the evidence of an echo that may have come by way of a wall
STILL_MPS = 0.1  # of the path's length. A walker nearby pulls a wall's own by less
# Two tracks so near for so long are one body: arm's length, and a stride.
SAME_BODY_M, SAME_BODY_MPS, SAME_BODY_S = 0.7, 1.5, 0.5
NEW_BODY_M = 1.0  # no track starts nearer than a stride to one that moves alike
LONGEST_GAP_S = 10.0  # without reports, beyond which no prediction is of use
# The most that one miss counts for, however long ago the last report was: three end a track.
LONGEST_MISS_S = 0.4


class Tracker:
    """Follows the targets of a profile's reports. Call it with each report, in order."""

    def __init__(self, profile: PathLike | Profile) -> None:
        self._profile = load_profile(profile)
        if self._profile.rx.position_m is None:
            raise AfdmError(NO_SITES)
        self._beams = beamwidths(self._profile)
        self._lives: list[Life] = []
        self._time_s, self._last_id = -np.inf, 0

    def __call__(self, report: Report) -> Report:
        """Return the report with its tracks."""
        if not isinstance(report, Report):
            raise AfdmError("a Tracker takes a Report. Report.from_dict makes one of a dictionary.")
        seconds, self._time_s = report.time_s - self._time_s, report.time_s
        if not 0 < seconds <= LONGEST_GAP_S + self._profile.interval_s:
            self._lives = []
        for life in self._lives:
            life.advance(seconds)
        placed = (t if t.path_length_m else with_position(self._profile, t) for t in report.targets)
        echoes = [Echo(self._profile, target) for target in placed if target.x_m is not None]
        echoes = [echo for echo in echoes if echo.misfit < LARGEST_MISFIT * max(echo.spare, 1)]
        evidence = {echo: self._evidence(echo, echoes) for echo in echoes}
        looked_s = min(seconds, max(LONGEST_MISS_S, self._profile.interval_s))
        for confirmed, vehicles in product((True, False), repeat=2):  # the order of first choice
            lives = [v for v in self._lives if (bool(v.id), v.is_vehicle) == (confirmed, vehicles)]
            taken = associate(self._profile, [life.state for life in lives], echoes, vehicles)
            for row, life in enumerate(lives):
                if row in taken:
                    life.hit(taken[row], max(evidence[echo] for echo in taken[row]))
                else:
                    life.miss(looked_s)
            echoes = [echo for echo in echoes if all(echo not in own for own in taken.values())]
        self._start([echo for echo in echoes if evidence[echo] > 0], evidence)
        self._review(looked_s)
        return replace(report, tracks=tuple(life.track() for life in self._lives if life.id))

    def _start(self, echoes: list[Echo], evidence: dict[Echo, float]) -> None:
        """Start a track on each echo, the strongest first. A vehicle's takes its other glints."""
        while echoes:
            first, *echoes = echoes
            self._lives.append(life := Life(self._profile, first, evidence[first]))
            if life.is_vehicle and (own := associate(self._profile, [life.state], echoes, True)):
                life.hit(own[0], 0.0)
                echoes = [echo for echo in echoes if echo not in own[0]]

    def _is_inside(self, place: Array, margin_m: Array | float = 0.0) -> bool:
        corners = self._profile.tracking.area_m
        if corners is None:
            return True
        low, high = np.sort(corners, axis=0)
        return bool(np.all((low - margin_m <= place[:2]) & (place[:2] <= high + margin_m)))

    def _evidence(self, echo: Echo, echoes: list[Echo]) -> float:
        """Return how much an echo speaks for a body, from -1 to 1. Sharp angles speak for one."""
        if self._is_ghostly(echo, echoes):
            return GHOSTLY
        if echo.of_vehicle:  # its other glints blur its AoA, and an unsure Doppler its AoD
            return float(self._is_credible(echo))
        sharpness = fmean(
            2 * math.log2(SHARP * beam / (math.radians(doubt) * math.cos(math.radians(angle))))
            for beam, angle, doubt in zip(self._beams, echo.values, echo.deviations, strict=False)
            if not math.isnan(angle)
        )
        return min(max(sharpness, -1.0), float(self._is_credible(echo)))

    def _is_ghostly(self, echo: Echo, echoes: list[Echo]) -> bool:
        return has_a_leg_off_a_wall(echo, echoes, self._beams) or any(
            is_mirror_image(self._profile, echo, life) for life in self._lives if life.id
        )

    def _is_credible(self, echo: Echo) -> bool:
        """Return whether an echo is evidence of a new body: moving, sharp, and at one place."""
        target = echo.target
        still_hz = STILL_MPS / self._profile.waveform.wavelength_m
        slowest_hz = max(3 * (target.doppler_std_hz or 0), still_hz)
        moves = target.doppler_spread_hz is not None or abs(target.doppler_hz) > slowest_hz
        distance_m = math.dist(echo.place[:2], self._profile.rx.position_m or ())
        sharp = echo.covariance.trace() < (VAGUE * distance_m) ** 2
        fits = echo.misfit < CREDIBLE_MISFIT * echo.spare or not echo.spare
        return bool(moves and sharp and fits and self._is_inside(echo.place))

    def _are_one(self, life: Life, older: Life) -> bool:
        apart_m, apart_mps = np.hypot(*(life.state.mean - older.state.mean).reshape(2, 2).T)
        if older.is_vehicle:
            return overlap(self._profile, life.state, older.state)
        return bool(
            apart_m < (SAME_BODY_M if life.id else NEW_BODY_M) and apart_mps < SAME_BODY_MPS
        )

    def _review(self, seconds: float) -> None:
        """Confirm and delete. Of two tracks on one body, the older stays."""
        kept: list[Life] = []
        for life in sorted(self._lives, key=lambda life: (not life.id, life.id)):
            doubled = any(self._are_one(life, other) for other in kept if other.id)
            life.doubled_s = life.doubled_s + seconds if doubled else 0.0
            if life.has_ended or life.doubled_s > SAME_BODY_S * bool(life.id):
                continue
            if not self._is_inside(life.state.mean, life.echo.covariance.diagonal() ** 0.5):
                continue
            if not life.id and life.score >= CONFIRMED:
                life.id = self._last_id = self._last_id + 1
            kept.append(life)
        self._lives = kept
