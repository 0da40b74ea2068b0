import numpy as np
import pytest
from helpers import LAB, PAPER, remove_prefix
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm.dsp.arrays import complex_noise
from gr_afdm.waveform.daft import demodulate, modulate
from gr_afdm.waveform.frame import pilot_frame
from gr_afdm.waveform.pilot import zadoff_chu
from gr_afdm.waveform.prefix import add_prefix

rates = st.floats(-0.3, 0.3)


def defining_sum(x, c1, c2, n):
    m, n = np.arange(len(x)), np.asarray(n)[:, None]
    return np.exp(2j * np.pi * (c1 * n**2 + n * m / len(x) + c2 * m**2)) @ x / np.sqrt(len(x))


def symbols(*shape):
    return complex_noise(np.random.default_rng(1), *shape).astype(complex)


@given(st.integers(2, 70), rates, rates)
def test_the_transform_is_its_defining_sum_and_is_inverted(size, c1, c2):
    x = symbols(size)
    samples = modulate(x, c1, c2)
    np.testing.assert_allclose(samples, defining_sum(x, c1, c2, range(size)), atol=1e-9)
    np.testing.assert_allclose(demodulate(samples, c1, c2), x, atol=1e-9)


def test_the_prefix_at_an_odd_size_is_the_sum_at_negative_n_and_is_not_cyclic():
    keys = {"subcarriers": 63, "c1": 0.0371, "prefix": 9, "slot": 80, "oversampling": 1}
    wave, x = PAPER.changed(waveform=keys).waveform, symbols(63)
    slot = add_prefix(modulate(x, wave.c1, wave.c2), wave)
    np.testing.assert_allclose(
        slot[:72], defining_sum(x, 0.0371, wave.c2, range(-9, 63)), atol=1e-5
    )
    assert np.abs(slot[:9] - slot[63:72]).max() > 0.5


@pytest.mark.parametrize("oversampling", [1, 2, 3, 4])
def test_any_symbols_come_back_through_prefix_and_its_removal(oversampling):
    wave, x = PAPER.changed(waveform={"oversampling": oversampling}).waveform, symbols(3, 256)
    slots = add_prefix(modulate(x, wave.c1, wave.c2), wave)
    np.testing.assert_allclose(
        demodulate(remove_prefix(slots, wave), wave.c1, wave.c2), x, atol=1e-5
    )


@pytest.mark.parametrize(("length", "root"), [(256, 1), (63, 1), (63, 5)])
def test_the_pilot_is_orthogonal_to_its_cyclic_shifts(length, root):
    spectrum = np.fft.fft(zadoff_chu(length, root))
    np.testing.assert_allclose(np.abs(spectrum), np.sqrt(length))


def test_antennas_send_in_turn_after_the_marker():
    active = np.abs(pilot_frame(LAB)).reshape(4, 5, -1).max(axis=2) > 0
    assert active.astype(int).tolist() == [
        [1, 1, 0, 0, 0],
        [0, 0, 1, 0, 0],
        [0, 0, 0, 1, 0],
        [0, 0, 0, 0, 1],
    ]


def test_tapered_slots_leave_the_edge_of_the_sample_rate_empty():
    spectrum = np.abs(np.fft.fft(pilot_frame(PAPER).sum(axis=0))) ** 2
    assert spectrum[np.abs(np.fft.fftfreq(len(spectrum))) > 0.45].sum() < 1e-5 * spectrum.sum()
