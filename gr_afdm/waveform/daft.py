"""The discrete affine Fourier transform, along the last axis.

With Λc = diag(exp(-j 2π c n²)), the modulator is s = Λc1ᴴ Fᴴ Λc2ᴴ x. The paper's equation (1)
prints the two chirps the other way round, which its own demodulator does not invert.
"""

import numpy as np
from scipy import fft

from gr_afdm.arrays import Array, cis


def _chirp(rate: float, like: Array) -> Array:
    n = np.arange(like.shape[-1])
    return cis(2 * np.pi * (rate * n**2 % 1)).astype(np.result_type(like, np.complex64))


def modulate(symbols: Array, c1: float, c2: float) -> Array:
    """Return the time samples of DAFT-domain symbols. The transform is unitary."""
    samples = fft.ifft(symbols * _chirp(c2, symbols), norm="ortho", overwrite_x=True)
    samples *= _chirp(c1, symbols)
    return samples


def demodulate(samples: Array, c1: float, c2: float) -> Array:
    """Return the DAFT-domain symbols of time samples: Λc2 F Λc1 s."""
    symbols = fft.fft(samples * _chirp(-c1, samples), norm="ortho", overwrite_x=True)
    symbols *= _chirp(-c2, samples)
    return symbols
