"""The files that are drawn from a whole run: its picture or animation, and a spectrogram."""

from pathlib import Path

import click

from gr_afdm.cli.progress import Progress
from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.pipeline.chain import Sensed
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.view import animation, pictures
from gr_afdm.view.export import ARRAY_SUFFIXES, save_spectrogram
from gr_afdm.view.maps import Map, spectrogram_map
from gr_afdm.view.micro_doppler import MicroDoppler, has_micro_doppler
from gr_afdm.view.plan import Plan

MOST_REPORTS = 20_000  # in an animation, which keeps the last: a limit of memory
PLOTTED_S = 60.0  # of micro-Doppler in a still picture


class Drawings:
    """Checks its files at once, and writes them at the end."""

    def __init__(
        self,
        profile: Profile,
        scene: Scene | None,
        plot: Path | None,
        spectrogram: Path | None,
        track: int | None,
        force: bool,
    ) -> None:
        self._profile, self._plot, self._spectrogram, self._force = (
            profile,
            plot,
            spectrogram,
            force,
        )
        self._plan, self._track = Plan(profile, scene), track
        self._animated = bool(plot and plot.suffix.lower() == ".gif")
        self._reports: list[Report] = []
        self._tensor: Array | None = None
        self._ids: set[int] = set()
        if plot and not self._animated:
            pictures.check_picture(plot, ", or .gif for an animation")
        if spectrogram and spectrogram.suffix.lower() not in ARRAY_SUFFIXES:
            pictures.check_picture(spectrogram, ", or .npz or .mat for its numbers")
        self._micro = None
        if spectrogram or track or has_micro_doppler(profile):
            seconds = (
                None
                if spectrogram
                else MOST_REPORTS * max(profile.interval_s, profile.processing.report_every_s or 0)
                if self._animated
                else PLOTTED_S
            )
            self._micro = MicroDoppler(profile, track, seconds)

    def add(self, sensed: Sensed) -> None:
        report = sensed.report
        self._ids.update(track.id for track in report.tracks or ())
        if self._micro:
            self._micro.add(report.time_s, sensed.corrected(), report.tracks or (), report.targets)
        self._reports.append(report)
        del self._reports[: -MOST_REPORTS if self._animated else -1]
        if self._plot and not self._animated:
            self._plan.add(report)
            self._tensor = sensed.tensor().copy(order="K")

    def write(self) -> None:
        if not self._reports:
            return
        made = self._micro.spectrogram() if self._micro else None
        drawn = spectrogram_map(made, self._micro.step_s) if made and self._micro else None
        if self._plot:
            self._write_plot(self._plot, drawn)
        if not (made and drawn):
            if self._spectrogram or self._track:
                raise AfdmError(self._why_none())
        elif self._spectrogram:
            if self._spectrogram.suffix.lower() in ARRAY_SUFFIXES:
                save_spectrogram(self._spectrogram, self._profile, self._force, made)
            else:
                pictures.save(pictures.spectrogram(drawn), self._spectrogram, self._force)
            click.echo(f"Wrote {made.subject}'s spectrogram: {self._spectrogram}", err=True)

    def _why_none(self) -> str:
        if self._track and self._ids and self._track not in self._ids:
            listed = ", ".join(map(str, sorted(self._ids)[:20]))
            return f"there is no spectrogram: no track had id {self._track}. The ids were {listed}."
        what = "target" if self._profile.no_tracks else "track"
        return f"there is no spectrogram: no {what} lasted long enough for one. Take more reports."

    def _write_plot(self, path: Path, micro_doppler: Map | None) -> None:
        profile, reports, tensor = self._profile, self._reports, self._tensor
        if tensor is None:
            with Progress("Drawing", len(animation.shown(reports)[0])) as progress:
                animation.save_animation(
                    path, self._force, self._plan, reports, micro_doppler, progress.advance
                )
        elif reports[-1].joint_misfit_db is None:
            figure = pictures.panels(profile, self._plan, reports[-1], tensor, micro_doppler)
            pictures.save(figure, path, self._force)
        else:
            pictures.save(pictures.aperture_phase(profile, reports[-1], tensor), path, self._force)
