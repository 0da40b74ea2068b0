"""The estimator's parts can be replaced: here by a frequency response and an array in space."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from helpers import C
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm.dsp.arrays import complex_noise, energy
from gr_afdm.estimation.antennas import AntennaArray
from gr_afdm.estimation.ml.detection import Detection
from gr_afdm.estimation.ml.readout import read_targets
from gr_afdm.estimation.ml.remainder import Detector
from gr_afdm.estimation.model import Model
from gr_afdm.estimation.sounding import Measurement

WAVELENGTH_M, FRAME_S, FRAMES = 0.06, 1e-3, 8
CYCLES = np.delete(np.arange(-28, 29), 28) / 64  # the subcarriers of Wi-Fi, per sample


@dataclass
class FrequencyResponse:
    size: int = len(CYCLES)
    bandwidth_hz: float = 20e6
    spacing_hz: float = 20e6 / 64
    slot_s: float = 0.0
    most_delay: float = 12.0
    most_doppler: float = 0.0
    spans: np.ndarray = field(default_factory=lambda: np.array([[-1.5, 13.5], [-1, 1]]))

    def coordinates(self, delays, dopplers):
        response = np.exp(-2j * np.pi * np.outer(delays, CYCLES))
        return np.array([response, -2j * np.pi * CYCLES * response, 0 * response])


def channel(tx_m, rx_m, aoa_deg, range_m, aod_deg, delay_s, doppler_hz):
    """Return [frame, tx, rx, subcarrier] from plain distances."""
    arriving, leaving = (
        np.array([np.sin(a), np.cos(a), 0]) for a in np.radians([aoa_deg, aod_deg])
    )
    extra_m = (
        np.linalg.norm(range_m * arriving - rx_m, axis=1) - range_m - (tx_m @ leaving)[:, None]
    )
    hertz = C / WAVELENGTH_M + CYCLES * 20e6
    cycles = extra_m[..., None] / C * hertz + delay_s * CYCLES * 20e6
    return np.exp(
        2j * np.pi * (doppler_hz * FRAME_S * np.arange(FRAMES)[:, None, None, None] - cycles)
    )


@pytest.mark.parametrize("off_line", [0, 1], ids=["line", "in space"])
@pytest.mark.parametrize("seed", range(3))
def test_a_frequency_response_on_any_array_gives_its_echoes(seed, off_line):
    rng, tx = np.random.default_rng(seed), AntennaArray.uniform(3, 0.5, WAVELENGTH_M)
    rx = AntennaArray.uniform(12, 0.5, WAVELENGTH_M)
    if off_line:
        offsets_m = rng.uniform(-1, 1, (12, 3)) * [0.1, 0.3, 1] * WAVELENGTH_M
        rx = AntennaArray(rx.positions_m + offsets_m, WAVELENGTH_M)
    echoes = np.array([(-25, 1.5, 15, 130e-9, 120), (30, 2.5, -35, 340e-9, -260)])
    data = sum(channel(tx.positions_m, rx.positions_m, *echo) for echo in echoes)
    data = (data + 0.3 * complex_noise(rng, *data.shape)).astype(np.complex64)

    model = Model(tx, rx, FrequencyResponse(), FRAMES, FRAME_S, nearest_m=1.0)
    found = Detection(Detector(model, 1e-3, 0.0), Measurement(data, energy(data)))
    found.run(0, 8)
    targets, _ = read_targets(found.left.residual, found.left.thresholds.plane, 0.0, np.inf)
    for t, echo in zip(sorted(targets, key=lambda target: target.aoa_deg), echoes, strict=True):
        errors = np.array([t.aoa_deg, t.range_m, t.aod_deg, t.delay_s, t.doppler_hz]) - echo
        stated = [t.aoa_std_deg, t.range_std_m, t.aod_std_deg, t.delay_std_s, t.doppler_std_hz]
        assert (np.abs(errors) < 4 * np.array(stated)).all()
        assert (np.array(stated) < [0.05, 0.1, 0.1, 0.2e-9, 0.3]).all()


@given(st.floats(-0.99, 0.99), st.floats(0.5, 100), st.integers(0, 2**32))
def test_an_arrays_extra_paths_are_the_plain_distances(sine, range_m, seed):
    positions_m = np.random.default_rng(seed).uniform(-0.2, 0.2, (5, 3))
    point = range_m * np.array([sine, np.sqrt(1 - sine**2), 0])
    paths = AntennaArray(positions_m, 0.05).extra_paths(np.array([sine]), np.array([1 / range_m]))
    assert paths[0] == pytest.approx(
        np.linalg.norm(point - positions_m, axis=1) - range_m, abs=1e-9
    )
