"""Walls that block, vehicles between buildings, and wide bands, against closed forms."""

import numpy as np
import pytest
from helpers import C, assert_finds, path, sense
from listening import CARRIER, LAB, hear, response, scene

from gr_afdm import AfdmError, load_profile
from gr_afdm.channel.emulator import emulate
from gr_afdm.simulation.truth import expected

CONCRETE_DB = 5 + 4 * CARRIER / 1e9
POLES = LAB.changed(
    tx={"height_m": 5},
    rx={"height_m": 4},
    processing={"frames_per_estimate": 1, "remove_static": False},
)


def wall(y, **more):
    return {"from_m": [-30, y], "to_m": [30, y], "loss_db": 200} | more


def level_db(world):
    return 20 * np.log10(np.linalg.norm(response(world)))


@pytest.mark.parametrize(
    "body",
    [
        {"person": [{"waypoints": [[0, 3, 8]]}]},
        {"furniture": [{"position_m": [3, 8]}]},
        {"target": [{"position_m": [3, 8], "gain_db": -10}]},
        {"target": [{"position_m": [3, 8], "rcs_m2": 1}]},
        {"vehicle": [{"waypoints": [[-1, 3, 9], [1, 3, 11]]}]},
    ],
    ids=lambda body: next(iter(body)),
)
@pytest.mark.parametrize(
    ("walls", "loss_db"),
    [
        ([wall(4)], 2 * CONCRETE_DB),
        ([wall(4, through_db=5), wall(5, through_db=7)], 24),
        ([wall(4, from_m=[3, 4], through_db=9)], 9),  # it ends before the receiver's leg
        ([wall(20)], 0),
    ],
)
def test_each_leg_loses_what_the_walls_that_it_crosses_take(body, walls, loss_db):
    assert level_db(scene(**body)) - level_db(scene(**body, wall=walls)) == pytest.approx(
        loss_db, abs=0.05
    )


def test_a_wall_between_the_sites_weakens_the_direct_path_and_what_a_second_wall_reflects():
    between = {"from_m": [2, -9], "to_m": [2, 9], "loss_db": 200, "through_db": 12}
    for keys in ({"direct_path_db": 0}, {"wall": [wall(4, loss_db=3)]}):
        blocked = keys | {"wall": [*keys.get("wall", []), between]}
        assert level_db(scene(**keys)) - level_db(scene(**blocked)) == pytest.approx(12, abs=0.05)


def test_a_person_behind_two_walls_is_not_heard():
    world = scene(
        snr_db=30,
        direct_path_db=0,
        wall=[wall(2), wall(3)],
        person=[{"waypoints": [[-1, 3, 4], [3, 3, 8]]}],
    )
    assert [r.targets for r in sense(LAB, emulate(LAB, world, 2 * LAB.frames + 3))] == [(), ()]
    assert expected(LAB, world, 0)[0].gain_db < -4 * CONCRETE_DB


def test_a_vehicle_between_buildings_is_the_sum_of_its_glints_as_moving_points():
    """Those are traced and rendered by the rooms' own way, which is held against closed forms."""
    street = {"room": {"floor_loss_db": 8}, "wall": [wall(14, loss_db=5)]}
    world = scene(**street, vehicle=[{"waypoints": [[-1, 0, 2], [1, 6, 14]], "height_m": 2}])
    glints = world.vehicle[0].glints(0, np.array([[6.0, 0], [0, 0]])).tolist()
    points = [
        {"position_m": [x, y], "height_m": z, "velocity_mps": [vx, vy], "rcs_m2": rcs_m2}
        for x, y, z, vx, vy, _, rcs_m2 in glints
    ]
    still, ours, theirs = (
        hear(POLES, each, [0], hz=3e6, antenna=1)
        for each in (scene(**street), world, scene(**street, target=points))
    )
    assert np.linalg.norm(ours - theirs) < 3e-3 * np.linalg.norm(theirs - still)


@pytest.mark.parametrize(
    ("room", "words"),
    [({"array_height_m": 2}, "array_height_m"), ({"ceiling_m": 4.5}, "ceiling_m")],
)
def test_a_room_that_contradicts_the_sites_heights_is_refused(room, words):
    with pytest.raises(AfdmError, match=words):
        response(scene(direct_path_db=0, room=room), profile=POLES)


WIDE = load_profile("paper").changed(
    waveform={
        "bandwidth_hz": 400e6,
        "subcarriers": 1024,
        "c1": "3/2048",
        "prefix": 404,
        "slot": 1440,
        "oversampling": 1,
    },
    tx={"elements": 2},
    rx={"elements": 8, "spacing_wavelengths": 0.5},
)


def test_400_mhz_reach_300_m():
    paths = [path(20, -25, 300e9 / C), path(-35, 10, 40)]
    (report,) = sense(WIDE, emulate(WIDE, scene(snr_db=10, path=paths), 1))
    assert_finds(report.targets, paths, ns=0.1, hz=3000)


@pytest.mark.parametrize(
    ("length_m", "remedy"),
    [
        (306, r"prefix to 409\.$"),
        (360, "prefix to 481, with subcarriers"),
        (400, "lower the .*bandwidth_hz"),
    ],
)
def test_the_refusal_of_a_late_echo_advises_only_what_is_allowed(length_m, remedy):
    with pytest.raises(AfdmError, match=remedy):
        response(scene(path=[path(0, 0, length_m * 1e9 / C)]), profile=WIDE)


def test_a_prefix_whose_tables_would_be_too_large_is_refused():
    with pytest.raises(AfdmError, match="up to 2595 subcarriers"):
        WIDE.changed(waveform={"subcarriers": 4096, "slot": 4600})
