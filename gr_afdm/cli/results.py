"""Where a command's reports go."""

import threading
from collections.abc import Callable

from gr_afdm.arrays import Array
from gr_afdm.cli.progress import Progress
from gr_afdm.output import Formatter
from gr_afdm.profile import Profile
from gr_afdm.report import Report
from gr_afdm.scene import Scene


class Results:
    """Prints reports under a progress bar. Work should end when `stop` is set."""

    def __init__(
        self,
        profile: Profile,
        what: str,
        total: float | None,
        form: str,
        scene: Scene | None = None,
    ) -> None:
        self._formatter = Formatter(form, (profile, scene) if scene else None)
        self.progress = Progress(what, total)
        self.stop = threading.Event()
        self.count = 0
        self.wants_tensors = False

    def see(self, report: Report, tensor: Array) -> None:
        """Take a report's tensor, which is only on loan."""

    def print(self, report: Report, done: float | None = None) -> None:
        self.count += 1
        self.progress.print(self._formatter(report))
        self.progress.update(self.count if done is None else done)

    def run(self, work: Callable[[], None]) -> None:
        with self.progress:
            work()
