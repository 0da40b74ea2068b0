"""A sweep's folder: its settings, the log of finished trials, and the results."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import matplotlib

from gr_afdm.errors import AfdmError
from gr_afdm.evaluation.ber.settings import BerSettings
from gr_afdm.evaluation.settings import Point, Settings
from gr_afdm.evaluation.studies import FIGURE_NAMES, RESULTS, TIMING, AnySettings, study_of
from gr_afdm.evaluation.summary import Row
from gr_afdm.settings.tables import read_json, validate
from gr_afdm.system.outputs import atomic, claimed, write_text
from gr_afdm.view.text import csv_lines

SETTINGS, TRIALS = "settings.json", "trials.jsonl"
_OURS = [
    SETTINGS,
    TRIALS,
    RESULTS,
    TIMING,
    *(f"{n}.{kind}" for n in FIGURE_NAMES for kind in ("png", "pdf")),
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

    def _write_rows(self, name: str, rows: list[Row]) -> None:
        columns = list(rows[0])
        text = csv_lines([columns, *([row.get(key) for key in columns] for row in rows)])
        write_text(self._path / name, text, overwrite=True)

    def finish(self) -> list[Row]:
        """Write the tables and the figures, and return the results."""
        settings, study = self._settings, study_of(self._settings)
        tables: dict[str, list[Row]] = {name: [] for name in study.tables}
        for name, rows_at in study.tables.items():
            for point in settings.points:
                trials = [self.done[point, n] for n in range(settings.trials)]
                tables[name] += rows_at(settings, point, trials)
            self._write_rows(name, tables[name])
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
            for name, figure in study.figures(settings, [*chain(*tables.values())]):
                for kind in ("png", "pdf"):
                    with atomic(self._path / f"{name}.{kind}", True) as scratch:
                        figure.savefig(scratch, dpi=200)
                    figure.set_layout_engine("none")  # it is laid out now, which takes a while
        return tables[RESULTS]


@contextmanager
def opened_folder(path: Path, settings: AnySettings, overwrite: bool) -> Iterator[Folder]:
    """Yield a sweep's folder, and keep other sweeps out of it."""
    if path.exists() and not path.is_dir():
        raise AfdmError(f"{path} is a file. Give a folder.")
    path.mkdir(parents=True, exist_ok=True)
    with claimed(path / TRIALS, overwrite=True):
        yield Folder(path, settings, overwrite)
