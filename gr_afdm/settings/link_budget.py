"""The levels of geometric rays, against the direct path in free space.

The bistatic radar equation over Friis's gives an echo the amplitude

    √(σ / 4π) · (g_tx / R_tx) · (g_rx / R_rx) / (g_tx0 g_rx0 / L)

where g is an element's field pattern along a leg, and g0 is that along the baseline, of length L.
"""

from collections.abc import Sequence

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import Pose
from gr_afdm.settings.room import Wall

BEHIND = 0.1  # of the field at broadside: a front-to-back ratio of 20 dB, usual for a patch
NEAREST_M = 0.2  # about a body's radius. A point has no meaning closer than that
EDGE_M = 0.3  # a wall's effect fades over this much at its end: a Fresnel zone's radius indoors
SKIN_M = 0.1  # and over this much as a point comes up to it: a wall's thickness


def fade(share: Array) -> Array:
    """Rise smoothly from 0 to 1 as `share` does."""
    share = np.clip(share, 0, 1)
    return share * share * (3 - 2 * share)


def spreading(site: Pose, points_m: Array) -> Array:
    """Return g / R for points [..., 3].

    The pattern is a cardioid cubed, over a floor: 82° wide at half power, as a patch is.
    """
    toward = points_m - site.centre_m
    distance = np.sqrt((toward**2).sum(axis=-1))
    cardioid = (1 + toward @ site.axes[1] / np.maximum(distance, 1e-9)) / 2
    return (BEHIND + (1 - BEHIND) * cardioid**3) / np.maximum(distance, NEAREST_M)


def free_space(tx: Pose, rx: Pose) -> float:
    """Return g_tx0 g_rx0 / L. Sites in one place have that of two which face each other at 1 m."""
    length = float(np.linalg.norm(tx.centre_m - rx.centre_m))
    if length < NEAREST_M:
        return 1.0
    return float(spreading(tx, rx.centre_m) * spreading(rx, tx.centre_m) * length)


def scattering(rcs_m2: Array | float) -> Array:
    """Return √(σ / 4π), in metres."""
    return np.sqrt(np.asarray(rcs_m2) / (4 * np.pi))


def straight_echo(tx: Pose, rx: Pose, at_m: Array, rcs_m2: float) -> float:
    """Return the amplitude of a point's echo in free space, before it is set against 0 dB."""
    legs = spreading(tx, at_m) * spreading(rx, at_m)
    return float(scattering(rcs_m2) * legs)


class Obstacles:
    """Walls, as they weaken what passes through them."""

    def __init__(self, walls: Sequence[Wall], carrier_hz: float) -> None:
        ends = np.reshape([[(*w.from_m, 0), (*w.to_m, 0)] for w in walls], (-1, 2, 3))
        self._halves_m = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / 2
        along = (ends[:, 1] - ends[:, 0]) / (2 * self._halves_m[:, None])
        self._axes = np.array([np.cross([0, 0, 1], along), along])
        self._origins = (self._axes * ends.mean(axis=1)).sum(axis=2)
        concrete_db = 5 + 4 * carrier_hz / 1e9  # 3GPP TR 38.901, table 7.4.3-1
        losses_db = np.array([concrete_db if w.through_db is None else w.through_db for w in walls])
        self._stopped = 1 - 10 ** (-losses_db / 20)

    def passed(self, starts_m: Array, ends_m: Array) -> Array:
        """Return the share of the amplitude that is left between points [..., 3]."""
        (near, far), (first, last) = (
            (starts_m @ axes.T - origins, ends_m @ axes.T - origins)
            for axes, origins in zip(self._axes, self._origins, strict=True)
        )
        if not (crosses := near * far < -1e-9).any():
            return np.ones(crosses.shape[:-1])
        near, far = np.abs(near), np.abs(far)
        hit_m = first + (last - first) * near / np.maximum(near + far, 1e-9)
        covered = crosses * fade(np.minimum(near, far) / SKIN_M)
        covered *= fade((self._halves_m - np.abs(hit_m)) / EDGE_M + 0.5)
        return np.asarray((1 - covered * self._stopped).prod(axis=-1))
