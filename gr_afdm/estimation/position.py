"""Where a target is: its path's length and rate and, between two placed sites, its x and y."""

import cmath
import math
from dataclasses import replace

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.estimation.bistatic import AOA, AOD, CURVATURE, LENGTH, RATE, measured, predicted
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile
from gr_afdm.system.compiled import kernel, reads, writes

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
    if profile.rx.position_m is None or length is None or math.isnan(length + target.aoa_deg):
        return target
    target = _with_honest_range(profile, target)
    placed = _place(profile, target)
    if placed is None:
        return target
    (x, y), covariance, _ = placed
    x_std, y_std = np.sqrt(covariance.diagonal()).tolist()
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


def _first_guess(profile: Profile, values: Array, deviations: Array) -> complex | None:
    """Return where the AoA's ray meets the ellipse of the path length, or else the AoD's ray.

    A target that may lie on the line between the sites has no such point. Points are x + jy.
    """
    tx, rx = (complex(*site.position_m or ()) for site in (profile.tx, profile.rx))
    aoa, aod, length = values[:CURVATURE].tolist()
    baseline, ray = abs(tx - rx), cmath.rect(1, math.radians(profile.rx.facing_deg + aoa))
    # An excess under 2σ, or under the thousandth to which sites are surveyed, may be none at all.
    if length - baseline > max(2 * deviations[LENGTH], 1e-3 * baseline):
        return rx + ray * (length**2 - baseline**2) / (2 * (length - ((tx - rx) / ray).real))
    if math.isnan(aod) or baseline - length > 3 * deviations[LENGTH]:
        return None
    leaving = cmath.rect(1, math.radians(profile.tx.facing_deg + aod))
    # The rays must cross at more than three deviations of their angles, and ahead of both sites.
    crossing = (ray / leaving).imag
    if abs(crossing) < math.radians(3 * math.hypot(deviations[AOA], deviations[AOD]) + 1):
        return None
    from_rx, from_tx = (((tx - rx) / other).imag / crossing for other in (leaving, ray))
    return rx + ray * from_rx if min(from_rx, from_tx) > 0 else None


@kernel(writes("f8", 1), *[reads("f8", 1)] * 3, reads("f8", 2))
def step_toward(
    state: Array, values: Array, deviations: Array, expected: Array, jacobian: Array
) -> tuple[Array, float, float]:
    """Move a state's x and y by one Gauss-Newton step, at most half way to the nearer site.

    Return their covariance, the χ² before the step, and the whole step's length in deviations.
    """
    xx = xy = yy = pull_x = pull_y = squares = 0.0
    for entry in range(RATE):
        if math.isfinite(values[entry]):
            error = (values[entry] - expected[entry]) / deviations[entry]
            x, y = jacobian[entry, 0] / deviations[entry], jacobian[entry, 1] / deviations[entry]
            xx, xy, yy, squares = xx + x * x, xy + x * y, yy + y * y, squares + error * error
            pull_x, pull_y = pull_x + x * error, pull_y + y * error
    xx, yy = xx + 1e-14 * (xx + yy), yy + 1e-14 * (xx + yy)
    covariance, determinant = np.empty((2, 2)), xx * yy - xy * xy
    covariance[0, 0], covariance[1, 1] = yy / determinant, xx / determinant
    covariance[0, 1] = covariance[1, 0] = -xy / determinant
    x, y = (yy * pull_x - xy * pull_y) / determinant, (xx * pull_y - xy * pull_x) / determinant
    nearest_m = min(1 / expected[CURVATURE], expected[LENGTH] - 1 / expected[CURVATURE])
    shortened = max(2 * math.hypot(x, y) / nearest_m, 1.0)
    state[0], state[1] = state[0] + x / shortened, state[1] + y / shortened
    return covariance, squares, math.sqrt(abs(x * pull_x + y * pull_y))


def _place(profile: Profile, target: Target) -> tuple[Array, Array, float] | None:
    """Return the point that best fits angles, path length and range, its covariance and misfit."""
    values, deviations = measured(profile, target)
    point = _first_guess(profile, values, deviations)
    if point is None:
        return None
    state, used = (
        np.array([point.real, point.imag, 0, 0]),
        np.count_nonzero(np.isfinite(values[:RATE])),
    )
    for _ in range(6):
        covariance, squares, moved = step_toward(
            state, values, deviations, *predicted(profile, state)
        )
        if moved < 0.05:  # in deviations; the step after is far smaller
            break
    misfit = squares / max(used - 2, 1)
    widened = misfit if misfit > LARGEST_MISFIT else 1  # two bounces
    return state[:2], covariance * widened, misfit
