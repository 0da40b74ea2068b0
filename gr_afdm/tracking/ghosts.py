"""The odds that an echo is no body's of its own, but a ghost of another. No wall need be known."""

import math
from collections.abc import Sequence

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.bistatic import Sites
from gr_afdm.tracking.body import Body
from gr_afdm.tracking.detections import BY_A_BODY, Detection

# Prior odds, set on the benchmarks' rooms and streets with other seeds. Ghosts for each straight
# echo, and how much likelier one is where it has a stronger and earlier echo's angle.
GHOSTS, SHARED_LEG = 0.4, 3.0
SHADOWS = 0.1  # the same for a body's shadow, where that is heard as an echo of its own
# The same for a second echo of a person, who has one as a rule, and of a vehicle, which has many.
TWINS = 20.0, 150.0
ALIKE_MPS = 0.6  # the deviation between the velocities of two tracks on one person
WALL_LOSS_DB = 2.0  # the least that a wall takes, with the longer way: one of metal
# Two bodies differ in level too, as they fade and turn. An echo is as likely an image, or a shadow,
# as another body's where it is weaker by so much, and the odds shift over so many dB. An image in
# metal is 6 dB down, and one in plaster about 18.
IMAGE_LOSS_DB, SHADOW_LOSS_DB, FADING_DB = 9.0, 11.0, 4.0
# An AoA's deviation under which a ghost is told from its body, and the chance that it fades then.
RESOLVED_SINE, FADED = 0.01, 0.15
NEAREST_IMAGE_M = 0.8  # a body keeps an arm's length from a wall
RATE_MPS = 0.3  # what a body's limbs and its filter's lag leave in doubt of its image's path rate
RATES_MPS = 4.0  # the width of the path rates that another body might have, at least
BEARINGS = np.pi / 2  # and of its bearings from a site


def _rates_mps(echo: Detection) -> float:
    return max(RATES_MPS, 2 * abs(echo.rate_mps))


def _density(error: float, variance: float) -> float:
    return math.exp(-(error**2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)


def _by_level(echo: Detection, body: Body, usual_db: float) -> float:
    """Return the odds, by its level alone, that an echo is a body's ghost that fits one place."""
    loss_db = body.size_db - echo.cluster_db
    if loss_db < 2 * WALL_LOSS_DB:
        return 0.0
    return 1 + math.tanh((loss_db - usual_db) / FADING_DB)


def _shared_legs(echo: Detection, echoes: Sequence[Detection]) -> Array:
    """Return, for its AoA and its AoD, how nearly a stronger and earlier echo has the same."""
    level_db, delay_s = echo.snr_db + WALL_LOSS_DB, echo.target.delay_s
    shared = np.zeros(2)
    for other in echoes:
        if other.snr_db > level_db and other.target.delay_s < delay_s:
            variances = echo.sine_deviations**2 + other.sine_deviations**2 + BY_A_BODY[:2] ** 2
            shared = np.maximum(
                shared, np.exp(-((echo.sines - other.sines) ** 2) / (2 * variances))
            )
    return shared


def odds_of_one_bounce(echo: Detection, echoes: Sequence[Detection]) -> float:
    """Return the odds that one of an echo's legs has come by way of a wall.

    Its path is then longer than its angles say, and its other leg is that of the straight echo.
    """
    shared = _shared_legs(echo, echoes)
    if echo.check is None:  # and any earlier echo may have its unknown AoD
        return float(GHOSTS + SHARED_LEG * shared.max())
    unfit = echo.check.variance**0.5 * math.exp(min(echo.misfit, 50) / 2)
    return float(GHOSTS * unfit * (1 + SHARED_LEG * shared.max()))


def room_for_an_image(echo: Detection, echoes: Sequence[Detection]) -> float:
    """Return the share of an image's odds that is left if its companion is missing.

    That ray meets the wall on its last leg alone. It is earlier, stronger, and of the same AoA.
    """
    unresolved = min(echo.sine_deviations[0] / RESOLVED_SINE, 1)
    return float(max(_shared_legs(echo, echoes)[0], unresolved, FADED))


def odds_of_chance(sites: Sites, echo: Detection, body: Body) -> float:
    """Return the odds that a body's echo is a stray one, of which a report has about one.

    That might lie anywhere at such a distance, and have any such rate.
    """
    area_m2 = ((echo.place_m - sites.rx.centre_m[:2]) ** 2).sum() + 1
    return float(1 / (area_m2 * _rates_mps(echo) * body.likelihood + 1e-9))


def odds_of_a_twin(echo: Detection, own: Body, other: Body) -> float:
    """Return the odds that a body's echo is one more of another's. Two that cross move apart."""
    apart_mps = 0.0 if other.is_vehicle else math.hypot(*(own.mean - other.mean)[2:])
    alike = math.exp(-((apart_mps / ALIKE_MPS) ** 2) / 2)
    return float(TWINS[other.is_vehicle] * other.agreement(echo)[1] * alike)


def odds_of_a_shadow(sites: Sites, echo: Detection, body: Body) -> float:
    """Return the odds that an echo is a body's shadow, which moves over a wall behind it.

    The body scatters a leg forward. That hardly lengthens the path, so the echo fits a place on the
    wall, in line with the body and one site, and has a small rate however the body moves.
    """
    if not (by_level := _by_level(echo, body, SHADOW_LOSS_DB)):
        return 0.0
    place_m, bearings = body.mean[:2], 0.0  # the density of its bearings, if it is a shadow
    for site in (sites.tx, sites.rx):
        near, far = place_m - site.centre_m[:2], echo.place_m - site.centre_m[:2]
        near_m, far_m = math.hypot(*near), math.hypot(*far)
        if far_m > near_m + NEAREST_IMAGE_M and near @ far > 0:
            aside = np.array([-far[1], far[0]]) / far_m
            own = aside @ body.covariance[:2, :2] @ aside + (body.size_m[1] / 2) ** 2
            variance = aside @ echo.covariance @ aside / far_m**2 + own / near_m**2
            bearings += _density(near @ aside / near_m, variance)
    rates = _density(echo.rate_mps, echo.rate_variance + RATE_MPS**2)
    return float(SHADOWS * by_level * bearings * BEARINGS * rates * _rates_mps(echo))


def odds_of_an_image(sites: Sites, echo: Detection, body: Body) -> float:
    """Return the odds that an echo is a body's, with both legs by way of one wall.

    It then fits one place, the body's image in a wall midway between the two. Both sites are on the
    body's side of that, the image moves as in a mirror, and the wall has taken its loss twice.
    """
    if not (by_level := _by_level(echo, body, IMAGE_LOSS_DB)):
        return 0.0
    place, velocity = body.bright_spot_m, body.mean[2:]
    if (apart_m := math.hypot(*(echo.place_m - place))) < NEAREST_IMAGE_M:
        return 0.0
    normal = (echo.place_m - place) / apart_m
    along = np.array([-normal[1], normal[0]])
    # The variance of the wall's direction, which is as unsure as the two places are.
    tilt = (along @ echo.covariance @ along + body.size_m[0] ** 2 / 25) / apart_m**2
    for site in (sites.tx, sites.rx):
        toward = site.centre_m[:2] - place
        if toward @ normal - 2 * abs(toward @ along) * tilt**0.5 > apart_m / 2:
            return 0.0
    slopes = echo.gradient - 2 * (echo.gradient @ normal) * normal
    turned = 4 * tilt * (slopes[0] * velocity[1] - slopes[1] * velocity[0]) ** 2
    variance = echo.rate_variance + slopes @ body.covariance[2:, 2:] @ slopes + turned + RATE_MPS**2
    return by_level * _density(echo.rate_mps - slopes @ velocity, variance) * _rates_mps(echo)
