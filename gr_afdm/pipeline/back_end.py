"""The pipeline's second half: from a calibrated interval to a report of its targets."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from gr_afdm.calibration.drift import Drift, corrected
from gr_afdm.errors import log
from gr_afdm.estimation.ambiguities import ambiguities
from gr_afdm.estimation.clutter import with_static
from gr_afdm.estimation.direct_path import DirectPathFinder, direct_path, from_direct_path
from gr_afdm.estimation.interface import Found, Method, found_by, make_estimator
from gr_afdm.estimation.position import with_positions
from gr_afdm.integrity.bursts import drowned
from gr_afdm.integrity.evidence import Evidence
from gr_afdm.integrity.ghosts import Static, compression
from gr_afdm.integrity.monitor import Finding, Monitors, flagged
from gr_afdm.integrity.oscillators import Oscillators
from gr_afdm.integrity.pilots import Pilots, image
from gr_afdm.integrity.remedies import WEAK_LEAKAGE
from gr_afdm.integrity.soundings import Soundings
from gr_afdm.integrity.speeding import too_fast
from gr_afdm.integrity.steps import Steps
from gr_afdm.integrity.wavefront import Wavefront
from gr_afdm.receiver.fast_movers import without_folded
from gr_afdm.receiver.gap_filling import noise_gain
from gr_afdm.receiver.interval import Interval
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Report, Target
from gr_afdm.settings.profile import Profile
from gr_afdm.system.compiled import load_kernels

CLEAR_LINE = 1e3  # an SNR. Noise gives a tenth of it


class _Seen(NamedTuple):
    evidence: Evidence
    static: Static | None
    found: Found


class BackEnd:
    """Monitors, correction, clutter removal, the estimator, the direct path and positions."""

    def __init__(
        self,
        profile: Profile,
        method: Method = "ml",
        targets: int | None = None,
        correct: bool = False,
    ) -> None:
        load_kernels()
        self._profile, self._count = profile, targets
        self._drift = Drift(profile, correct) if correct or profile.direct_path else None
        self._oscillators = Oscillators(correct, profile.free_running)
        self._monitors = Monitors(
            (Pilots if profile.has_pilot else Soundings)(profile),
            self._oscillators,
            Steps(profile, correct),
            Wavefront(profile, correct, self._drift),
            drowned,
        )
        self._reports = 0
        for message in ambiguities(profile):
            log.warning(message)
        self._splits = profile.separates_static
        keeps_static = self._splits and not profile.removes_static
        self._estimator = make_estimator(profile, method, targets)
        self._static = make_estimator(profile.frozen(), method, targets) if keeps_static else None
        self._finder = DirectPathFinder(profile) if self._splits and profile.free_running else None

    def report(self, header: Report, observed: Observation) -> Report:
        """Return `header` with the targets of its interval."""
        if "sample_rate" in (header.flags or ()):  # no echo fits, and trying would take minutes
            return header.changed(fast_lines=None)
        gain = noise_gain(header.interference or 0.0, self._profile.frames)
        observed = replace(observed, noise_gain=gain * observed.noise_gain)
        seen = self._examined(header, observed)
        if seen.static and self._oscillators.noticed(seen.static, seen.found.targets):
            seen = self._examined(header, observed)
        self._reports += 1
        findings = self._monitors.findings(seen.evidence)
        findings = findings if findings or header.flags else self._causes(seen)
        found, lines = seen.found, header.fast_lines or ()
        if lines:
            found = found._replace(targets=without_folded(found.targets, lines, self._profile))
        findings = [*findings, *too_fast(self._profile.fastest_hz, found.targets, lines)]
        self._monitors.tell(findings)
        header = flagged(seen.evidence.header, [finding.flag for finding in findings])
        return self.conclude(header.changed(fast_lines=None), found)

    def _examined(self, header: Report, observed: Observation) -> _Seen:
        mean = observed.mean() if self._splits or self._drift else None
        if self._oscillators.follows and mean:
            series = Static(self._profile, observed, mean).series
            observed = self._oscillators.steadied(observed, series)
            mean = observed.mean()
        if self._drift and mean:
            header = self._drift.check(header, mean)
        evidence = Evidence(header, observed, mean, self._reports)
        observed, mean = corrected(observed, header), mean and corrected(mean, header)
        static = Static(self._profile, observed, mean) if mean and self._splits else None
        return _Seen(evidence, static, self.detect(header, observed, mean))

    def _causes(self, seen: _Seen) -> list[Finding]:
        """Return the faults that are known by what they did to the estimate."""
        lines = seen.evidence.header.fast_lines or ()  # where sums have averaged an image away
        has_spur = "leakage" in seen.found.flags or any(line.snr > CLEAR_LINE for line in lines)
        may_mirror = self._profile.has_pilot and has_spur
        causes = list(image(seen.evidence)) if may_mirror else []
        if seen.static:
            causes += compression(seen.static, seen.found.targets, self._profile)
        return causes

    def detect(
        self, header: Report, observed: Observation, mean: Observation | None = None
    ) -> Found:
        """Return the targets, with their delays as the tensor has them."""
        if not self._splits:
            return found_by(self._estimator, observed)
        mean = mean or observed.mean()
        moving = found_by(self._estimator, observed, mean)
        if self._finder:
            self._finder.update(header.time_s, mean)
        if not self._static:
            return moving
        still = found_by(self._static, mean)
        targets = with_static(self._profile, moving.targets, still.targets)
        return Found(targets[: self._count], moving.flags | still.flags)

    def conclude(self, header: Report, found: Found) -> Report:
        """Return the report of what `detect` has just found."""
        profile = self._profile
        origin = self._finder.found if self._finder else direct_path(profile, found.targets)
        counted = from_direct_path(profile, origin, found.targets)
        if not profile.has_pilot and profile.frames == 1:  # one snapshot shows no motion
            counted = [t.changed(doppler_hz=math.nan, doppler_std_hz=None) for t in counted]
        targets = tuple(with_positions(profile, counted))
        is_told = "latency" in (header.flags or ())
        if profile.is_monostatic and not is_told and self._lacks_leakage(targets):
            self._monitors.tell([WEAK_LEAKAGE])
            header = flagged(header, [WEAK_LEAKAGE.flag])
        return flagged(header, found.flags).changed(targets=targets)

    def _lacks_leakage(self, targets: tuple[Target, ...]) -> bool:
        """Return whether delays count from some echo: nothing can come before the leakage."""
        is_early = any(t.doppler_hz and (t.path_length_m or 0) < 0 for t in targets[:1])
        return is_early or (self._finder is not None and not self._finder.stands_out)


def make_tracker(profile: Profile) -> Callable[[Report], Report]:
    """Return a new last stage, which adds the tracks if the profile can give them."""
    if profile.no_tracks:
        return lambda report: report
    from gr_afdm.tracking.tracker import Tracker  # scipy.optimize is slow to import

    return Tracker(profile)


class TrackingBackEnd(BackEnd):
    """A stream's whole second half, whose reports have their tracks too."""

    def __init__(
        self, profile: Profile, method: Method, targets: int | None, correct: bool
    ) -> None:
        self._tracker = make_tracker(profile)
        super().__init__(profile, method, targets, correct)

    def report(self, header: Report, observed: Observation) -> Report:
        return self._tracker(super().report(header, observed))

    def reports(self, intervals: Iterable[Interval]) -> Iterator[tuple[Report, Observation]]:
        for header, observed, _ in intervals:
            yield self.report(header, observed), observed
