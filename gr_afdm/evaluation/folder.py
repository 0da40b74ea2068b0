"""A sweep's folder: its settings, the log of finished trials, and the results."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gr_afdm.errors import AfdmError
from gr_afdm.evaluation.ber.settings import BerSettings
from gr_afdm.evaluation.results import PICTURES, RESULTS, Results, write_rows
from gr_afdm.evaluation.settings import Point, Settings
from gr_afdm.evaluation.studies import FIGURE_NAMES, AnySettings, summed_up
from gr_afdm.settings.tables import read_json, validate
from gr_afdm.system.outputs import claimed, write_text

SETTINGS, TRIALS, TIMING = "settings.json", "trials.jsonl", "timing.csv"
_OURS = [
    SETTINGS,
    TRIALS,
    RESULTS,
    TIMING,
    *(f"{n}.{kind}" for n in FIGURE_NAMES for kind in PICTURES),
]


def load_settings(path: Path) -> AnySettings:
    """Return the settings of an earlier sweep, from its folder or its file."""
    data, source = read_json(path / SETTINGS if path.is_dir() else path, "sweep")
    if isinstance(data, dict) and "study" in data:
        return validate(BerSettings, data, source)
    return validate(Settings, data, source)


class Folder:
    """A folder that holds the same sweep is resumed, or given more trials."""

    def __init__(self, path: Path, settings: AnySettings, overwrite: bool) -> None:
        self._path, self._settings = path, settings
        self.done: dict[tuple[Point, int], dict[str, Any]] = {}
        present = [path / name for name in _OURS if (path / name).exists()]
        if present and not overwrite:
            self._resume(present[0])
        for file in present if overwrite else ():
            file.unlink()
        write_text(path / SETTINGS, settings.dump(), overwrite=True)

    def _resume(self, first: Path) -> None:
        remedy = "Choose another --out, or pass --force to start it again."
        if first.name != SETTINGS:
            raise AfdmError(f"{first} exists. {remedy}")
        before, now = load_settings(first).model_dump(), self._settings.model_dump()
        if before.keys() != now.keys():
            raise AfdmError(f"{self._path} holds another kind of sweep. {remedy}")
        before["trials"] = max(before["trials"], now["trials"])
        if differing := [key for key in now if before[key] != now[key]]:
            raise AfdmError(f"{self._path} holds a sweep with other {differing[0]}. {remedy}")
        log = self._path / TRIALS
        lines = log.read_bytes().split(b"\n") if log.exists() else [b""]
        for line in lines[:-1]:
            try:
                trial = json.loads(line)
                if set(trial["methods"]) == set(self._settings.methods):
                    self.done[Point(*trial["point"]), trial["trial"]] = trial
            except (ValueError, KeyError, TypeError):
                continue  # a damaged trial is simply run again
        if lines[-1]:
            os.truncate(log, log.stat().st_size - len(lines[-1]))

    def waiting(self) -> list[tuple[Point, int]]:
        """Return the trials still to run, all points advancing together."""
        settings = self._settings
        wanted = ((point, n) for n in range(settings.trials) for point in settings.points)
        return [key for key in wanted if key not in self.done]

    def add(self, trial: dict[str, Any]) -> None:
        self.done[Point(*trial["point"]), trial["trial"]] = trial
        with (self._path / TRIALS).open("a", encoding="utf-8") as log:
            log.write(json.dumps(trial) + "\n")

    def finish(self) -> Results:
        """Write the tables and the figures, and return the results."""
        settings, count = self._settings, self._settings.trials
        done = {point: [self.done[point, n] for n in range(count)] for point in settings.points}
        results, times = summed_up(settings, done)
        results.save(self._path, overwrite=True)
        if times:
            write_rows(self._path / TIMING, times)
        return results


@contextmanager
def opened_folder(path: Path, settings: AnySettings, overwrite: bool) -> Iterator[Folder]:
    """Yield a sweep's folder, and keep other sweeps out of it."""
    if path.exists() and not path.is_dir():
        raise AfdmError(f"{path} is a file. Give a folder.")
    path.mkdir(parents=True, exist_ok=True)
    with claimed(path / TRIALS, overwrite=True):
        yield Folder(path, settings, overwrite)
