"""The kinds of sweep, and what a folder and a cluster need of each."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from gr_afdm.evaluation import figures, summary, trials
from gr_afdm.evaluation.ber import results as ber_results
from gr_afdm.evaluation.ber import trials as ber_trials
from gr_afdm.evaluation.ber.settings import BerSettings
from gr_afdm.evaluation.results import Plot, Results, Row
from gr_afdm.evaluation.settings import Point, Settings

AnySettings = Settings | BerSettings
Trial = dict[str, Any]
FIGURE_NAMES = (*figures.FIGURES, *ber_results.FIGURES)


class Study(NamedTuple):
    run_trial: Callable[[str, Mapping[str, Any], tuple[Any, ...], int], Trial]
    rows_at: Callable[[Any, Point, list[Trial]], list[Row]]
    timing_at: Callable[[Any, Point, list[Trial]], list[Row]]
    plots: Callable[[Any, list[Row]], dict[str, Plot]]
    shown: tuple[str, ...]  # the columns that are printed


def study_of(settings: AnySettings) -> Study:
    if isinstance(settings, BerSettings):
        shown = "snr_db", *ber_results.FIGURES
        return Study(
            ber_trials.run_trial, ber_results.rows_at, lambda *_: [], ber_results.plots, shown
        )
    places = ["waveform"] * bool(settings.waveforms) + [
        *filter(None, [settings.vary]),
        settings.axis,
    ]
    shown = *dict.fromkeys(places), *summary.MEASURES, "detection_rate"
    return Study(trials.run_trial, summary.rows_at, summary.timing_at, figures.plots, shown)


def summed_up(
    settings: AnySettings, done: Mapping[Point, list[Trial]]
) -> tuple[Results, list[Row]]:
    """Return a sweep's results, and the rows of its times, which vary between runs."""
    study = study_of(settings)
    rows, times = (
        [row for point in settings.points for row in rows_at(settings, point, done[point])]
        for rows_at in (study.rows_at, study.timing_at)
    )
    return Results(rows, study.plots(settings, rows + times)), times
