"""The pipeline's second half: from a calibrated interval to its report."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from gr_afdm.calibration.monitor import CalibrationMonitor, corrected
from gr_afdm.errors import log
from gr_afdm.estimation.clutter import with_static
from gr_afdm.estimation.direct_path import DirectPathFinder, direct_path, from_direct_path
from gr_afdm.estimation.interface import Method, make_estimator, targets_in
from gr_afdm.estimation.position import with_position
from gr_afdm.estimation.targets import ambiguities
from gr_afdm.receiver.gap_filling import noise_gain
from gr_afdm.receiver.interval import Interval
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Report, Target
from gr_afdm.settings.profile import Profile
from gr_afdm.system.background import ahead


class BackEnd:
    """Correction, clutter removal, the estimator, the direct path, positions and tracks."""

    def __init__(
        self,
        profile: Profile,
        method: Method = "ml",
        targets: int | None = None,
        correct: bool = False,
    ) -> None:
        self._profile, self._count = profile, targets
        self._monitor = CalibrationMonitor(profile, correct)
        for message in ambiguities(profile):
            log.warning(message)
        self._splits = profile.frames > 1 and (profile.free_running or profile.removes_static)
        keeps_static = self._splits and not profile.removes_static
        self._estimator = make_estimator(profile, method, targets)
        self._static = make_estimator(profile.frozen(), method, targets) if keeps_static else None
        self._finder = DirectPathFinder(profile) if self._splits and profile.free_running else None
        self._tracker: Callable[[Report], Report] | None = None
        if profile.rx.position_m is not None:
            from gr_afdm.tracking.tracker import Tracker  # scipy.optimize is slow to import

            self._tracker = Tracker(profile)

    def report(self, header: Report, observed: Observation) -> Report:
        """Return `header` with the targets of its interval."""
        header = self._monitor.check(header, observed)
        gain = noise_gain(header.interference or 0.0, self._profile.frames)
        observed = replace(corrected(observed, header), noise_gain=gain)
        return self.conclude(header, self.detect(header, observed))

    def reports(self, intervals: Iterable[Interval]) -> Iterator[tuple[Report, Observation]]:
        """Yield each interval's report. The next interval is made while it is worked on."""
        for header, observed, _ in ahead(intervals):
            yield self.report(header, observed), observed

    def detect(self, header: Report, observed: Observation) -> list[Target]:
        """Return the targets, with their delays as the tensor has them."""
        if not self._splits:
            return targets_in(self._estimator, observed)
        mean = observed.mean()
        targets = targets_in(self._estimator, observed, mean)
        if self._finder and self._finder.update(header.time_s, mean):
            self._monitor.check_wavefront(mean.tensor())
        if self._static:
            still = targets_in(self._static, mean)
            return with_static(self._profile, targets, still)[: self._count]
        return targets

    def conclude(self, header: Report, targets: list[Target]) -> Report:
        """Return the report of the targets that `detect` has just found."""
        profile = self._profile
        origin = self._finder.found if self._finder else direct_path(profile, targets)
        counted = from_direct_path(profile, origin, targets)
        report = replace(header, targets=tuple(with_position(profile, t) for t in counted))
        return self._tracker(report) if self._tracker else report

    def close(self) -> None:
        """There is nothing to release here, unlike in a `BackEndProcess`."""
