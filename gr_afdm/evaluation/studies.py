"""The kinds of sweep, and what a folder and a cluster need of each."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from gr_afdm.evaluation import figures, summary, trials
from gr_afdm.evaluation.ber import results as ber_results
from gr_afdm.evaluation.ber import trials as ber_trials
from gr_afdm.evaluation.ber.settings import BerSettings
from gr_afdm.evaluation.settings import Point, Settings
from gr_afdm.evaluation.summary import Row

AnySettings = Settings | BerSettings
RESULTS, TIMING = "results.csv", "timing.csv"
FIGURE_NAMES = (*figures.FIGURES, *ber_results.FIGURES)


class Study(NamedTuple):
    run_trial: Callable[[str, dict[str, str], tuple[Any, ...], int], dict[str, Any]]
    tables: dict[str, Callable[[Any, Point, list[dict[str, Any]]], list[Row]]]  # by their files
    figures: Callable[[Any, list[Row]], Iterator[tuple[str, Figure]]]
    shown: tuple[str, ...]  # the columns that are printed


def study_of(settings: AnySettings) -> Study:
    if isinstance(settings, BerSettings):
        shown = "snr_db", *ber_results.FIGURES
        return Study(
            ber_trials.run_trial, {RESULTS: ber_results.rows_at}, ber_results.figures, shown
        )
    return Study(
        trials.run_trial,
        {RESULTS: summary.rows_at, TIMING: summary.timing_at},
        figures.figures,
        (settings.vary or "snr_db", *summary.MEASURES, "detection_rate"),
    )
