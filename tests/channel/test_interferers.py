"""Wi-Fi and tones, against their stated levels, bandwidths and angles."""

import numpy as np
import pytest
from helpers import path
from listening import LAB, RATE, hear, scene
from scipy import signal

from gr_afdm.channel.interference import BurstNoise
from gr_afdm.settings import interferers
from gr_afdm.waveform.frame import mean_power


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
