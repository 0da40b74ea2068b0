"""The receiver operating characteristic (ROC): detections against false alarms.

The estimator runs at its loosest `false_alarm_rate`, and a threshold on the SNR that it states is
then raised. It searches every angle, delay and Doppler. The theory beside it is for a detector that
is told the cell, so the gap between the two is the price of that search.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.figure import FigureBase
from scipy import stats

from gr_afdm.dsp.arrays import Array, decibels
from gr_afdm.errors import AfdmError, collected_warnings
from gr_afdm.estimation.interface import Method, make_estimator
from gr_afdm.evaluation.figures import COLOURS, finish
from gr_afdm.evaluation.results import Plot, Results, Row, rounded
from gr_afdm.evaluation.settings import check_draws, numbers
from gr_afdm.evaluation.tensor_model import model_tensor
from gr_afdm.receiver.tensor import symbols_shape
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.settings.scene import Path, Scene
from gr_afdm.simulation.truth import pair
from gr_afdm.system.files import PathLike
from gr_afdm.waveform.frame import mean_power

SNRS_DB, TRIALS, LOOSEST = (12.0, 14.0, 16.0), 400, 0.5
POINTS = 25  # on a curve, at most


def known_cell(snr_db: float, false_alarm: Array) -> Array:
    """Return Marcum's Q₁(√(2 SNR), √(-2 ln Pfa)): a steady echo of unknown phase in one cell."""
    return np.asarray(stats.ncx2.sf(-2 * np.log(false_alarm), 2, 2 * 10 ** (snr_db / 10)))


def _path(profile: Profile, rng: np.random.Generator) -> Path:
    wave, (aoa, aod, doppler) = profile.waveform, rng.uniform(-1, 1, 3)
    stated_hz = profile.processing.max_doppler_hz
    fastest_hz = min(wave.spacing_hz / 4, np.inf if stated_hz is None else stated_hz)
    fastest_hz = min(fastest_hz, 0.4 / profile.frame_s) if profile.frames > 1 else fastest_hz
    delay_s = rng.uniform(0.1, 0.9) * wave.prefix / wave.bandwidth_hz
    return Path(
        aoa_deg=45 * aoa, aod_deg=45 * aod, delay_s=delay_s, doppler_hz=doppler * fastest_hz
    )


def _strength(target: Target) -> float:
    if target.snr_db is None:
        raise AfdmError("a ROC curve needs an estimator whose targets have an snr_db.")
    return target.snr_db


def _rows(snrs_db: Sequence[float], alarms: Array, hits: Array) -> list[Row]:
    """Return each SNR's curve from the strongest false target of each trial, and the true ones."""
    heard = np.sort(alarms[np.isfinite(alarms)])[::-1]
    if not len(heard):
        raise AfdmError("noise alone gave no false target, so there is no curve. Take more trials.")
    counts = np.unique(np.geomspace(1, len(heard), POINTS).round().astype(int))
    return [
        {
            "snr_db": snr_db,
            "threshold_db": rounded(threshold),
            "false_alarm": rounded(rate := np.mean(alarms >= threshold)),
            "detection": rounded(np.mean(own >= threshold)),
            "known_cell": rounded(float(known_cell(snr_db, rate))),
        }
        for snr_db, own in zip(snrs_db, hits, strict=True)
        for threshold in heard[counts - 1]
    ]


def _draw(rows: list[Row], figure: FigureBase) -> None:
    axes, snrs_db = figure.subplots(), dict.fromkeys(row["snr_db"] for row in rows)
    rates = np.geomspace(1e-8, 1, 200)
    for snr_db, colour in zip(snrs_db, cycle(COLOURS), strict=False):
        own = [(row["false_alarm"], row["detection"]) for row in rows if row["snr_db"] == snr_db]
        axes.semilogx(*np.transpose(own), "o-", color=colour, lw=1, ms=2, label=f"{snr_db:g} dB")
        axes.semilogx(rates, known_cell(snr_db, rates), "--", color=colour, lw=1)
    axes.plot([], "--", color="black", lw=1, label="Known cell")
    axes.set(xlim=rates[[0, -1]], ylim=(0, 1.02))
    finish(axes, "Chance of a false alarm in a report", "Chance of detection", 4)


def roc(
    profile: PathLike | Profile = "paper",
    *,
    snr_db: Sequence[float] = SNRS_DB,
    trials: int = TRIALS,
    method: Method = "ml",
    seed: int = 0,
    advance: Callable[[], None] = lambda: None,
) -> Results:
    """Return a curve for each SNR, which is integrated over the interval, of one random far target.

    The tensors are those of the profile's arrays and waveform, on one clock and without clutter.
    """
    snrs_db, profile = numbers(snr_db, "snr_db"), load_profile(profile).in_one_place()
    check_draws(trials, seed)
    plain = {"sync": "shared_clock", "remove_static": False, "report_every_s": None}
    profile = profile.changed(radio=None, processing=plain | {"false_alarm_rate": LOOSEST})
    noise_db = decibels(mean_power(profile) / np.prod(symbols_shape(profile), dtype=float))
    estimator, found = make_estimator(profile, method), np.full((1 + len(snrs_db), trials), -np.inf)
    with collected_warnings():  # a false target may lie at the edge of the search
        for trial in range(trials):
            for curve, level_db in enumerate((None, *snrs_db)):
                rng = np.random.default_rng([seed, trial, level_db is None])
                paths = [] if level_db is None else [_path(profile, rng)]
                scene = Scene().changed(path=paths, snr_db=noise_db + (level_db or 0))
                targets = estimator.estimate(model_tensor(profile, scene, rng, sphere=True))
                if paths:
                    heard = [replace(t, aod_deg=None) for t in targets]  # too vague to judge by
                    targets = [targets[n] for n in pair(profile, heard, paths).values()]
                found[curve, trial] = max(map(_strength, targets), default=-np.inf)
            advance()
    rows = _rows(snrs_db, found[0], found[1:])
    arrays = {"snr_db": np.array(snrs_db), "false_db": found[0], "found_db": found[1:]}
    return Results(rows, {"roc": Plot(partial(_draw, rows))}, arrays)
