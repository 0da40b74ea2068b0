"""Each baseline recovers a case inside its own assumptions."""

import numpy as np
import pytest
from helpers import PAPER, assert_finds, path, tensor

from gr_afdm import AfdmError, Scene
from gr_afdm.evaluation.baselines import METHODS
from gr_afdm.evaluation.tensor_model import model_tensor
from gr_afdm.system.plugins import resolve

PROFILE = PAPER.changed(rx={"elements": 65})
SAMPLE_NS, SUBCARRIER_HZ = 1e9 / 10.24e6, 40e3


def found(method, paths, name):
    data = model_tensor(PROFILE, Scene(snr_db=30, path=paths), np.random.default_rng(0), False)
    targets = resolve(method, METHODS, "method")(PROFILE, len(paths)).estimate(data)
    return targets if name is None else sorted(getattr(target, name) for target in targets)


OFF_GRID = [path(-31.237, -20.3, 233.3, -7777), path(18.411, 35.8, 761.7, 3456)]
ON_GRID = [
    path(-31, -20.5, 2.25 * SAMPLE_NS, -SUBCARRIER_HZ / 4),
    path(18, 35, 7.5 * SAMPLE_NS, SUBCARRIER_HZ / 8),
]
NEAR = [p | {"range_m": 0.2} for p in OFF_GRID]


@pytest.mark.parametrize(
    ("method", "paths", "name", "within"),
    [
        ("music-aoa", OFF_GRID, "aoa_deg", 0.006),
        ("luo-subspace", NEAR, "aoa_deg", 0.006),
        ("cs", ON_GRID, "delay_s", 1e-13),
        ("cs", ON_GRID, "doppler_hz", 1e-6),
        ("aml", OFF_GRID, "delay_s", 0.11e-9),
        ("aml", OFF_GRID, "doppler_hz", 45),
        ("refined-pc", OFF_GRID, "delay_s", 0.02e-9),
        ("refined-pc", OFF_GRID, "doppler_hz", 6),
        ("omp-aod", ON_GRID, "aod_deg", 1e-6),
        ("music-aod", OFF_GRID, "aod_deg", 0.05),
    ],
)
def test_a_baseline_recovers_its_parameter(method, paths, name, within):
    assert found(method, paths, name) == pytest.approx([p[name] for p in paths], abs=within)


def test_alternating_least_squares_recovers_all_five():
    targets = found("als", NEAR, None)
    assert_finds(targets, NEAR, deg=0.002, ns=0.02, hz=8, aod_deg=0.03)
    assert [target.range_m for target in targets] == pytest.approx([0.2, 0.2], rel=1e-3)


def test_far_field_music_misplaces_a_near_target():
    assert found("music-aoa", NEAR, "aoa_deg") != pytest.approx([-31.237, 18.411], abs=0.3)


def test_a_baseline_says_what_it_needs():
    with pytest.raises(AfdmError, match="odd count"):
        resolve("luo-subspace", METHODS, "method")(PAPER.changed(rx={"elements": 64}), 1)


def test_the_tensor_model_is_what_the_emulator_gives():
    scene = Scene(snr_db=100, path=[OFF_GRID[0] | {"range_m": 0.3}])
    model, emulated = (
        model_tensor(PROFILE, scene, np.random.default_rng(0), True),
        tensor(PROFILE, scene),
    )
    assert abs(np.vdot(model, emulated)) / np.vdot(emulated, emulated).real == pytest.approx(
        1, abs=1e-4
    )
    assert np.linalg.norm(model) == pytest.approx(np.linalg.norm(emulated), rel=1e-4)
