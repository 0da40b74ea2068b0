"""What two placed sites measure of a point that moves in their plane, and its derivatives."""

import math

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import Site

# A measurement's entries: degrees, metres, 1 / metres and metres a second.
AOA, AOD, LENGTH, CURVATURE, RATE = range(5)


def _leg(site: Site, state: Array) -> tuple[float, float, Array]:
    """Return a point's angle and distance, and rows of the gradients of those and of its rate."""
    assert site.position_m is not None
    x, y, vx, vy = state.tolist()
    x, y = x - site.position_m[0], y - site.position_m[1]
    distance = max(math.hypot(x, y), 1e-3)
    x, y, across = x / distance, y / distance, (x * vy - y * vx) / distance**2
    bearing = math.atan2(y, x) - math.radians(site.facing_deg)
    per_m = math.degrees(math.copysign(1, math.cos(bearing))) / distance  # behind, it is mirrored
    rows = [[-y * per_m, x * per_m, 0, 0], [x, y, 0, 0], [-y * across, x * across, x, y]]
    return math.degrees(math.asin(math.sin(bearing))), distance, np.array(rows)


def predicted(profile: Profile, state: Array) -> tuple[Array, Array]:
    """Return the measurement of a state (x, y, vx, vy), and its Jacobian."""
    aoa, back, rx = _leg(profile.rx, state)
    aod, out, tx = _leg(profile.tx, state)
    jacobian = np.array([rx[0], tx[0], rx[1] + tx[1], -rx[1] / back**2, rx[2] + tx[2]])
    return np.array([aoa, aod, back + out, 1 / back, jacobian[RATE, 2:] @ state[2:]]), jacobian


def measured(profile: Profile, target: Target) -> tuple[Array, Array]:
    """Return a target's measurement, NaN where it has none, and the deviations that it states."""
    range_m = target.range_m or math.nan
    values = [
        target.aoa_deg,
        target.aod_deg,
        target.path_length_m,
        1 / range_m,
        target.path_rate_mps,
    ]
    deviations = [
        target.aoa_std_deg or 0,
        target.aod_std_deg or math.nan,
        (target.delay_std_s or 0) * LIGHT_MPS,
        (target.range_std_m or math.nan) / range_m**2,
        (target.doppler_std_hz or 0) * profile.waveform.wavelength_m,
    ]
    stated = np.maximum(deviations, 1e-6 * np.array([1, 1, 1, 1e-3, 1]))
    return np.where(np.isnan(stated), np.nan, np.array(values, float)), stated
