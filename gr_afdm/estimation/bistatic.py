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
_LEAST_DEVIATIONS = np.array([1e-6, 1e-6, 1e-6, 1e-9, 1e-6])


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


@kernel(reads("f8", 2), reads("f8", 2), reads("f8", 2), reads("f8", 2))
def normalised(
    errors: Array, deviations: Array, jacobian: Array, spread: Array
) -> tuple[Array, Array]:
    """Weigh several measurements' errors [n, entry] at once. Entries that are NaN are left out.

    Each has the covariance S = diag(deviations²) + jacobian @ spread @ jacobian.T. Return Aᵀ S⁻¹ A,
    where A's columns are the errors and the slopes by x and by y, and the log of S's determinant.
    """
    count, entries = errors.shape
    products, logs = np.zeros((count, 3, 3)), np.zeros(count)
    common, table = np.zeros((entries, entries)), np.empty((entries, entries + 3))  # [S A]
    for i, j, a, b in np.ndindex(entries, entries, len(spread), len(spread)):
        common[i, j] += jacobian[i, a] * spread[a, b] * jacobian[j, b]
    for n in range(count):
        for i in range(entries):
            for j in range(entries):
                table[i, j] = common[i, j] + (deviations[n, i] ** 2 if i == j else 0.0)
            table[i, -3], table[i, -2], table[i, -1] = errors[n, i], jacobian[i, 0], jacobian[i, 1]
        for i in range(entries):  # Gaussian elimination, which leaves the rows independent
            if not np.isfinite(errors[n, i]):
                continue
            logs[n] += np.log(table[i, i])
            for a, b in np.ndindex(3, 3):
                products[n, a, b] += table[i, entries + a] * table[i, entries + b] / table[i, i]
            for row in range(i + 1, entries):
                for column in range(i + 1, entries + 3):
                    table[row, column] -= table[row, i] / table[i, i] * table[i, column]
    return products, logs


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
    stated = np.maximum(deviations, _LEAST_DEVIATIONS)
    return np.where(np.isnan(stated), np.nan, np.array(values, float)), stated
