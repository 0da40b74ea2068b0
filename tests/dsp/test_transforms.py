import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm.dsp.arrays import complex_noise, delay_ramp, phasor
from gr_afdm.dsp.fourier import transform

rates = st.floats(-0.3, 0.3)


def symbols(*shape):
    return complex_noise(np.random.default_rng(1), *shape).astype(complex)


@given(rates, st.integers(1, 300), rates)
def test_the_quick_ramps_are_exponentials(rate, count, start):
    n = np.arange(count)
    np.testing.assert_allclose(
        phasor(rate, count, start), np.exp(2j * np.pi * (start + rate * n)), atol=1e-6
    )
    wanted = np.exp(-2j * np.pi * 10 * rate * np.fft.fftfreq(count))
    np.testing.assert_allclose(delay_ramp(10 * rate, count), wanted, atol=1e-6)


@pytest.mark.parametrize("shape", [(700, 256), (3, 5, 401, 63), (1, 70_000)])
@pytest.mark.parametrize("swapped", [False, True])
def test_large_transforms_match_numpy_in_any_layout(shape, swapped):
    values = symbols(*shape).astype(np.complex64)
    if swapped:
        values = np.ascontiguousarray(values.swapaxes(-1, -2)).swapaxes(-1, -2)
    before, after = symbols(*shape), symbols(shape[-1])
    wanted = np.fft.fft(values * before) * after
    np.testing.assert_allclose(
        transform(values, before, after), wanted, atol=1e-5 * np.abs(wanted).max()
    )
