"""What a picture of a run needs to remember of it."""

from matplotlib.figure import FigureBase

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.pipeline.chain import Sensed
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.view import pictures
from gr_afdm.view.maps import Map, spectrogram_map
from gr_afdm.view.micro_doppler import MicroDoppler, Spectrogram, has_micro_doppler
from gr_afdm.view.plan import Plan

MOST_REPORTS = 20_000  # in an animation, which keeps the last: a limit of memory
PLOTTED_S = 60.0  # of micro-Doppler in a still picture


class History:
    """Keeps what is wanted: the last report's `panels`, an `animation`, a whole `spectrogram`."""

    def __init__(
        self,
        profile: Profile,
        scene: Scene | None,
        track: int | None = None,
        *,
        panels: bool = False,
        animation: bool = False,
        spectrogram: bool = False,
    ) -> None:
        self._profile, self._track, self._has_panels = profile, track, panels
        self.plan, self._kept = Plan(profile, scene), MOST_REPORTS if animation else 1
        self.reports: list[Report] = []
        self._tensor: Array | None = None
        self._ids: set[int] = set()
        self._micro = None
        if spectrogram or track or has_micro_doppler(profile):
            each_s = max(profile.interval_s, profile.processing.report_every_s or 0)
            seconds = MOST_REPORTS * each_s if animation else PLOTTED_S
            self._micro = MicroDoppler(profile, track, None if spectrogram else seconds)

    def add(self, sensed: Sensed) -> None:
        report = sensed.report
        self._ids.update(track.id for track in report.tracks or ())
        if self._micro:
            self._micro.add(report.time_s, sensed.corrected(), report.tracks or (), report.targets)
        self.reports.append(report)
        del self.reports[: -self._kept]
        if self._has_panels:
            self.plan.add(report)
            self._tensor = sensed.tensor().copy(order="K")

    def micro_doppler(self) -> Map | None:
        made = self._micro.spectrogram() if self._micro else None
        return spectrogram_map(made, self._micro.step_s) if made and self._micro else None

    def spectrogram(self) -> Spectrogram:
        """Return it, or say why there is none."""
        if made := self._micro and self._micro.spectrogram():
            return made
        if self._track and self._ids and self._track not in self._ids:
            listed = ", ".join(map(str, sorted(self._ids)[:20]))
            why = f"no track had id {self._track}. The ids were {listed}."
        else:
            what = "target" if self._profile.no_tracks else "track"
            why = f"no {what} lasted long enough for one. Take more reports."
        raise AfdmError(f"there is no spectrogram: {why}")

    def draw_spectrogram(self, figure: FigureBase | None = None) -> FigureBase:
        made = self.spectrogram()
        assert self._micro
        return pictures.spectrogram(spectrogram_map(made, self._micro.step_s), figure)

    def draw_panels(self, figure: FigureBase | None = None) -> FigureBase:
        """Draw the last report, or a rail's wavefronts."""
        assert self._tensor is not None
        profile, report = self._profile, self.reports[-1]
        if report.joint_misfit_db is not None:
            return pictures.aperture_phase(profile, report, self._tensor, figure)
        drawn = self.micro_doppler()
        return pictures.panels(profile, self.plan, report, self._tensor, drawn, figure)
