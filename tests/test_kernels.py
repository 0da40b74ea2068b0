"""Each compiled kernel against its NumPy twin, on drawn sizes and values, and their loading."""

import copy
import os
import subprocess
import sys
import types

import numpy as np
import pytest
import twins
from draws import Draw
from hypothesis import given
from hypothesis import strategies as st

from gr_afdm.system.compiled import KERNELS, Kernel


def results(function, arguments):
    """Return what a function gives, and its arguments as it leaves them."""
    given = function(*(arguments := copy.deepcopy(arguments)))
    return [*(given if isinstance(given, tuple) else [] if given is None else [given]), *arguments]


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.__name__)
@given(seed=st.integers(0, 2**32))
def test_a_kernel_gives_what_its_twin_does(kernel, seed):
    arguments = getattr(Draw(seed, kernel), kernel.__name__)()
    twin = getattr(twins, kernel.__name__)
    for got, wanted in zip(results(kernel, arguments), results(twin, arguments), strict=True):
        got, wanted = np.asarray(got) * 1.0, np.asarray(wanted) * 1.0
        assert got.shape == wanted.shape
        np.testing.assert_allclose(got, wanted, atol=1e-5 * np.nanmax(np.abs(wanted), initial=0))


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.__name__)
def test_a_kernel_calls_nothing_from_another_file_whose_change_its_cache_would_miss(kernel):
    named = [kernel.source.__globals__.get(name) for name in kernel.source.__code__.co_names]
    called = [each for each in named if isinstance(each, (Kernel, types.FunctionType))]
    assert {each.__module__ for each in called} <= {kernel.__module__}


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_compiling_is_announced_once_and_not_done_again(tmp_path):
    code = """
import numpy as np
from gr_afdm.estimation.antennas import steering_with_slopes
from gr_afdm.estimation.model import tones
tones(zero := np.zeros(1), zero, 2, False), steering_with_slopes(np.eye(3), 1, zero, zero)
"""
    first, second = (python(code, NUMBA_CACHE_DIR=str(tmp_path)).stderr for _ in range(2))
    assert first.count("compiling") == first.count("\n") == 1
    assert second == ""


def test_without_a_folder_for_the_cache_a_kernel_is_compiled_all_the_same():
    code = """
from numba.core import caching
caching.CacheImpl._locator_classes = []
import numpy as np
from gr_afdm.estimation.model import tones
print(tones(np.zeros(1), np.zeros(1), 2, False)[0].real.sum())
"""
    done = python(code)
    assert (done.stdout, done.stderr.count("compiling")) == ("2.0\n", 1)


def test_the_pipeline_and_the_emulator_bring_every_kernel_but_not_yet_numba():
    code = """
import sys
import gr_afdm.cli.commands, gr_afdm.pipeline.jobs, gr_afdm.channel.channel
from gr_afdm.system.compiled import KERNELS
print("numba" in sys.modules, len(KERNELS))
"""
    assert python(code).stdout.split() == ["False", str(len(KERNELS))]
