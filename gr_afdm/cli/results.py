"""Where a command's reports go: the terminal, a window, a picture, a file of tensors."""

import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gr_afdm.cli.progress import Progress
from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import NO_SITES, AfdmError
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.view.export import TensorFile
from gr_afdm.view.formats import Formatter


class Results:
    """Checks its outputs at once, and fills them as reports come. Work ends when `stop` is set.

    `scene` is the truth to draw, and with `compare` to print as well. `most` limits the reports.
    """

    def __init__(
        self,
        profile: Profile,
        what: str,
        total: float | None,
        *,
        form: str,
        plot: Path | None,
        save_tensor: Path | None,
        force: bool,
        view: bool = False,
        scene: Scene | None = None,
        compare: bool = False,
        most: int | None = None,
    ) -> None:
        self._profile, self._plot, self._force = profile, plot, force
        self._formatter = Formatter(form, (profile, scene) if scene and compare else None)
        self.progress, self.stop, self.count = Progress(what, total), threading.Event(), 0
        self.wants_tensors = bool(plot or save_tensor or view)
        self._last: tuple[Report, Array] | None = None
        self._window: Any = None
        self._most, self._seen = most, 0
        if form == "tracks-csv" and profile.rx.position_m is None:
            raise AfdmError(NO_SITES)
        if force and not (plot or save_tensor):
            raise click.UsageError("--force goes with --plot or --save-tensor.")
        if plot:
            from gr_afdm.view.pictures import check_picture
            from gr_afdm.view.plan import Plan

            check_picture(plot, force)
            self._plan = Plan(profile, scene)
        self._tensors = TensorFile(save_tensor, profile, force) if save_tensor else None
        if view:
            from gr_afdm.view.session import open_window

            self._window = open_window(profile, scene)

    def see(self, report: Report, tensor: Array) -> None:
        """Take a report's tensor, which is only on loan."""
        if self._seen == self._most:
            return
        self._seen += 1
        if self._window:
            self._window.offer_tensor(tensor)
            self._window.offer_report(report)
        if self._tensors:
            self._tensors.add(report.time_s, tensor)
        if self._plot:
            self._plan.add(report)
            self._last = report, tensor.copy(order="K")

    def print(self, report: Report, done: float | None = None) -> None:
        if self.stop.is_set():
            return
        self.count += 1
        if self.count == self._most:
            self.stop.set()
        self.progress.print(self._formatter(report))
        self.progress.update(self.count if done is None else done)

    def run(self, work: Callable[[], None]) -> None:
        """Do the work. The files are written however it ends, since Ctrl-C ends a live run."""

        def with_progress() -> None:
            with self.progress:
                work()

        try:
            if self._window:
                from gr_afdm.view.session import show_while

                show_while(self._window, with_progress, self.stop)
            else:
                with_progress()
        finally:
            self._write()

    def _write(self) -> None:
        signal.alarm(0)  # the limit on cleaning up after Ctrl-C must not cut a large file short
        try:
            if self._tensors:
                self._tensors.close()
        finally:
            self._draw()

    def _draw(self) -> None:
        if self._plot and self._last:
            from gr_afdm.view import pictures

            if self._last[0].joint_misfit_db is None:
                figure = pictures.panels(self._profile, self._plan, *self._last)
            else:
                figure = pictures.aperture_phase(self._profile, *self._last)
            pictures.save(figure, self._plot, self._force)
