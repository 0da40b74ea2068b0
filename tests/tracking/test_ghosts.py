"""Echoes by way of a wall get no track."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import C
from walkers import ROOM, STEP, echo, follow, measurement, names, walking

from gr_afdm import Scene, simulate


@pytest.mark.parametrize("antennas", [4, 1])
@pytest.mark.parametrize("seed", range(3))
def test_an_echo_by_way_of_a_wall_gets_no_track(antennas, seed):
    profile = ROOM.changed(tx={"elements": antennas})

    def world(rng, t):
        x, y = 2, 3 + t
        ghost = echo(rng, (x, y), (0, 1), profile, 48, seen_from=(x, 16 - y))  # a wall at y = 8
        return [echo(rng, (x, y), (0, 1), profile), ghost]

    assert names(follow(world, 2, seed, profile)) == {1}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("velocity", "snr_db", "count"), [((0.3, 1), 42, 1), ((0.3, -1), 42, 2), ((0.3, 1), 54, 2)]
)
def test_a_mirror_image_gets_no_track_but_a_second_person_there_does(velocity, snr_db, count, seed):
    """The wall is at y = 7.5. An image is weak, and it leaves as its body comes nearer."""

    def world(rng, t):
        return [
            *walking((3, 6), (0.3, -1))(rng, t),
            *walking((3, 9), velocity, snr_db=snr_db)(rng, t)[: int(t > 0.2)],
        ]

    assert len(names(follow(world, 1.2, seed))) == count


@pytest.mark.parametrize("seed", range(4))
def test_an_image_gets_no_track_while_its_body_fades_toward_the_baseline(seed):
    """A wall at y = 7.5 takes 6 dB twice. The clutter notch leaves 1 - sinc² of a slow echo."""

    def heard(rng, y, vy, loss_db):
        bins = measurement((3, y), (0, vy))[3] * 5.8e9 / C * STEP
        snr_db = 84 - loss_db + 10 * np.log10((1 - np.sinc(bins) ** 2) / (9 + y**2) ** 2)
        return [echo(rng, (3, y), (0, vy), snr_db=snr_db)][: int(abs(bins) > 0.1)]

    def world(rng, t):
        y = 2.4 - 1.2 * t
        return heard(rng, y, -1.2, 0) + heard(rng, 15 - y, 1.2, 12)[: int(t > 0.2)]

    assert len(names(follow(world, 2.5, seed))) == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_walker_is_not_held_back_by_a_ghost_that_was_heard_first(seed):
    """The ghost lies where the walker is going, so a track from it would seem to stand still."""

    def world(rng, t):
        if t < STEP / 2:
            return [echo(rng, (4.9, 4.9), (0, -1.1), snr_db=42)]
        return walking((4.8, 5.7), (0, -1.1))(rng, t) if t > 2.5 * STEP else []

    (track,) = follow(world, 0.4, seed)[9 * STEP]
    assert (track.x_m, track.y_m) == pytest.approx((4.8, 5.7 - 1.1 * 9 * STEP), abs=0.2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("velocity", "count"), [(None, 1), ((0.6, 0.8), 2)], ids=str)
def test_a_shadow_on_a_wall_gets_no_track_but_a_walker_behind_another_does(velocity, count, seed):
    """The wall is at y = 6, and the shadow lies on it in line with the receiver and the body."""

    def world(rng, t):
        x = 2 + 0.5 * t
        shadow = echo(rng, (2 * x, 6), (0, 0.15), snr_db=40)
        behind = walking((4, 6), velocity, snr_db=40)(rng, t)[0] if velocity else shadow
        return [echo(rng, (x, 3), (0.5, 0)), behind][: 1 + (t > 0.3)]

    assert len(names(follow(world, 1.5, seed))) == count


@pytest.mark.parametrize("seed", range(4))
def test_a_walker_who_is_heard_only_by_way_of_a_wall_for_a_while_keeps_the_id(seed):
    def world(rng, t):
        target = echo(rng, (3, 3 + t), (0, 1))
        return [replace(target, delay_s=target.delay_s + 2.2 / C) if 0.2 < t < 0.8 else target]

    history = follow(world, 1.5, seed)
    assert names(history) == {1}
    assert history[max(history)]


@pytest.mark.parametrize("x_m", [2.7, 2.85, 3.1])
def test_an_emulated_walkers_image_in_a_metal_wall_gets_no_track(x_m):
    room = {"corners_m": [[-1.5, -1.5], [7.5, 5.5]], "wall_loss_db": 3}
    walker = {"waypoints": [[0, x_m, 4], [1, x_m, 5]]}
    scene = Scene(snr_db=25, direct_path_db=0, room=room, person=[walker])
    reports = list(simulate(ROOM, scene, reports=10))
    assert len({track.id for report in reports for track in report.tracks}) == 1
