import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm.dsp.arrays import complex_noise, delay_ramp, phasor, quantile
from gr_afdm.dsp.fourier import transform
from gr_afdm.dsp.matrices import orthonormal, principal_axes
from gr_afdm.dsp.products import CACHED_VALUES, SHORT_ROWS, ThinMatrix, short_product, wide_product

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


@given(st.integers(1, 40), st.floats(0, 1))
def test_the_quick_quantile_is_numpys(count, share):
    values = symbols(3, count).real
    np.testing.assert_allclose(quantile(values, share), np.quantile(values, share, axis=1))


@pytest.mark.parametrize("columns", [3, CACHED_VALUES // 200 + 1])
@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_a_thin_matrix_multiplies_all_rows_or_some(columns, dtype):
    rows, right = symbols(11, 200).astype(dtype), symbols(200, columns)
    np.testing.assert_allclose(ThinMatrix(right)(rows), rows @ right, atol=1e-4)
    np.testing.assert_allclose(
        ThinMatrix(right)(rows, np.array([7, 2]), scale=0.5), rows[[7, 2]] @ right / 2, atol=1e-4
    )


@pytest.mark.parametrize("count", [1, SHORT_ROWS, 2 * SHORT_ROWS + 7])
@pytest.mark.parametrize("order", "CF")
def test_short_and_wide_products_are_plain_ones(count, order):
    left, right = symbols(count, 13).astype("c8", order), symbols(13, 5).astype("c8", order)
    np.testing.assert_allclose(short_product(left, right), left @ right, atol=1e-4)
    np.testing.assert_allclose(wide_product(left, right), left @ right, atol=1e-4)


@pytest.mark.parametrize("before", [1.0, 0.5, symbols(250)])
def test_many_rows_are_transformed_in_place(before):
    values = symbols(7, 101, 250).astype(np.complex64)
    wanted = np.fft.ifft(values * before, norm="forward")
    transform(values, before, inverse=True, out=values)
    np.testing.assert_allclose(values, wanted, atol=1e-5 * np.abs(wanted).max())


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


@pytest.mark.parametrize(("count", "length"), [(1, 1), (3, 8), (8, 3)])
@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_small_factorisations_give_a_basis_and_the_strongest_axis_last(count, length, dtype):
    rows = np.random.default_rng(count).standard_normal((count, 2 * length)).view(complex)
    basis, gram = orthonormal(rows.astype(dtype)), (rows @ rows.conj().T).astype(dtype)
    np.testing.assert_allclose(basis @ basis.conj().T, np.eye(min(count, length)), atol=1e-9)
    np.testing.assert_allclose(np.triu(rows @ basis.conj().T, 1), 0, atol=1e-5)
    axes = principal_axes(gram)
    powers = np.diag(np.linalg.eigvalsh(gram))
    np.testing.assert_allclose(axes.conj().T @ gram @ axes, powers, atol=1e-4)
