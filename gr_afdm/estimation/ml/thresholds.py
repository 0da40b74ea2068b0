"""How strong an echo must be for noise to give it no more often than the false-alarm rate."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, polynomial

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.antennas import AntennaArray
from gr_afdm.estimation.model import Model

# Of the false alarms, this share is spent on plane waves, and the rest on all curved ones. Those
# are many and targets seldom are so near, so far targets get the lower threshold.
PLANE_SHARE = 0.8


class Thresholds(NamedTuple):
    """The SNRs of a generalised likelihood ratio test (GLRT), for plane waves and curved ones."""

    plane: float
    curved: float

    def for_estimated_noise(self, count: float) -> "Thresholds":
        return Thresholds(*(float(cfar_factor(threshold, count)) for threshold in self))


def cfar_factor(threshold: Array | float, count: Array | float) -> Array:
    """Return the threshold with the same false alarms when `count` values gave the noise level.

    This is the cell-averaging CFAR factor N (Pfa^(-1/N) - 1), with Pfa = exp(-threshold). The cap
    only keeps it finite.
    """
    return np.asarray(count * np.expm1(np.minimum(threshold / count, 20)))


def _threshold(spans: list[tuple[float, bool]], rate: float) -> float:
    """Return the SNR that noise passes `rate` times in a search of these spans.

    The matched filter's output over continuous parameters is a smooth Gaussian field, and the
    number of its peaks over a high threshold is its expected Euler characteristic (Adler and
    Taylor, 2007). Each span is a parameter's length times the deviation of the phase's slope by
    it, and whether it has ends or is a circle.
    """
    volumes = np.ones(1)
    for length, has_ends in spans:
        volumes = polynomial.polymul(volumes, [has_ends or not length, length / np.sqrt(2 * np.pi)])
    threshold = 30.0  # only the start of a fixed-point iteration
    for _ in range(12):
        cells = max(float(hermite_e.hermeval(np.sqrt(2 * threshold), volumes)), 1)
        threshold = float(np.log(cells / rate))
    return threshold


def _angles(array: AntennaArray, whole_circle: bool) -> tuple[float, bool]:
    slope = 2 * np.pi * array.positions_m[:, 0].std() / array.wavelength_m
    if array.spacing and (whole_circle or array.spacing >= 0.5):
        return slope / array.spacing, False
    return 2 * slope, True


def thresholds(model: Model, false_alarm_rate: float) -> Thresholds:
    """Return the thresholds at which noise gives `false_alarm_rate` echoes in an interval."""
    uniform, sounding, rx = 2 * np.pi / np.sqrt(12), model.sounding, model.rx
    spans = [
        _angles(rx, False),
        _angles(model.tx, True),
        (uniform * sounding.most_delay, True),
        (uniform * 2 * sounding.most_doppler, True),
        (uniform * np.sqrt((model.frames - model.zero_mean) ** 2 - 1), False),
    ]
    bend = 2 / 3 / (model.nearest_m * rx.wavelength_m)  # cos²θ averages two thirds
    curved = [*spans, (np.pi * bend * (rx.positions_m[:, 0] ** 2).std(), True)]
    return Thresholds(
        _threshold(spans, PLANE_SHARE * false_alarm_rate),
        _threshold(curved, (1 - PLANE_SHARE) * false_alarm_rate),
    )
