import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm.dsp.resample import resampled
from gr_afdm.dsp.stream import Gap


@given(
    st.sampled_from([0.5, 1, 4 / 3, 2, np.pi]),
    st.floats(-100, 100),
    st.lists(st.integers(0, 100_000), max_size=4),
)
def test_a_tone_keeps_its_phase_at_any_ratio_however_it_is_cut(ratio, ppm, cuts):
    from_hz = 1e6 * ratio * (1 + ppm * 1e-6)
    tones = np.exp(2j * np.pi * np.outer(np.arange(100_000) / from_hz, [2e5, -1e5])).astype("c8")
    *pieces, gap = resampled([*np.split(tones, sorted(cuts)), Gap(10**6)], from_hz, 1e6)
    got = np.concatenate(pieces)
    wanted = np.exp(2j * np.pi * np.outer(np.arange(len(got)) / 1e6, [2e5, -1e5]))
    assert abs(len(got) - 1e11 / from_hz) <= 1
    assert np.abs(got - wanted)[500:-500].max() < 1e-3
    assert gap.lost == round(1e12 / from_hz)
