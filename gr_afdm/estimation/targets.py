"""From an estimator's own parameters to a target in the units of a report."""

import math
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import decibels, wrap
from gr_afdm.estimation.antennas import AntennaArray
from gr_afdm.report import Target

# A curvature must be this many deviations above zero to give a range. A plane wave passes 0.13% of
# the time, the Gaussian tail.
RANGE_SIGMAS = 3
ALIAS_CHI_SQUARED = 14  # twice the log of a likelihood ratio of e⁷, about 1,100


class Echo(NamedTuple):
    """The five parameters, or their standard deviations."""

    rx_sine: float
    curvature: float  # 1 / range, in 1/m
    tx_sine: float
    delay_s: float
    doppler_hz: float


def remove_doppler(step: float, doppler_hz: float, slot_s: float, spacing: float) -> float:
    """Return the sine of the AoD from the phase step between two slots: Eq. (24).

    Antennas send in turn, so a moving target adds 2π ν T_slot to each step. That is taken off
    and the rest is wrapped before it is scaled; the paper's formula adds a frequency to a sine.
    """
    return float(wrap(step - 2 * np.pi * doppler_hz * slot_s) / (2 * np.pi * spacing))


def _angle(sine: float, deviation: float) -> tuple[float, float]:
    """Return an angle and its deviation in degrees. Near endfire the slope is not finite."""
    sine = min(max(sine, -1.0), 1.0)
    cosine = math.sqrt(max(1 - sine**2, min(deviation / 2, 1), 1e-30))
    return math.degrees(math.asin(sine)), min(math.degrees(deviation / cosine), 90.0)


def make_target(
    tx: AntennaArray,
    rx: AntennaArray,
    echo: Echo,
    deviation: Echo,
    snr: float,
    nearest_m: float = 0,
) -> Target:
    """Return the target with these parameters and deviations; `snr` is a power ratio.

    The angles and the range are the inverse of Eq. (6). A range errs further outward than inward,
    so two of its deviations reach as far out as two of the curvature's do. There is no range where
    even one at `nearest_m`, the nearest that is expected, would not stand out.
    """
    echo, deviation = Echo(*map(float, echo)), Echo(*map(float, deviation))
    aoa, aoa_std = _angle(echo.rx_sine, deviation.rx_sine)
    aod, aod_std = _angle(echo.tx_sine, deviation.tx_sine)
    bend, bend_std = echo.curvature, deviation.curvature
    curved = bend > RANGE_SIGMAS * bend_std and RANGE_SIGMAS * bend_std * nearest_m < 1
    steered = len(tx) > 1
    return Target(
        aoa_deg=aoa if len(rx) > 1 else None,
        range_m=1 / bend if curved else None,
        aod_deg=aod if steered else None,
        delay_s=echo.delay_s,
        doppler_hz=echo.doppler_hz,
        snr_db=decibels(snr),
        aoa_std_deg=aoa_std if len(rx) > 1 else None,
        range_std_m=(1 / (bend - 2 * bend_std) - 1 / bend) / 2 if curved else None,
        aod_std_deg=aod_std if steered else None,
        delay_std_s=deviation.delay_s,
        doppler_std_hz=deviation.doppler_hz,
        near_field=curved and bend * rx.near_field_m > 1,
    )


def resolve_doppler(
    within_hz: float, within_std_hz: float, across_hz: float, rate_hz: float, fastest_hz: float
) -> float:
    """Return the alias of the Doppler across frames that agrees with the Doppler within a symbol.

    The first is precise but repeats at the frames' `rate_hz`. Most targets are slow, so a faster
    alias has to be about a thousand times likelier than the slowest before it is believed, and
    none is beyond `fastest_hz`.
    """
    slowest = wrap(across_hz, rate_hz)
    low, high = ((sign * max(fastest_hz, abs(slowest)) - slowest) / rate_hz for sign in (-1, 1))
    turns = min(max(round((within_hz - slowest) / rate_hz), np.ceil(low)), np.floor(high))
    nearest = slowest + turns * rate_hz
    gain = (within_hz - slowest) ** 2 - (within_hz - nearest) ** 2
    return float(nearest if gain > ALIAS_CHI_SQUARED * within_std_hz**2 else slowest)
