"""Where a command's results go: the terminal, a socket, a window, pictures, tensors, data."""

import gc
import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from gr_afdm.cli.main import uninterrupted
from gr_afdm.cli.progress import Progress
from gr_afdm.errors import AfdmError
from gr_afdm.link.files import ReceivedFile
from gr_afdm.pipeline.chain import Sensed
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.view.export import ChannelFile, TensorFile
from gr_afdm.view.formats import Formatter


class Results:
    """Checks its outputs at once, and fills them as reports come. Work ends when `stop` is set.

    `scene` is the truth to draw, save and give in JSON, and with `compare` in the table too.
    `most` limits the reports, and `until_whole` ends them with the one that completes `data_out`.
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
        save_channel: Path | None,
        force: bool,
        data_out: Path | None = None,
        view: bool = False,
        spectrogram: Path | None = None,
        track: int | None = None,
        publish: str | None = None,
        scene: Scene | None = None,
        compare: bool = False,
        most: int | None = None,
        until_whole: bool = False,
    ) -> None:
        world = (profile, scene) if scene else None
        self._formatter = Formatter(form, world if compare or form == "jsonl" else None)
        self.progress, self.stop, self.count = Progress(what, total), threading.Event(), 0
        self.wants_intervals = bool(plot or save_tensor or save_channel or view or spectrogram)
        self._window: Any = None
        self._drawings = self._publisher = None
        self._most, self._seen, self._until_whole = most, 0, until_whole
        if form == "tracks-csv" and profile.no_tracks:
            raise AfdmError(profile.no_tracks)
        if track and not (plot or spectrogram or view):
            raise click.UsageError("--track goes with --spectrogram, --plot or --view.")
        self.data = ReceivedFile(data_out, profile, force) if data_out else None
        self.deliver = self.data.add if self.data else None
        if publish is not None:  # first, so that subscribers have time to connect
            from gr_afdm.view.publish import Publisher

            self._publisher = Publisher(publish, Formatter("jsonl", world))
        if plot or spectrogram:
            from gr_afdm.cli.drawings import Drawings

            self._drawings = Drawings(profile, scene, plot, spectrogram, track, force)
        kinds = (TensorFile, save_tensor), (ChannelFile, save_channel)
        self._files = [kind(path, profile, scene, force) for kind, path in kinds if path]
        if view:
            from gr_afdm.view.session import open_window

            self._window = open_window(profile, scene, track)

    def see(self, sensed: Sensed) -> None:
        """Take a report's interval, which is only on loan."""
        if self._seen == self._most:
            return
        self._seen += 1
        if self._window:
            self._window.offer_report(sensed.report)
            self._window.offer_interval(sensed.report.time_s, sensed.corrected())
            if self._seen == self._most:
                self._show_last(sensed)
        for file in self._files:
            file.add(sensed)
        if self._drawings:
            self._drawings.add(sensed)

    def _show_last(self, sensed: Sensed) -> None:
        """The window stays open, so its maps must end on the report that its plan ends on."""
        self._window.offer_for_maps(sensed.report.time_s, sensed.corrected())

    def print(self, report: Report, done: float | None = None) -> None:
        if self.stop.is_set():
            return
        self.count += 1
        is_whole = (
            self.data and report.link and report.link.packets_received >= self.data.whole_after
        )
        if self.count == self._most or (self._until_whole and is_whole):
            self.stop.set()
        if self._publisher:
            self._publisher.send(report)
        self.progress.print(self._formatter(report))
        self.progress.update(self.count if done is None else done)

    def take(self, made: Iterable[Sensed], done: Callable[[], float] = lambda: 0) -> None:
        """See and print reports until `stop` is set. `done()` is the progress, unless it is 0."""
        sensed = None
        for sensed in made:
            if self.wants_intervals:
                self.see(sensed)
            self.print(sensed.report, done() or None)
            if self.stop.is_set():
                break
        if sensed and self._window:
            self._show_last(sensed)

    def run(self, work: Callable[[], None]) -> None:
        """Do the work. The files are written however it ends, since Ctrl-C ends a live run."""

        gc.freeze()  # a full collection of all that was imported would pause the chain for 0.1 s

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
        if self.data:
            self.data.require_whole()

    def _write(self) -> None:
        with uninterrupted(), ExitStack() as stack:  # each is tried, whatever the others do
            if self._drawings:
                stack.callback(self._drawings.write)
            for file in self._files:
                stack.callback(file.close)
            if self.data:
                stack.callback(self.data.close)
            if self._publisher:
                stack.callback(self._publisher.close)
