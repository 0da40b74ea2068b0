"""The tracker: predict, associate, update, start new tracks, and end old ones."""

import math
from collections import deque
from itertools import count
from statistics import fmean

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, Once
from gr_afdm.estimation.bistatic import Sites
from gr_afdm.estimation.parts import arrays
from gr_afdm.estimation.position import with_path
from gr_afdm.report import Report, Track
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.system.files import PathLike
from gr_afdm.tracking import ghosts
from gr_afdm.tracking.association import associate, left_by
from gr_afdm.tracking.candidate import CONFIRMED, Candidate, keep_apart
from gr_afdm.tracking.detections import LARGEST_MISFIT, Detection, detections
from gr_afdm.tracking.survey import Survey

# An echo's deviation over its distance from the receiver, past which it starts nothing. On two
# elements all are vague, so there it is this share of their beam, as for a minor echo in `ml`.
VAGUE, VAGUE_BEAMS = 0.2, 0.15
STILL_MPS = 0.1  # of the path's length. A walker nearby pulls a wall's own by less
LONGEST_GAP_S = 10.0  # without reports, beyond which no prediction is of use
# The most that one miss counts for, however long ago the last report was: three end a track.
LONGEST_MISS_S = 0.4
REMEMBERED = 16  # reports that are known again if they come twice
NO_FIT = (
    "the strongest mover's angles and path name no one place, so tracks are missing or misplaced. "
    "Check both sites' position_m, height_m and facing_deg, and with a shared clock the cables' "
    "delay. The mover may also be behind an array, or heard only by way of a wall."
)


class Tracker:
    """Follows the targets of a profile's reports. Call it with each report, in order."""

    def __init__(self, profile: PathLike | Profile) -> None:
        self._profile = profile = load_profile(profile)
        if profile.no_tracks:
            raise AfdmError(profile.no_tracks)
        self._surveyed = self._sites = Sites.of(profile)
        self._survey, self._arrays = Survey(not profile.free_running), arrays(profile)[::-1]
        self._candidates: list[Candidate] = []
        self._heard: list[Detection] = []  # all of the present report's echoes
        self._latest: deque[Report] = deque(maxlen=REMEMBERED)
        self._ids, self._once = count(1), Once()

    def __call__(self, report: Report) -> Report:
        """Return the report with its tracks."""
        if not isinstance(report, Report):
            raise AfdmError("a Tracker takes a Report. Report.from_dict makes one of a dictionary.")
        known = [
            k for k in self._latest if (k.time_s, k.targets) == (report.time_s, report.targets)
        ]
        own = known[0] if known else self._followed(report)
        flags = {*(report.flags or ())} - {"survey"} | {*(own.flags or ())}
        return report.changed(tracks=own.tracks, flags=tuple(sorted(flags)) or None)

    def _followed(self, report: Report) -> Report:
        """Return a new report with its tracks, and with the tracker's flag alone."""
        seconds = report.time_s - self._latest[-1].time_s if self._latest else np.inf
        if not 0 <= seconds <= LONGEST_GAP_S + self._profile.interval_s:
            self._candidates, seconds = [], self._profile.interval_s
        tracks, survey = self._tracks(report, seconds), self._survey
        self._resurvey(seconds)
        if is_off := bool(self._heard) and (survey.is_gross or (survey.is_hopeless and not tracks)):
            self._once.warn("survey", NO_FIT)
        self._latest.append(report.changed(tracks=tracks, flags=("survey",) if is_off else None))
        return self._latest[-1]

    def _tracks(self, report: Report, seconds: float) -> tuple[Track, ...]:
        profile, survey = self._profile, self._survey
        for candidate in self._candidates:
            candidate.predict(seconds)
        self._sites = self._surveyed.corrected(survey.errors, survey.covariance)
        targets = [with_path(profile, target) for target in report.targets]
        self._heard = detections(self._sites, profile.waveform.wavelength_m, self._arrays, targets)
        echoes = [echo for echo in self._heard if echo.misfit < LARGEST_MISFIT]
        echoes.sort(key=lambda echo: (-round(echo.cluster_db), -echo.size_db))
        self._start(self._update(echoes, min(seconds, max(LONGEST_MISS_S, profile.interval_s))))
        for candidate in self._candidates:
            candidate.judge(self._ids)
        self._candidates = [
            candidate
            for candidate in self._candidates
            if not candidate.has_ended
            and self._is_inside(candidate.body.mean, candidate.echo.covariance.diagonal() ** 0.5)
        ]
        shown = [c for c in self._candidates if c.id and c.body.travels > 0.5]
        return tuple(c.track(survey.covariance) for c in sorted(shown, key=lambda c: c.id))

    def _update(self, echoes: list[Detection], seconds: float) -> list[Detection]:
        """Give echoes to the candidates, confirmed ones first. Return those that none claims."""
        taken: dict[Candidate, list[Detection]] = {}
        for confirmed in (True, False):
            some = [c for c in self._candidates if bool(c.id) == confirmed]
            theirs, echoes = associate([c.body for c in some], echoes)
            taken |= zip(some, theirs, strict=True)
        for candidate, own in list(taken.items()):
            if candidate.is_outshone_by(own):
                self._candidates.remove(candidate)
                echoes = [*own, *(echo for echo in echoes if echo not in own)]
                del taken[candidate]
        evidence = {c: fmean(self._evidence(e, c) for e in own) for c, own in taken.items() if own}
        for candidate in self._candidates:
            if candidate in evidence:
                candidate.hit(taken[candidate], evidence[candidate])
            else:
                candidate.miss(seconds)
        keep_apart([c for c in self._candidates if c.body.is_vehicle], evidence)
        return echoes

    def _start(self, echoes: list[Detection]) -> None:
        """Start a candidate on each echo that no earlier one claims."""
        vague = max(VAGUE, VAGUE_BEAMS * self._arrays[0].beamwidth)
        while echoes:
            first, *echoes = echoes
            distance_m = np.hypot(*(first.place_m - self._sites.rx.centre_m[:2]))
            is_sharp = first.covariance.trace() < (vague * distance_m) ** 2
            may_start = (
                is_sharp and self._sites.faces(first.place_m) and self._is_inside(first.place_m)
            )
            if may_start and (score := self._evidence(first)) > 0:
                self._candidates.append(new := Candidate(self._profile, self._sites, first, score))
                echoes = left_by(new.body, first, echoes)

    def _evidence(self, echo: Detection, own: Candidate | None = None) -> float:
        """Return the log odds that an echo is a body's of its own, from -1 to 1."""
        odds, images = ghosts.odds_of_one_bounce(echo, self._heard), 0.0
        odds += ghosts.odds_of_chance(self._sites, echo, own.body) if own else 0
        for other in self._candidates:
            if other is not own and other.body.travels > 0.5:
                belief = min(other.score / CONFIRMED, 1)
                images += belief * ghosts.odds_of_an_image(self._sites, echo, other.body)
                odds += belief * ghosts.odds_of_a_shadow(self._sites, echo, other.body)
                if own and other.outranks(own):
                    odds += ghosts.odds_of_a_twin(echo, own.body, other.body)
        odds += images and images * ghosts.room_for_an_image(echo, self._heard)
        return min(max(-math.log(max(odds, 1e-9)), -1), 1)

    def _is_inside(self, place: Array, margin_m: Array | float = 0.0) -> bool:
        if (corners := self._profile.tracking.area_m) is None:
            return True
        low, high = np.sort(corners, axis=0)
        return bool(np.all((low - margin_m <= place[:2]) & (place[:2] <= high + margin_m)))

    def _resurvey(self, seconds: float) -> None:
        """Learn from the strongest mover, which is seldom a ghost, and move the bodies to suit."""
        movers = [e for e in self._heard if e.rate_mps**2 > 9 * e.rate_variance + STILL_MPS**2]
        before = self._survey.errors
        self._survey.update(max(movers, key=lambda echo: echo.snr_db, default=None), seconds)
        for candidate in self._candidates:
            candidate.body.shift(candidate.echo.by_survey @ (before - self._survey.errors))
