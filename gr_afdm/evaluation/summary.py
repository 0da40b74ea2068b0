"""From trials to the rows of `results.csv`.

RMSE and NMSE are the paper's: of the vector of all targets' values. They are taken over the
targets that were found; the misses stand beside them. Bands are 95%, from a bootstrap of trials.
"""

import warnings
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.bound import cramer_rao_bound
from gr_afdm.evaluation.results import Row, rounded
from gr_afdm.evaluation.settings import DATA_SLOTS, Point, Settings
from gr_afdm.evaluation.trials import PARAMETERS
from gr_afdm.link.packets import Packets
from gr_afdm.simulation.truth import expected, visible

MEASURES = ("aoa_rmse_deg", "range_rmse_m", "aod_rmse_deg", "delay_nmse", "doppler_nmse")
BOUND = "bound"
RESAMPLES = 400  # leaves 10 beyond each end of a 95% band


def _measures(squares: Array, truth: Array, counted: Array) -> Array:
    """Return the five measures from each path's mean squared errors, [..., path, parameter].

    They are the RMSE and NMSE of the paper's section IV.
    """
    totals = np.nanmean(np.where(counted, squares, np.nan), axis=-2) * counted.sum(axis=0)
    sizes = (truth[:, 3:] ** 2).sum(axis=0)
    return np.concatenate(
        [np.sqrt(totals[..., :3]), totals[..., 3:] / np.where(sizes, sizes, np.nan)], -1
    )


def _columns(settings: Settings, point: Point) -> Row:
    columns: Row = {"waveform": point.waveform} if point.waveform else {}
    columns |= {"snr_db": point.snr_db} | ({settings.vary: point.value} if settings.vary else {})
    if settings.vary == DATA_SLOTS:
        profile = settings.at(point)[0]
        payload = Packets(profile).capacity if profile.link else 0
        columns["data_share"] = rounded(profile.data_slots / profile.frame_slots)
        columns["peak_rate_bps"] = round(8 * payload / profile.frame_s)
    return columns


def rows_at(settings: Settings, point: Point, trials: list[dict[str, Any]]) -> list[Row]:
    """Return one row for each method at a point, and one for the bound."""
    profile, scene = settings.at(point)
    paths = expected(profile, scene, 0)
    truth = np.array(
        [[getattr(path, name) or 0 for name in PARAMETERS] for path in paths], float
    ).reshape(-1, 5)
    counted = np.ones(truth.shape, bool)
    counted[:, 1] = (truth[:, 1] > 0) & (truth[:, 1] < profile.near_field_m)  # near targets only
    place = _columns(settings, point)
    picks = np.random.default_rng(0).integers(len(trials), size=(RESAMPLES, len(trials)))
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # means of nothing are NaN, as meant
        for method in settings.methods:
            results = [trial["methods"][method] for trial in trials]
            errors = np.array([[e or [None] * 5 for e in r["errors"]] for r in results], float)
            squares = errors.reshape(len(trials), -1, 5) ** 2
            found = np.array([sum(e is not None for e in r["errors"]) for r in results])
            values = [
                [
                    *_measures(np.nanmean(squares[some], axis=0), truth, counted),
                    found[some].mean() / np.float64(len(paths)),
                ]
                for some in (slice(None), *picks)
            ]
            row = {"method": method, **place, "trials": len(trials), "found": int(found.sum())}
            row["missed"] = len(trials) * len(paths) - row["found"]
            row["false"] = sum(result["false"] for result in results)
            bands = np.nanpercentile(values[1:], [2.5, 97.5], axis=0).T
            for name, value, (low, high) in zip(
                (*MEASURES, "detection_rate"), values[0], bands, strict=True
            ):
                row |= {
                    name: rounded(value),
                    f"{name}_low": rounded(low),
                    f"{name}_high": rounded(high),
                }
            rows.append(row)
        bounds = np.array(cramer_rao_bound(profile, scene)).reshape(-1, 5)
        bounds = bounds[visible(profile, scene)]
        bounds[:, 1] *= truth[:, 1] ** 2
        least = map(rounded, _measures(bounds**2, truth, counted))
    return [*rows, {"method": BOUND, **place, **dict(zip(MEASURES, least, strict=True))}]


def timing_at(settings: Settings, point: Point, trials: list[dict[str, Any]]) -> list[Row]:
    """Return each method's median time per tensor, and its quartiles. These vary between runs."""
    place = _columns(settings, point)
    rows = []
    for method in settings.methods:
        times = np.percentile([trial["methods"][method]["s"] for trial in trials], [50, 25, 75])
        keys = ("run_time_s", "run_time_s_low", "run_time_s_high")
        rows.append(
            {"method": method, **place, **dict(zip(keys, map(rounded, times), strict=True))}
        )
    return rows
