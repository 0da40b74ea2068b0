"""Where a target is: its path's length and rate and, between two placed sites, its x and y."""

import math
from collections.abc import Sequence

import numpy as np

from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.estimation.bistatic import Measurements, Sites
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

# χ² per degree of freedom: three deviations, which noise passes at most 0.3% of the time.
LARGEST_MISFIT = 9
GLINTING_WAVELENGTHS = 8  # of aperture. A shorter array's near field ends before a body fits in it


def with_path(profile: Profile, target: Target) -> Target:
    """Return the target with its path's length and rate."""
    # A free-running receiver measures delay beyond the direct path, so it needs that one's length.
    baseline = profile.baseline_m if profile.free_running else 0.0
    length = None if baseline is None else baseline + target.delay_s * LIGHT_MPS
    rate = -target.doppler_hz * profile.waveform.wavelength_m + 0.0
    return target.changed(path_length_m=length, path_rate_mps=rate)


def _with_distance(profile: Profile, target: Target) -> Target:
    """Return the target with the distance that its path's length gives, if it has no place."""
    baseline_m, length_m, known = profile.baseline_m, target.path_length_m, profile.direct_path
    if profile.is_monostatic:
        target = target.changed(radial_speed_mps=(target.path_rate_mps or 0.0) / 2)
    if target.distance_m is not None or baseline_m is None or length_m is None:
        return target
    error_m = (target.delay_std_s or 0) * LIGHT_MPS
    if profile.is_monostatic:  # its two legs differ by up to the baseline
        deviation_m = math.hypot(error_m / 2, baseline_m / 4)
        if length_m < -(LARGEST_MISFIT**0.5) * 2 * deviation_m:  # no place has such a path
            return target
        return target.changed(distance_m=max(length_m / 2, 0), distance_std_m=deviation_m)
    if known is None or target.aoa_deg is None or length_m - baseline_m <= 2 * error_m:
        return target
    # The ellipse about both sites, and its slopes by the length and by the angle off the baseline.
    off = math.radians(target.aoa_deg - known.aoa_deg)
    under_m = length_m - baseline_m * math.cos(off)
    distance_m = (length_m**2 - baseline_m**2) / (2 * under_m)
    by_angle_m = distance_m * baseline_m * math.sin(off) * math.radians(target.aoa_std_deg or 0)
    deviation_m = math.hypot((length_m - distance_m) * error_m, by_angle_m) / under_m
    return target.changed(distance_m=distance_m, distance_std_m=deviation_m)


def with_positions(profile: Profile, targets: Sequence[Target]) -> list[Target]:
    """Return the targets with all that the profile's geometry adds to them."""
    targets = [with_path(profile, target) for target in targets]
    if targets and not profile.no_tracks:
        targets = _placed(profile, targets)
    return [_with_distance(profile, target) for target in targets]


def _placed(profile: Profile, targets: list[Target]) -> list[Target]:
    sites = Sites.of(profile)
    is_long = profile.aperture_m > GLINTING_WAVELENGTHS * profile.waveform.wavelength_m
    if is_long and any(target.range_m for target in targets):
        targets = _with_honest_ranges(sites, targets)
    placed = sites.place(Measurements.of(targets))
    units, distances_m = (part[:, 0] for part in sites.legs(placed.places_m))
    for n in np.flatnonzero(np.isfinite(placed.places_m[:, 0])):
        misfit = placed.misfits[n] / max(placed.spare[n], 1)
        covariance = placed.covariances[n] * (misfit if misfit > LARGEST_MISFIT else 1)  # a bounce
        (x, y), (x_std, y_std) = (
            placed.places_m[n].tolist(),
            (covariance.diagonal() ** 0.5).tolist(),
        )
        lean = float(covariance[0, 1] / (x_std * y_std))
        targets[n] = targets[n].changed(
            x_m=x,
            y_m=y,
            x_std_m=x_std,
            y_std_m=y_std,
            xy_correlation=lean,
            distance_m=float(distances_m[n]),
            distance_std_m=math.sqrt(units[n, :2] @ covariance @ units[n, :2]),
        )
    return targets


def _with_honest_ranges(sites: Sites, targets: list[Target]) -> list[Target]:
    """Return targets whose ranges' deviations cover the distances that their other values give.

    Glints in one beam bend their common wavefront, and no residual shows it. An echo by way of a
    wall is left alone: its angles and its path name no one place.
    """
    placed, honest = sites.place(Measurements.of(targets).without_range()), list(targets)
    units, distances_m = (part[:, 0] for part in sites.legs(placed.places_m))
    for n, target in enumerate(targets):
        if target.range_m and target.range_std_m and placed.misfits[n] <= LARGEST_MISFIT:
            error_m, outward = float(distances_m[n]) - target.range_m, units[n, :2]
            variance = outward @ placed.covariances[n] @ outward + target.range_std_m**2
            if error_m**2 > LARGEST_MISFIT * variance:
                honest[n] = target.changed(range_std_m=math.hypot(target.range_std_m, error_m))
    return honest
