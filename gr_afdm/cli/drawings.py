"""The files that are drawn from a whole run: its picture or animation, and a spectrogram."""

from pathlib import Path

import click

from gr_afdm.cli.progress import Progress
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.view import animation, pictures
from gr_afdm.view.export import ARRAY_SUFFIXES, save_spectrogram
from gr_afdm.view.history import History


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
        self._profile, self._track, self._force = profile, track, force
        self._plot, self._spectrogram = plot, spectrogram
        self._animated = bool(plot and plot.suffix.lower() == ".gif")
        if plot and not self._animated:
            pictures.check_picture(plot, ", or .gif for an animation")
        if spectrogram and spectrogram.suffix.lower() not in ARRAY_SUFFIXES:
            pictures.check_picture(spectrogram, ", or .npz or .mat for its numbers")
        self._history = History(
            profile,
            scene,
            track,
            panels=bool(plot) and not self._animated,
            animation=self._animated,
            spectrogram=bool(spectrogram),
        )
        self.add = self._history.add

    def write(self) -> None:
        history, path = self._history, self._spectrogram
        if not history.reports:
            return
        if self._plot:
            self._write_plot(self._plot)
        made = history.spectrogram() if path or self._track else None
        if path and made:
            if path.suffix.lower() in ARRAY_SUFFIXES:
                save_spectrogram(path, self._profile, self._force, made)
            else:
                pictures.save(history.draw_spectrogram(), path, self._force)
            click.echo(f"Wrote {made.subject}'s spectrogram: {path}", err=True)

    def _write_plot(self, path: Path) -> None:
        history = self._history
        if not self._animated:
            return pictures.save(history.draw_panels(), path, self._force)
        reports, drawn = history.reports, history.micro_doppler()
        with Progress("Drawing", len(animation.shown(reports)[0])) as progress:
            animation.save_animation(
                path, self._force, history.plan, reports, drawn, progress.advance
            )
