"""Sound channels that resemble a fault, and a fault that resembles fading."""

import numpy as np
import pytest
from helpers import PAPER, SMALL, assert_finds, heard, path, sense

from gr_afdm import Scene, load_scene


@pytest.mark.parametrize("aod_deg", [28, 30, -30])
def test_two_antennas_a_quarter_cycle_apart_are_no_wrong_sample_rate(aod_deg):
    """The pilot then correlates with itself only every second slot."""
    profile = SMALL.changed(tx={"elements": 2}, processing={"frames_per_estimate": 15})
    paths = [path(10, aod_deg, 300)]
    (report,) = sense(profile, [heard(profile, Scene(snr_db=0, path=paths))])
    assert not report.flags
    assert_finds(report.targets, paths)


def test_half_of_a_long_array_a_sample_early_is_flagged_from_the_first_report():
    samples = heard(PAPER, load_scene("paper"))
    samples[:, 200:] = np.roll(samples[:, 200:], -1, axis=0)
    (report,) = sense(PAPER, [samples], targets=1)
    assert "skew" in report.flags
