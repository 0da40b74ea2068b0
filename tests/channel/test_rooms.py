"""Rooms and people, against geometry and closed forms."""

from functools import cache

import numpy as np
import pytest
from helpers import C
from hypothesis import given
from hypothesis import strategies as st
from listening import AWAY, BUSY, CARRIER, LAB, RATE, hear, response, scene
from scipy import signal

from gr_afdm.channel import gait
from gr_afdm.channel.channel import Channel, repeating
from gr_afdm.channel.emulator import Emulator
from gr_afdm.settings import room
from gr_afdm.simulation.truth import expected, true_tracks
from gr_afdm.waveform.frame import mean_power, pilot_frame

WAVELENGTH = C / CARRIER
TX, RX = np.array([6, 0, 1.2]), np.array([0, 0, 1.2])
TX_AHEAD, RX_AHEAD = np.array([[-1, 1, 0], [1, 1, 0]]) / np.sqrt(2)
TX_ELEMENTS, RX_ELEMENTS = (
    site + np.outer(np.arange(4) - 1.5, np.cross([0, 0, 1], ahead)) * WAVELENGTH / 2
    for site, ahead in ((TX, TX_AHEAD), (RX, RX_AHEAD))
)
# The same sites at 100 kS/s, where a second of signal takes few samples.
SLOW = LAB.changed(waveform={"bandwidth_hz": 50e3}, processing={"frames_per_estimate": 1})
SPEED = 12 / 9.5  # half a second goes to starting and stopping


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
    assert np.array([body[:4] for body in true_tracks(LAB, world, 1.0)]) == pytest.approx(
        np.array(wanted)
    )


def test_a_person_who_crosses_the_direct_path_shadows_it_smoothly():
    crossing = {"waypoints": [[0, 3, -2], [2, 3, 2]], "rcs_m2": 1e-9}
    got = hear(SLOW, scene(direct_path_db=0, person=[crossing]), range(63))[::100, 0]
    assert 20 * np.log10(abs(got[[0, 1000, 2000]])) == pytest.approx([0, -10, 0], abs=0.01)
    assert np.degrees(np.angle(got[1000] / got[0])) == pytest.approx(-40, abs=1)
    assert np.abs(np.diff(got)).max() < 0.01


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
