"""Where a target is: its path's length and rate and, between two placed sites, its x and y."""

import math
from dataclasses import replace

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import LIGHT_MPS, direction
from gr_afdm.estimation.bistatic import AOA, AOD, CURVATURE, LENGTH, RATE, measured, predicted
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

# χ² per degree of freedom: three deviations, which noise passes at most 0.3% of the time.
LARGEST_MISFIT = 9
GLINTING_WAVELENGTHS = 8  # of aperture. A shorter array's near field ends before a body fits in it


def with_position(profile: Profile, target: Target) -> Target:
    """Return the target with all that the profile's geometry adds to it."""
    # A free-running receiver measures delay beyond the direct path, so it needs that one's length.
    baseline = profile.baseline_m if profile.free_running else 0.0
    length = None if baseline is None else baseline + target.delay_s * LIGHT_MPS
    rate = -target.doppler_hz * profile.waveform.wavelength_m + 0.0
    target = replace(target, path_length_m=length, path_rate_mps=rate)
    if profile.rx.position_m is None or length is None or np.isnan(length + target.aoa_deg):
        return target
    target = _with_honest_range(profile, target)
    placed = _place(profile, target)
    if placed is None:
        return target
    (x, y), covariance, _ = placed
    x_std, y_std = np.sqrt(np.diag(covariance)).tolist()
    return replace(
        target,
        x_m=float(x),
        y_m=float(y),
        x_std_m=x_std,
        y_std_m=y_std,
        xy_correlation=float(covariance[0, 1] / (x_std * y_std)),
    )


def _with_honest_range(profile: Profile, target: Target) -> Target:
    """Return a target whose range's deviation covers the distance that its other values give.

    Glints in one beam bend their common wavefront, and no residual shows it. An echo by way of a
    wall is left alone: its angles and its path name no one place.
    """
    long = profile.aperture_m > GLINTING_WAVELENGTHS * profile.waveform.wavelength_m
    if not (long and target.range_m and target.range_std_m):
        return target
    placed = _place(profile, replace(target, range_m=None))
    if placed is None or placed[2] > LARGEST_MISFIT:
        return target
    toward = placed[0] - profile.rx.position_m
    distance_m = math.hypot(*toward)
    variance = toward @ placed[1] @ toward / distance_m**2 + target.range_std_m**2
    if (distance_m - target.range_m) ** 2 < LARGEST_MISFIT * variance:
        return target
    return replace(target, range_std_m=math.hypot(target.range_std_m, distance_m - target.range_m))


def _first_guess(profile: Profile, values: Array, deviations: Array) -> Array | None:
    """Return where the AoA's ray meets the ellipse of the path length, or else the AoD's ray.

    A target that may lie on the line between the sites has no such point.
    """
    tx, rx = np.array(profile.tx.position_m), np.array(profile.rx.position_m)
    baseline, length = float(np.linalg.norm(tx - rx)), values[LENGTH]
    ray = direction(profile.rx.facing_deg + values[AOA])
    # An excess under 2σ, or under the thousandth to which sites are surveyed, may be none at all.
    if length - baseline > max(2 * deviations[LENGTH], 1e-3 * baseline):
        return np.asarray(rx + ray * (length**2 - baseline**2) / (2 * (length - ray @ (tx - rx))))
    if np.isnan(values[AOD]) or baseline - length > 3 * deviations[LENGTH]:
        return None
    rays = np.array([ray, -direction(profile.tx.facing_deg + values[AOD])]).T
    # The rays must cross at more than three deviations of their angles, and ahead of both sites.
    if abs(np.linalg.det(rays)) < np.radians(3 * np.hypot(deviations[AOA], deviations[AOD]) + 1):
        return None
    distances = np.linalg.solve(rays, tx - rx)
    return rx + ray * distances[0] if distances.min() > 0 else None


def _place(profile: Profile, target: Target) -> tuple[Array, Array, float] | None:
    """Return the point that best fits angles, path length and range, its covariance and misfit."""
    values, deviations = measured(profile, target)
    point = _first_guess(profile, values, deviations)
    if point is None:
        return None
    used = np.flatnonzero(np.isfinite(values[:RATE]))
    for _ in range(6):  # Gauss-Newton
        expected, jacobian = predicted(profile, np.array([*point, 0, 0]))
        jacobian = jacobian[used, :2] / deviations[used, None]
        errors = (values - expected)[used] / deviations[used]
        normal = jacobian.T @ jacobian
        solver = np.linalg.solve(normal + 1e-14 * normal.trace() * np.eye(2), jacobian.T)
        step = solver @ errors
        nearest_m = min(1 / expected[CURVATURE], expected[LENGTH] - 1 / expected[CURVATURE])
        point = point + step / max(2 * math.hypot(*step) / nearest_m, 1)
        if math.hypot(*jacobian @ step) < 0.05:  # in deviations; the step after is far smaller
            break
    misfit = errors @ errors / max(len(used) - 2, 1)
    widened = misfit if misfit > LARGEST_MISFIT else 1  # two bounces
    return point, solver @ solver.T * widened, misfit
