"""Dense multipath in a scene."""

import numpy as np
import pytest
from helpers import SMALL, heard, path

from gr_afdm import AfdmError, Scene, load_profile, load_scene
from gr_afdm.channel.diffuse import Tail
from gr_afdm.dsp.arrays import energy
from gr_afdm.settings.paths import Diffuse, Path

ECHO = path(10, -20, 200, 3000, gain_db=-6)


def test_the_rays_have_the_stated_spreads_and_their_echos_doppler():
    diffuse, rng = Diffuse(delay_spread_s=30e-9, angle_spread_deg=12), np.random.default_rng(0)
    rays = [ray for _ in range(50) for ray, _ in Tail(diffuse, rng).rays(Path(**ECHO), 1)]
    aoa, aod, delay_s = np.array([(r.aoa_deg, r.aod_deg, r.delay_s - 200e-9) for r in rays]).T
    assert (aoa.mean(), aod.mean(), aoa.std(), aod.std()) == pytest.approx((10, -20, 12, 12), abs=1)
    assert (delay_s.mean(), delay_s.std()) == pytest.approx((30e-9, 30e-9), rel=0.1)
    assert delay_s.min() >= 0
    assert {ray.doppler_hz for ray in rays} == {3000}


def test_a_tail_adds_its_power_and_leaves_its_echo_as_it_was():
    shares = []
    for seed in range(8):
        scene = Scene(seed=seed, path=[ECHO])
        plain, both = heard(SMALL, scene), heard(SMALL, scene.changed(diffuse={"gain_db": -7}))
        shares.append(energy(both - plain) / energy(plain))
    assert np.mean(shares) == pytest.approx(10**-0.7, rel=0.2)


def test_rays_past_the_prefix_are_left_out():
    tail = Tail(Diffuse(delay_spread_s=100e-9), np.random.default_rng(0))
    delays_s = [ray.delay_s for ray, _ in tail.rays(Path(**ECHO), 300e-9)]
    assert max(delays_s) <= 300e-9
    assert len(delays_s) == pytest.approx(40 * (1 - np.exp(-1)), abs=9)


def test_a_traced_rooms_direct_path_gets_a_tail_too():
    profile = load_profile("room").changed(processing={"frames_per_estimate": 2})
    scene = load_scene("room").changed(snr_db=None, person=[], wifi=[], faults={"bits": None})
    plain, both = heard(profile, scene), heard(profile, scene.changed(diffuse={"gain_db": -20}))
    assert 1e-3 < energy(both - plain) / energy(plain) < 0.1


@pytest.mark.parametrize("count", [0, 26])
def test_a_tail_of_no_echo_or_of_too_many_is_refused(count):
    with pytest.raises(AfdmError, match=rf"\[diffuse\] and {count} paths"):
        Scene().changed(diffuse={}, path=[ECHO] * count)
