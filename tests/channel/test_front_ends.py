"""The radios' coupling and filters, against closed forms."""

import numpy as np
import pytest
from helpers import path
from listening import BUSY, LAB, hear, response, scene

from gr_afdm.simulation.rehearsal import cable_calibration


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


def test_a_cable_bypasses_the_room_and_the_coupling_but_not_the_filters():
    def elements(world):
        return cable_calibration(LAB, world).rx

    radios = scene(faults=BUSY.faults.model_dump(exclude_unset=True, exclude={"coupling_db"}))
    assert elements(BUSY) == elements(radios)
    assert elements(BUSY) != elements(radios.changed(faults={"filter_spread_percent": None}))
