"""The levels of geometric rays, against the direct path in free space.

The bistatic radar equation over Friis's gives an echo the amplitude

    √(σ / 4π) · (g_tx / R_tx) · (g_rx / R_rx) / (g_tx0 g_rx0 / L)

where g is an element's field pattern along a leg, and g0 is that along the baseline, of length L.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array, decibels
from gr_afdm.dsp.geometry import direction
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import Site

BEHIND = 0.1  # of the field at broadside: a front-to-back ratio of 20 dB, usual for a patch
NEAREST_M = 0.2  # about a body's radius. A point has no meaning closer than that


def spreading(site: Site, toward_m: Array) -> Array:
    """Return g / R for points [..., 3] that are given from the array's centre.

    The pattern is a cardioid cubed, over a floor: 82° wide at half power, as a patch is.
    """
    distance = np.sqrt((toward_m**2).sum(axis=-1))
    cardioid = (1 + toward_m[..., :2] @ direction(site.facing_deg) / np.maximum(distance, 1e-9)) / 2
    return (BEHIND + (1 - BEHIND) * cardioid**3) / np.maximum(distance, NEAREST_M)


def free_space(profile: Profile) -> float:
    """Return g_tx0 g_rx0 / L, the amplitude that counts as 0 dB."""
    length = profile.baseline_m or 0
    if length < NEAREST_M:
        raise AfdmError(
            f"the scene's levels count from the direct path, but the sites are {length:.3g} m "
            f"apart. Move the profile's position_m at least {NEAREST_M} m apart."
        )
    toward = np.append(np.array(profile.rx.position_m) - np.array(profile.tx.position_m), 0)
    return float(spreading(profile.tx, toward) * spreading(profile.rx, -toward) * length)


def scattering(rcs_m2: Array | float) -> Array:
    """Return √(σ / 4π), in metres."""
    return np.sqrt(np.asarray(rcs_m2) / (4 * np.pi))


def echo_db(profile: Profile, at: Array, rcs_m2: float, above_m: float = 0) -> float:
    """Return the level of a point's straight echo, no lower than a path's may be."""
    out, back = (
        spreading(site, np.append(at - np.array(site.position_m), above_m))
        for site in (profile.tx, profile.rx)
    )
    amplitude = float(scattering(rcs_m2) * out * back) / free_space(profile)
    return min(max(decibels(amplitude**2), -200), 200)
