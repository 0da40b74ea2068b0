"""Rooms, people, interferers and front ends, against geometry and closed forms."""

import importlib.util
import re
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from helpers import PAPER, C, path
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from gr_afdm import AfdmError, Scene, load_profile, load_scene
from gr_afdm.channel import gait
from gr_afdm.channel.channel import Channel, repeating
from gr_afdm.channel.emulator import Emulator
from gr_afdm.channel.interference import BurstNoise
from gr_afdm.evaluation.settings import needs_emulator
from gr_afdm.settings import interferers, room
from gr_afdm.settings.scene import namesake_scene, wall_segments
from gr_afdm.simulation.rehearsal import cable_calibration
from gr_afdm.simulation.truth import expected, true_tracks
from gr_afdm.waveform.frame import mean_power, pilot_frame

ROOT = Path(__file__).parents[2]
RATE, CARRIER = 20e6, 5.8e9
WAVELENGTH = C / CARRIER
TX, RX = np.array([6, 0, 1.2]), np.array([0, 0, 1.2])
TX_AHEAD, RX_AHEAD = np.array([[-1, 1, 0], [1, 1, 0]]) / np.sqrt(2)
TX_ELEMENTS, RX_ELEMENTS = (
    site + np.outer(np.arange(4) - 1.5, np.cross([0, 0, 1], ahead)) * WAVELENGTH / 2
    for site, ahead in ((TX, TX_AHEAD), (RX, RX_AHEAD))
)
# The same sites at 100 kS/s, where a second of signal takes few samples.
LAB = load_profile("lab")
SLOW = LAB.changed(waveform={"bandwidth_hz": 50e3}, processing={"frames_per_estimate": 1})
AWAY = {"waypoints": [[-1, 3, 3], [9, 3, 15]]}
SPEED = 12 / 9.5  # half a second goes to starting and stopping


def scene(**keys):
    return Scene().changed(**keys)


def tone(profile, hz, antenna=0):
    def source(first, count):
        sent = np.zeros((profile.tx.elements, count), np.complex64)
        cycles = hz / profile.waveform.sample_rate_hz * np.arange(first, first + count)
        sent[antenna] = np.exp(2j * np.pi * cycles)
        return sent

    return source


def hear(profile, world, chunks, hz=0.0, antenna=0):
    channel = Channel(profile, world)
    return np.concatenate([channel.analogue(n, tone(profile, hz, antenna)) for n in chunks])


def response(world, hz=0.0, profile=LAB):
    """Return the channel [rx, tx] at time zero."""
    return np.stack([hear(profile, world, [0], hz, n)[0] for n in range(profile.tx.elements)], 1)


def patch(toward, ahead):
    return 0.1 + 0.9 * ((1 + toward @ ahead / np.linalg.norm(toward, axis=-1)) / 2) ** 3


FREE_SPACE = patch(RX - TX, TX_AHEAD) * patch(TX - RX, RX_AHEAD) / 6


def leg(site, ahead, elements, point, hz):
    """Return the field [..., element] of a point [..., 3]."""
    lengths = np.linalg.norm(point[..., None, :] - elements, axis=-1)
    level = patch(point - site, ahead) / np.linalg.norm(point - site, axis=-1)
    return level[..., None] * np.exp(-2j * np.pi * (CARRIER + hz) * lengths / C)


def echo(rcs_m2, images, hz):
    """The radar equation [..., rx, tx], with each leg by way of each (coefficient, image)."""
    out = sum(c * leg(TX, TX_AHEAD, TX_ELEMENTS, point, hz) for c, point in images)
    back = sum(c * leg(RX, RX_AHEAD, RX_ELEMENTS, point, hz) for c, point in images)
    return np.sqrt(rcs_m2 / (4 * np.pi)) * back[..., :, None] * out[..., None, :] / FREE_SPACE


def between(mirror, hz):
    lengths = np.linalg.norm(mirror(RX_ELEMENTS)[:, None] - TX_ELEMENTS, axis=-1)
    level = patch(mirror(RX) - TX, TX_AHEAD) * patch(mirror(TX) - RX, RX_AHEAD)
    level /= np.linalg.norm(mirror(RX) - TX) * FREE_SPACE
    return level * np.exp(-2j * np.pi * (CARRIER + hz) * lengths / C)


def mirrored(axis, at):
    return lambda points: np.where(np.arange(3) == axis, 2 * at - points, points)


@pytest.mark.parametrize("hz", [0, -4.3e6, 8e6])
def test_a_furnished_room_is_the_sum_of_its_images(hz):
    box = {"corners_m": [[-2, -3], [8, 7]], "wall_loss_db": 6, "floor_loss_db": 20, "ceiling_m": 3}
    piece = {"position_m": [2, 4], "rcs_m2": 3}
    walls = [(-(10**-0.3), mirrored(*plane)) for plane in ((0, -2), (0, 8), (1, -3), (1, 7))]
    surfaces = [*walls, (-0.1, mirrored(2, 0)), (-(10**-0.45), mirrored(2, 3))]
    point = np.array([2, 4, 0.8])
    wanted = echo(3, [(1, point), *((c, mirror(point)) for c, mirror in surfaces)], hz)
    wanted += sum(c * between(mirror, hz) for c, mirror in [(0.1, np.array), *surfaces])
    got = response(scene(direct_path_db=-20, room=box, furniture=[piece]), hz)
    assert np.abs(got - wanted).max() < 1e-4


def test_a_wall_reflects_only_between_its_ends_and_to_its_own_side():
    def level(start, end):
        return np.abs(response(scene(wall=[{"from_m": start, "to_m": end, "loss_db": 0}]))).max()

    assert level([2, 3], [4, 3]) == pytest.approx(6 / np.hypot(6, 6) / (6 * FREE_SPACE), rel=1e-3)
    assert level([3.5, 3], [9, 3]) == level([2, -5], [2, 5]) == 0


def test_a_target_with_a_cross_section_follows_the_radar_equation():
    world = scene(target=[{"position_m": [2, 5], "rcs_m2": 2}])
    wanted = echo(2, [(1, np.array([2, 5, 1.2]))], 0)
    assert np.abs(response(world) - wanted).max() < 1e-5
    assert world.paths_at(LAB, 0)[0].gain_db == pytest.approx(20 * np.log10(abs(wanted[0, 0])))


def test_interpolation_leaves_a_walker_60_db_clean_under_a_drifting_direct_path():
    walker, hz, ppm = {"waypoints": [[-1, 3, 2], [3, 3, 8]], "shadow_db": 0}, 4.5e6, 5
    world = scene(direct_path_db=0, person=[walker], faults={"clock_ppm": ppm})
    got = hear(LAB, world, range(100), hz)[::97]
    times = np.arange(0, 100 * 9600, 97) / RATE / (1 + ppm * 1e-6)
    parts = gait.body(world.person[0], times).swapaxes(0, 1)
    sizes = gait.cross_sections_m2(world.person[0])
    body = sum(echo(rcs, [(1, at)], hz)[..., 0] for rcs, at in zip(sizes, parts, strict=True))
    carrier = np.exp(2j * np.pi * (hz - ppm * 1e-6 * CARRIER) * times)[:, None]
    error = got - (body + between(np.array, hz)[:, 0]) * carrier
    assert sizes.sum() == pytest.approx(1)
    assert np.linalg.norm(error) < 1e-3 * np.linalg.norm(body)


def test_the_torso_has_its_doppler_and_the_limbs_spread_to_twice_that():
    world = scene(person=[{"waypoints": [[-1, 3, 50], [9, 3, 62]]}])
    got = hear(SLOW, world, range(75))[::100, 0]
    hz, density = signal.periodogram(got, 1000, "hann", 8192, False, False)
    torso_hz = -2 * SPEED / WAVELENGTH * np.cos(np.arctan(3 / 52.5))
    assert world.paths_at(SLOW, 1.2)[0].doppler_hz == pytest.approx(torso_hz, rel=1e-4)
    assert hz[density.argmax()] == pytest.approx(torso_hz, abs=0.3)
    off = np.abs(hz / torso_hz - 1)
    assert 0.05 < density[off > 0.3].sum() / density.sum() < 0.42  # all the limbs have 0.42
    assert density[off > 1.25].sum() < 1e-3 * density.sum()


def test_a_route_meets_its_waypoints_smoothly_and_loops():
    rows = np.array([[1, 2, 3], [3, 4, 4], [4, 4, 5], [6, 4, 5], [7, 3, 5], [9, 2, 3]])
    times = np.arange(-2, 20, 1e-3)
    for loop in (False, True):
        person = room.Person(waypoints=rows.tolist(), loop=loop)
        assert person.route.state(rows[:, 0] + 800 * loop)[0] == pytest.approx(rows[:, 1:])
        at, velocity = person.route.state(times)
        assert np.abs(np.gradient(at, times, axis=0) - velocity).max() < 5e-3
        moves = np.diff(gait.body(person, times), axis=0) / 1e-3
        assert np.linalg.norm(moves, axis=-1).max() <= gait.fastest_mps(person)
        assert np.abs(np.diff(moves, axis=0)).max() < 0.05
        assert loop or (at[times < 1] == [2, 3]).all()


def test_a_person_who_pauses_is_still_and_leaves_the_truth_table():
    world = scene(direct_path_db=0, person=[{"waypoints": [[0, 2, 3], [1, 3, 3], [3, 3, 3]]}])
    paused = hear(SLOW, world, range(40, 44))
    assert np.abs(paused - paused[0]).max() < 1e-5
    assert world.names() == ["direct path", "person[1]"]
    assert [len(expected(LAB, world, time_s)) for time_s in (0.5, 2)] == [1, 0]


def test_true_tracks_are_those_in_the_middle_of_the_interval():
    targets = [{"position_m": [1, 1]}, {"position_m": [1, 2], "velocity_mps": [2, 0]}]
    world = scene(person=[AWAY], target=targets, faults={"start_sample": 2_000_000})
    time_s = 1.1 + LAB.interval_s / 2
    wanted = [(3, 3 + SPEED * (time_s + 0.75), 0, SPEED), (1 + 2 * time_s, 2, 2, 0)]
    assert np.array(true_tracks(LAB, world, 1.0)) == pytest.approx(np.array(wanted))


def test_a_person_who_crosses_the_direct_path_shadows_it_smoothly():
    crossing = {"waypoints": [[0, 3, -2], [2, 3, 2]], "rcs_m2": 1e-9}
    got = hear(SLOW, scene(direct_path_db=0, person=[crossing]), range(63))[::100, 0]
    assert 20 * np.log10(abs(got[[0, 1000, 2000]])) == pytest.approx([0, -10, 0], abs=0.01)
    assert np.degrees(np.angle(got[1000] / got[0])) == pytest.approx(-40, abs=1)
    assert np.abs(np.diff(got)).max() < 0.01


@pytest.mark.parametrize("duty", [0.1, 0.9])
def test_bursts_have_their_duty_and_lengths_at_any_time(duty):
    bursts = BurstNoise(interferers.Bursts(duty=duty), 1e5, [0])
    on = bursts.samples(10**13, 10**6) != 0
    lengths = np.diff(np.flatnonzero(np.diff(on)))[int(on[0]) :: 2]
    assert on.mean() == pytest.approx(duty, abs=0.01)
    assert lengths.min() >= 10
    assert np.quantile(lengths, 0.5) == pytest.approx(105, rel=0.15)


def test_wifi_has_its_level_bandwidth_and_angle():
    wifi = {"duty": 1, "level_db": 7, "aoa_deg": 30, "bandwidth_hz": 5e6}
    got = hear(LAB, scene(wifi=[wifi]), range(10))
    assert np.mean(abs(got) ** 2) == pytest.approx(mean_power(LAB) * 10**0.7, rel=0.03)
    assert np.angle(np.vdot(got[:, 0], got[:, 1])) == pytest.approx(np.pi / 2, abs=1e-3)
    hz, density = signal.welch(got[:, 0], RATE, nperseg=1024, detrend=False, return_onesided=False)
    assert density[abs(hz) > 3e6].sum() < 1e-6 * density.sum()  # so no step between chunks


def test_a_tone_arrives_as_a_path_from_its_angle_would():
    faults = {"element_gain_db": 3, "element_phase_deg": 90, "element_delay_s": 9e-9}
    faults |= {"coupling_db": -15, "filter_spread_percent": 10}
    jammer = {"offset_hz": 3.21e6, "level_db": -6, "aoa_deg": -20}
    got = hear(LAB, scene(tone=[jammer], faults=faults), range(2))
    ratio = got / hear(LAB, scene(path=[path(-20, 0, 0)], faults=faults), range(2), 3.21e6)
    assert np.abs(ratio / ratio[0, 0] - 1).max() < 1e-3
    clean = hear(LAB, scene(tone=[jammer]), [0])
    assert abs(clean) ** 2 == pytest.approx(mean_power(LAB) * 10**-0.6, rel=1e-4)


def test_coupling_has_its_level_and_falls_with_distance():
    def arrivals(**faults):
        jammers = ({"offset_hz": 0, "aoa_deg": angle} for angle in (-50, -15, 15, 50))
        return np.stack([hear(LAB, scene(tone=[j], faults=faults), [0])[0] for j in jammers], 1)

    matrix = arrivals(coupling_db=-20) @ np.linalg.inv(arrivals())
    assert abs(matrix[0]) == pytest.approx([1, 0.1, 0.05, 0.1 / 3], rel=1e-3)
    assert matrix == pytest.approx(matrix.T, abs=1e-5)


def test_filters_are_butterworth_within_their_spread():
    def gains(percent):
        world = scene(path=[path(0, 0, 0)], faults={"filter_spread_percent": percent})
        return abs(response(world, 7e6))

    assert gains(0) == pytest.approx(0.5, rel=1e-3)  # 3 dB at each end
    assert 1 / (1 + 0.97**-6) < gains(3).min() < gains(3).max() < 1 / (1 + 1.03**-6)
    assert min(np.ptp(gains(3), axis=axis).min() for axis in (0, 1)) > 1e-3


def test_a_room_and_a_plain_scene_share_their_radios_by_element_seed():
    faults = {"element_phase_deg": 180, "element_delay_s": 5e-9, "element_seed": 4}
    faults |= {"coupling_db": -15, "filter_spread_percent": 5}
    plain = scene(direct_path_db=0, seed=1, faults=faults)
    traced = plain.changed(seed=2, room={"floor_loss_db": 200})
    far = LAB.changed(tx={"position_m": [200, 0]})  # where each array sees the other as a point
    ratio = response(traced, 4e6, far) / response(plain, 4e6, far)
    assert np.abs(ratio / ratio[0, 0] - 1).max() < 5e-3
    assert abs(ratio[0, 0]) == pytest.approx(1, abs=5e-3)


BUSY = load_scene("room").changed(
    path=[path(10, 10, 300, 900, gain_db=-20)],
    wifi=[{"duty": 0.5, "length_s": [2e-5, 2e-4]}],
    tone=[{"offset_hz": 1e6}],
)


@cache
def through(*cuts):
    sent = np.random.default_rng(0).standard_normal((4, 50_000), np.float32).view(np.complex64)
    emulator = Emulator(Channel(LAB, BUSY))
    pieces = [out for piece in np.split(sent, cuts, axis=1) for out in emulator.push(piece)]
    return np.concatenate([*pieces, *emulator.finish()])


@given(st.lists(st.integers(0, 25_000), max_size=6))
def test_a_room_does_not_depend_on_how_the_stream_is_cut(cuts):
    assert np.array_equal(through(*sorted(cuts)), through())


def test_any_chunk_can_be_had_on_its_own_and_fits_the_converter():
    channel, source = Channel(LAB, BUSY), repeating(pilot_frame(LAB))
    for index in (10**9, 3, 500, 4):
        alone = Channel(LAB, BUSY).render(index, source)
        assert np.array_equal(channel.render(index, source), alone)
        assert 0.05 < np.abs(alone.view(np.float32)).max() < 0.99


def test_a_rooms_noise_is_gaussian_at_the_stated_snr():
    noise = hear(LAB, scene(snr_db=0, room={"floor_loss_db": 200}), range(4))
    powers = abs(noise) ** 2 / (2 * mean_power(LAB))
    assert [powers.mean(), (powers**2).mean()] == pytest.approx([1, 2], rel=0.03)
    assert abs(np.mean(noise**2)) < 0.02


def test_a_cable_bypasses_the_room_and_the_coupling_but_not_the_filters():
    def elements(world):
        return cable_calibration(LAB, world).rx

    radios = scene(faults=BUSY.faults.model_dump(exclude_unset=True, exclude={"coupling_db"}))
    assert elements(BUSY) == elements(radios)
    assert elements(BUSY) != elements(radios.changed(faults={"filter_spread_percent": None}))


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
        ends = np.reshape(wall_segments(world), (8, 2))
        for at, velocity in states:
            assert ((ends.min(axis=0) < at) & (at < ends.max(axis=0))).all()
            assert at[:, 1].min() >= 1.5
            assert 0.6 <= np.hypot(*velocity.T).min() <= np.hypot(*velocity.T).max() <= 1.5
        for (one, _), (other, _) in combinations(states, 2):
            assert np.hypot(*(one - other).T).min() >= 1
