"""What two placed sites measure of a point that moves in their plane, and its derivatives."""

import math

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile
from gr_afdm.system.compiled import kernel, reads

# A measurement's entries: degrees, metres, 1 / metres and metres a second.
AOA, AOD, LENGTH, CURVATURE, RATE = range(5)


@kernel(reads("f8", 2), reads("f8", 1, contiguous=False))
def seen_by(sites: Array, state: Array) -> tuple[Array, Array]:
    """Return `predicted` for sites [rx and tx, 3], each an x, a y and a facing in degrees."""
    values, jacobian = np.zeros(5), np.zeros((5, 4))
    for angle in (AOA, AOD):
        x, y, vx, vy = state[0] - sites[angle, 0], state[1] - sites[angle, 1], state[2], state[3]
        distance = max(math.hypot(x, y), 1e-3)
        x, y, across = x / distance, y / distance, (x * vy - y * vx) / distance**2
        bearing = math.atan2(y, x) - math.radians(sites[angle, 2])
        per_m = math.degrees(math.copysign(1, math.cos(bearing))) / distance  # mirrored behind
        values[angle] = math.degrees(math.asin(math.sin(bearing)))
        jacobian[angle, 0], jacobian[angle, 1] = -y * per_m, x * per_m
        values[LENGTH] += distance
        values[RATE] += x * vx + y * vy
        for axis, (along, turned) in enumerate(((x, -y), (y, x))):
            jacobian[LENGTH, axis] += along
            jacobian[RATE, axis] += turned * across
            jacobian[RATE, 2 + axis] += along
            if angle == AOA:
                values[CURVATURE], jacobian[CURVATURE, axis] = 1 / distance, -along / distance**2
    return values, jacobian


def predicted(profile: Profile, state: Array) -> tuple[Array, Array]:
    """Return the measurement of a state (x, y, vx, vy), and its Jacobian."""
    rx, tx = profile.rx, profile.tx
    assert rx.position_m is not None
    assert tx.position_m is not None
    sites = np.array([(*rx.position_m, rx.facing_deg), (*tx.position_m, tx.facing_deg)], float)
    return seen_by(sites, np.asarray(state, float))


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
