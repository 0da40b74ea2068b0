"""Where a target is: its path's length and rate and, between two placed sites, its x and y."""

from dataclasses import replace

import numpy as np

from gr_afdm.dsp.arrays import Array, wrap
from gr_afdm.dsp.geometry import LIGHT_MPS, direction, seen_from
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

# Χ² per degree of freedom: three deviations, which noise passes at most 0.3% of the time.
LARGEST_MISFIT = 9


def with_position(profile: Profile, target: Target) -> Target:
    """Return the target with all that the profile's geometry adds to it."""
    # A free-running receiver measures delay beyond the direct path, so it needs that one's length.
    baseline = profile.baseline_m if profile.free_running else 0.0
    length = None if baseline is None else baseline + target.delay_s * LIGHT_MPS
    rate = -target.doppler_hz * profile.waveform.wavelength_m + 0.0
    target = replace(target, path_length_m=length, path_rate_mps=rate)
    if profile.rx.position_m is None or length is None or np.isnan(length + target.aoa_deg):
        return target
    placed = _place(profile, target, length)
    if placed is None:
        return target
    (x, y), covariance = placed
    x_std, y_std = np.sqrt(np.diag(covariance)).tolist()
    return replace(
        target,
        x_m=float(x),
        y_m=float(y),
        x_std_m=x_std,
        y_std_m=y_std,
        xy_correlation=float(covariance[0, 1] / (x_std * y_std)),
    )


def _place(profile: Profile, target: Target, length: float) -> tuple[Array, Array] | None:
    """Return the point that best fits angles, path length and range, and its covariance.

    It starts where the AoA's ray meets the ellipse of the path length. A path no longer than the
    direct one has no such point.
    """
    tx, rx = np.array(profile.tx.position_m), np.array(profile.rx.position_m)
    baseline = float(np.linalg.norm(tx - rx))
    length_std = max((target.delay_std_s or 0) * LIGHT_MPS, 1e-6)
    # Within two deviations of the direct path, or an empirical 0.1%, the ellipse is a line.
    if length - baseline < max(2 * length_std, 1e-3 * baseline):
        return None
    ray = direction(profile.rx.facing_deg + target.aoa_deg)
    point = rx + ray * (length**2 - baseline**2) / (2 * (length - ray @ (tx - rx)))
    for _ in range(6):  # Gauss-Newton; a step goes at most half way to the nearer site
        aoa, back = seen_from(rx, profile.rx.facing_deg, point)
        aod, out = seen_from(tx, profile.tx.facing_deg, point)
        from_rx, from_tx = (
            direction(profile.rx.facing_deg + aoa),
            direction(profile.tx.facing_deg + aod),
        )
        across = np.degrees([[0, -1], [1, 0]])
        rows = [  # the gradient by position, the error, and the deviation
            (across @ from_rx / back, wrap(target.aoa_deg - aoa, 360), target.aoa_std_deg or 1e-6),
            (from_rx + from_tx, length - out - back, length_std),
        ]
        if target.aod_deg is not None and target.aod_std_deg and abs(aod) < 90:
            rows.append((across @ from_tx / out, target.aod_deg - aod, target.aod_std_deg))
        if target.range_m is not None and target.range_std_m:
            rows.append(
                (from_rx, target.range_m - back, target.range_std_m * (back / target.range_m) ** 2)
            )
        jacobian = np.array([gradient / deviation for gradient, _, deviation in rows])
        errors = np.array([error / deviation for _, error, deviation in rows])
        solver = np.linalg.pinv(jacobian)
        step = solver @ errors
        point = point + step / max(2 * np.linalg.norm(step) / min(back, out), 1)
        if np.linalg.norm(jacobian @ step) < 0.01:  # in deviations
            break
    misfit = errors @ errors / max(len(rows) - 2, 1)
    inflation = misfit if misfit > LARGEST_MISFIT else 1  # a wall, or two bounces
    return point, solver @ solver.T * inflation
