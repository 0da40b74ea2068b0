"""Distances wherever the geometry gives them, and the view of a radio without angles."""

import numpy as np
import pytest
from helpers import LAB, C, heard, path, sense
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm import Report, Scene, Target, load_profile
from gr_afdm.estimation.position import with_positions
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.view.formats import Formatter
from gr_afdm.view.maps import Mapper
from gr_afdm.view.micro_doppler import MicroDoppler

PLUTO = load_profile("pluto-mono").changed(
    processing={"frames_per_estimate": 256}, tx={"position_m": [0, 0]}
)
SITES = {"tx": {"position_m": [6, 0], "facing_deg": 90}, "rx": {"facing_deg": 90}}
UNPLACED = {"tx": {"position_m": None}, "rx": {"position_m": None}}


def echo(place, tx_m=6.0):
    """A point's echo, where both arrays lie along x and face y."""
    back, out = place, place - tx_m
    angles = {"aoa_deg": np.angle(back, True) - 90, "aod_deg": np.angle(out, True) - 90}
    deviations = {"aoa_std_deg": 0.1, "aod_std_deg": 0.1, "delay_std_s": 1e-10}
    delay_s = (abs(back) + abs(out) - tx_m) / C
    return Target(**angles, **deviations, range_m=None, delay_s=delay_s, doppler_hz=50)


@given(st.floats(-8, 8), st.floats(2, 12))
def test_the_sites_or_the_direct_path_give_the_distance(x_m, y_m):
    known = {"aoa_deg": -90, "aod_deg": 90, "range_m": 6}
    for profile in (LAB.changed(**SITES), LAB.changed(**UNPLACED, direct_path=known)):
        (target,) = with_positions(profile, [echo(complex(x_m, y_m))])
        assert target.distance_m == pytest.approx(np.hypot(x_m, y_m), abs=1e-3)
        assert target.radial_speed_mps is None


def test_a_near_person_is_not_listed_as_far():
    def table(profile, tx_m):
        targets = with_positions(profile, [echo(3.7j, tx_m)])
        return Formatter("table")(Report(time_s=0, targets=tuple(targets)))

    placed, one_place = (
        table(LAB.changed(**SITES), 6),
        SITES | {"tx": SITES["tx"] | {"position_m": [0, 0]}},
    )
    assert ("3.70" in placed, "far" in placed) == (True, False)
    assert "far" in table(LAB.changed(**UNPLACED), 6)
    assert f"{-50 * C / 5.8e9 / 2:.2f}" in table(LAB.changed(**one_place), 0)


def test_one_element_shows_distance_against_doppler_and_a_spectrogram():
    scene = Scene(snr_db=40, leakage={}, path=[path(0, 0, 60 / C * 1e9, 150, gain_db=-40)])
    sensed = next(Pipeline(PLUTO).sense([heard(PLUTO, scene)]))
    (drawn,) = Mapper(PLUTO)(sensed.tensor(), sensed.report, np.array([[0, 0], [40, 40]]))
    x, y = np.unravel_index(drawn.levels_db.argmax(), drawn.levels_db.shape)
    assert (drawn.x_label, drawn.marks[0]) == ("Distance (m)", pytest.approx([30, 150], abs=1))
    assert (drawn.x[x], drawn.y[y]) == pytest.approx((30, 150), abs=5)
    micro = MicroDoppler(PLUTO, None)
    micro.add(0, sensed.observed, (), sensed.report.targets)
    made = micro.spectrogram()
    assert made.doppler_hz[made.power_db[:, 0].argmax()] == pytest.approx(150, abs=10)


def test_a_slow_walker_keeps_its_speed_though_the_carrier_is_taken_from_the_leakage():
    profile = PLUTO.changed(processing={"frames_per_estimate": 1536})
    scene = Scene(snr_db=40, leakage={}, path=[path(0, 0, 8 / C * 1e9, 15, gain_db=-32)])
    (target,) = sense(profile, [heard(profile, scene)])[0].targets
    assert (target.distance_m, target.doppler_hz) == pytest.approx((4, 15), abs=0.5)
