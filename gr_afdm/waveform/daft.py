"""The discrete affine Fourier transform, along the last axis.

With Λc = diag(exp(-j 2π c n²)), the modulator is s = Λc1ᴴ Fᴴ Λc2ᴴ x. The paper's Eq. (1)
prints the two chirps the other way round, which its own demodulator does not invert.
"""

from functools import lru_cache

import numpy as np

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.dsp.fourier import transform


@lru_cache(maxsize=16)
def _chirp(rate: float, size: int) -> Array:
    return cis(2 * np.pi * (rate * np.arange(size) ** 2 % 1))


def modulate(symbols: Array, c1: float, c2: float) -> Array:
    """Return the time samples of DAFT-domain symbols: Eq. (1). The transform is unitary."""
    size = symbols.shape[-1]
    return transform(symbols, _chirp(c2, size) / np.sqrt(size), _chirp(c1, size), inverse=True)


def demodulate(samples: Array, c1: float, c2: float, out: Array | None = None) -> Array:
    """Return the DAFT-domain symbols of time samples: Λc2 F Λc1 s, as in Eq. (2)."""
    size = samples.shape[-1]
    return transform(samples, _chirp(-c1, size) / np.sqrt(size), _chirp(-c2, size), out=out)
