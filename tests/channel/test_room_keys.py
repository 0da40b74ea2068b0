"""A room's keys: their mistakes, their manual, and the rooms that are shipped."""

import importlib.util
import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from helpers import PAPER
from listening import AWAY, LAB, scene

from gr_afdm import AfdmError, load_scene
from gr_afdm.channel.channel import Channel
from gr_afdm.evaluation.settings import needs_emulator
from gr_afdm.settings import interferers, room
from gr_afdm.settings.scene import namesake_scene

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "keys",
    [
        {"room": {"ceiling_m": 3}},
        {"wall": [{"from_m": [0, 1], "to_m": [1, 1]}]},
        {"furniture": [{"position_m": [1, 1]}]},
        {"person": [AWAY]},
        {"target": [{"position_m": [1, 1], "rcs_m2": 1}]},
        {"wifi": [{"duty": 0.1}]},
        {"tone": [{"offset_hz": 0}]},
        {"faults": {"coupling_db": -20}},
        {"faults": {"filter_spread_percent": 0}},
    ],
)
def test_no_tensor_model_stands_in_for_these(keys):
    assert needs_emulator(PAPER, scene(**keys))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"room": {"corners_m": [[0, 0], [0, 5]]}}, "enclose nothing"),
        ({"room": {"ceiling_loss_db": 3}}, "no ceiling_m"),
        ({"room": {"ceiling_m": 1}}, "under the arrays"),
        ({"room": {"corners_m": [[-1, -1], [400, 5]]}}, "later than the prefix"),
        ({"wall": [{"from_m": [1, 1], "to_m": [1, 1]}]}, "wall[1] has from_m and to_m in one"),
        ({"person": [{"waypoints": [[1, 0, 0], [1, 0, 1]]}]}, "times must rise"),
        ({"person": [{"waypoints": [[0, 0, 0], [1, 0, 50]]}]}, "needs 50 m/s"),
        ({"person": [{"waypoints": []}]}, "has 0 waypoints"),
        ({"person": [AWAY | {"loop": True}]}, "end where they began"),
        ({"person": [AWAY] * 17}, "17 people, over the limit of 16"),
        ({"target": [{"position_m": [1, 1], "rcs_m2": 1, "gain_db": 0}]}, "Keep one"),
        ({"wifi": [{"duty": 10}]}, "wifi[1].duty"),
        ({"tone": [{"offset_hz": 5.8e9}]}, "counts from the carrier"),
    ],
)
def test_a_mistake_is_named(keys, words):
    with pytest.raises(AfdmError, match=re.escape(words)):
        Channel(LAB, scene(**keys))


def test_a_room_needs_the_two_sites():
    with pytest.raises(AfdmError, match="room needs the two sites"):
        Channel(PAPER, scene(room={"floor_loss_db": 9}))


def test_every_key_is_in_the_manual():
    manual = (ROOT / "docs" / "profiles-and-scenes.md").read_text(encoding="utf-8")
    tables = room.Room, room.Wall, room.Furniture, room.Person, interferers.Bursts, interferers.Tone
    assert [key for table in tables for key in table.model_fields if key not in manual] == []


def test_a_shipped_profile_brings_its_namesake_and_a_users_file_does_not(tmp_path):
    (tmp_path / "room.toml").touch()
    assert load_scene(namesake_scene("Room")) == load_scene("room")
    assert namesake_scene("b210-2x2") is namesake_scene(tmp_path / "room.toml") is None


def test_people_in_the_shipped_room_and_in_random_ones_keep_their_distances():
    spec = importlib.util.spec_from_file_location("rooms", ROOT / "benchmarks" / "random_rooms.py")
    rooms = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(rooms)
    for world in (load_scene("room"), *(rooms.random_room(seed, 3, 10) for seed in range(4))):
        states = [person.route.state(np.arange(0, 10, 0.02)) for person in world.person]
        ends = np.array([wall.from_m for wall in world.walls])
        for at, velocity in states:
            assert ((ends.min(axis=0) < at) & (at < ends.max(axis=0))).all()
            assert at[:, 1].min() >= 1.5
            assert 0.6 <= np.hypot(*velocity.T).min() <= np.hypot(*velocity.T).max() <= 1.5
        for (one, _), (other, _) in combinations(states, 2):
            assert np.hypot(*(one - other).T).min() >= 1
