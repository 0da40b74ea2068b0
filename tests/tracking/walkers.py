"""Targets made from plain geometry, and their tracks."""

import numpy as np
from helpers import C

from gr_afdm import Report, Target, Tracker, load_profile
from gr_afdm.estimation.position import with_positions

ROOM = load_profile("room")  # rx at the origin, facing 45°; tx at (6, 0), facing 135°
STEP = ROOM.interval_s
STD = np.array([1.5, 1.5, 0.6, 0.15])  # degrees, degrees, metres, metres a second


def measurement(place, velocity, seen_from=None):
    """AoA, AoD, path length and its rate. `seen_from` is the image that the receiver sees."""
    place, velocity = complex(*place), complex(*velocity)
    image = place if seen_from is None else complex(*seen_from)
    rate = sum((velocity * np.conj(leg) / abs(leg)).real for leg in (place, place - 6))
    angles = np.angle([image * np.exp(-0.25j * np.pi), (place - 6) * np.exp(-0.75j * np.pi)], True)
    return np.array([*angles, abs(image) + abs(place - 6), rate])


def echo(rng, place, velocity, profile=ROOM, snr_db=60, **more):
    aoa, aod, length, rate = measurement(place, velocity, **more) + STD * rng.standard_normal(4)
    per_m, steered = 5.8e9 / C, profile.tx.elements > 1
    target = Target(
        aoa_deg=aoa,
        range_m=None,
        aod_deg=aod if steered else None,
        delay_s=(length - 6) / C,
        doppler_hz=-rate * per_m,
        snr_db=snr_db,
        aoa_std_deg=STD[0],
        aod_std_deg=STD[1] if steered else None,
        delay_std_s=STD[2] / C,
        doppler_std_hz=STD[3] * per_m,
        doppler_spread_hz=5.0,
    )
    return with_positions(profile, [target])[0]


def follow(world, seconds, seed, profile=ROOM, skipped=()):
    """Return {time: tracks}. `world(rng, time)` gives an interval's targets."""
    rng, tracker = np.random.default_rng(seed), Tracker(profile)
    times = [t for t in np.arange(0, seconds, STEP) if not any(a < t < b for a, b in skipped)]
    return {t: tracker(Report(time_s=t, targets=tuple(world(rng, t)))).tracks for t in times}


def walking(start, velocity, **more):
    return lambda rng, t: [echo(rng, np.add(start, np.multiply(velocity, t)), velocity, **more)]


def names(history):
    return {track.id for tracks in history.values() for track in tracks}
