"""Telling a body's echoes by way of a wall, with no knowledge of where the walls are."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.bistatic import LENGTH, RATE, predicted
from gr_afdm.settings.profile import Profile
from gr_afdm.tracking.association import Echo
from gr_afdm.tracking.life import Life

WALL_LOSS_DB = 4.0  # the least that a wall of brick, glass or plaster takes, with the longer way
# A ghost's least misfit, and its angle from the body's in beamwidths. Both are empirical:
# benchmarks/tracking.py.
LEAST_MISFIT, SAME_LEG = 2.0, 0.15
NEAREST_IMAGE_M = 1.0  # a body keeps an arm's length from a wall
SAME_RATE_MPS = 1.0  # of a path: twice what a track's velocity and a body's limbs leave in doubt


def has_a_leg_off_a_wall(echo: Echo, echoes: list[Echo], beams: Array) -> bool:
    """Return whether an echo may be a stronger one's, with one of its two legs off a wall.

    It is then later, fits no one place, and shares the straight leg's angle.
    """
    if echo.misfit < LEAST_MISFIT * echo.spare:
        return False
    for other in echoes:
        sines = np.sin(np.radians([echo.values[:LENGTH], other.values[:LENGTH]]))
        shares = (np.abs(sines[0] - sines[1]) < SAME_LEG * beams).any() or not echo.spare
        weaker = (other.target.snr_db or 0) > (echo.target.snr_db or 0) + WALL_LOSS_DB
        if shares and weaker and other.values[LENGTH] < echo.values[LENGTH]:
            return True
    return False


def is_mirror_image(profile: Profile, echo: Echo, body: Life) -> bool:
    """Return whether an echo may be a person's, with both legs off one wall.

    It then fits one place, the image in a wall midway between the two. Both sites are on the
    body's side of that, the image moves as in a mirror, and the wall has taken its loss twice.
    """
    if echo.of_vehicle or body.is_vehicle or echo.size_db > body.size_db - 2 * WALL_LOSS_DB:
        return False
    (place, velocity), image = body.state.mean.reshape(2, 2), echo.place[:2]
    if (apart_m := np.linalg.norm(image - place)) < NEAREST_IMAGE_M:
        return False
    normal, sites = (image - place) / apart_m, [profile.rx.position_m, profile.tx.position_m]
    if ((np.array(sites) - place) @ normal > apart_m / 2).any():
        return False
    mirror = np.eye(2) - 2 * np.outer(normal, normal)
    expected, jacobian = predicted(profile, np.concatenate([image, mirror @ velocity]))
    slopes, doubt_mps = jacobian[RATE, 2:] @ mirror, 0.0
    if body.in_notch:  # its velocity is then mostly a guess, above all near the baseline
        doubt_mps = np.sqrt(slopes @ body.state.covariance[2:, 2:] @ slopes)
    return not abs(echo.values[RATE] - expected[RATE]) > max(SAME_RATE_MPS, 3 * doubt_mps)
