import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm.integrity.recheck import INTERVALS, Recheck


def verdicts(seed, side, happened, is_sure=False):
    """Return what is said of a step of 30° in each interval after it. A walker is 15 dB down."""
    rng, recheck = np.random.default_rng(seed), Recheck()
    static, walker = (np.outer(*np.exp(2j * np.pi * rng.random((2, 4)))) for _ in range(2))
    gains = np.where(np.arange(4) == rng.integers(4), np.exp(1j * np.pi / 6), 1)
    said = []
    for number in range(3 * INTERVALS):
        if number == INTERVALS:
            recheck.note(side, gains, is_sure)
            static = static * np.expand_dims(gains, 1 - side) if happened else static
        mean = static + 0.18 * walker * np.exp(2j * np.pi * number / 4)
        said.append(recheck.refuted(mean * np.exp(2j * np.pi * rng.random())))
    return [(number - INTERVALS, found[0]) for number, found in enumerate(said) if found]


@pytest.mark.parametrize("side", [0, 1])
@given(seed=st.integers(0, 2**32 - 1))
def test_only_a_doubted_step_that_left_no_trace_is_withdrawn(side, seed):
    assert verdicts(seed, side, happened=False) == [(INTERVALS - 1, side)]
    assert verdicts(seed, side, happened=True) == []
    assert verdicts(seed, side, happened=False, is_sure=True) == []
