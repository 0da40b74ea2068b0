"""What a study gives: rows of numbers, the arrays behind them, and its figures."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure, FigureBase

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.system.files import PathLike, expanded
from gr_afdm.system.outputs import atomic, check_writable, write_text
from gr_afdm.tabular import html_table
from gr_afdm.view.canvas import canvas
from gr_afdm.view.text import csv_lines

Row = dict[str, Any]
RESULTS, ARRAYS, PICTURES = "results.csv", "data.npz", ("png", "pdf")


class Plot(NamedTuple):
    draw: Callable[[FigureBase], None]
    inches: tuple[float, float] = (3.5, 3.2)  # one column of a paper


def rounded(value: float) -> float | None:
    return float(f"{value:.5g}") if np.isfinite(value) else None


def write_rows(path: Path, rows: list[Row]) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    write_text(path, csv_lines([columns, *(list(map(row.get, columns)) for row in rows)]), True)


class Results(list[Row]):
    """A list of rows, each a dictionary, which `pandas.DataFrame` takes."""

    def __init__(
        self, rows: Iterable[Row], plots: Mapping[str, Plot], arrays: dict[str, Array] | None = None
    ) -> None:
        super().__init__(rows)
        self._plots, self.arrays = plots, arrays or {}

    def _repr_html_(self) -> str:
        bands = "_low", "_high"
        return html_table([{k: v for k, v in row.items() if not k.endswith(bands)} for row in self])

    def plot(self, name: str | None = None, figure: FigureBase | None = None) -> FigureBase:
        """Draw one of its figures, by default the first."""
        if (name := name or next(iter(self._plots), "")) not in self._plots:
            known = ", ".join(self._plots) or "none"
            raise AfdmError(f"these results have no figure {name!r}. They have {known}.")
        figure = canvas(figure, *self._plots[name].inches)
        self._plots[name].draw(figure)
        return figure

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write `results.csv`, any arrays as `data.npz`, and each figure as PNG and PDF."""
        folder = expanded(folder)
        if folder.is_file():
            raise AfdmError(f"{folder} is a file. Give a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        pictures = [f"{name}.{kind}" for name in self._plots for kind in PICTURES]
        for name in (RESULTS, *[ARRAYS] * bool(self.arrays), *pictures):
            check_writable(folder / name, overwrite)
        write_rows(folder / RESULTS, self)
        if self.arrays:
            with atomic(folder / ARRAYS, True) as scratch, scratch.open("wb") as file:
                np.savez(file, **self.arrays)  # type: ignore[arg-type]
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
            for name in self._plots:
                figure = self.plot(name)
                assert isinstance(figure, Figure)
                for kind in PICTURES:
                    with atomic(folder / f"{name}.{kind}", True) as scratch:
                        figure.savefig(scratch, dpi=200)
                    figure.set_layout_engine("none")  # it is laid out now, which takes a while
