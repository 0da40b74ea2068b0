"""AFDM beside the modulations that it is compared with. All are unitary, along the last axis.

OFDM and OCDM are the DAFT with other chirp rates (Bemani et al., IEEE TWC, 2023). OTFS is the
inverse discrete Zak transform, with rectangular pulses and one prefix for the whole block.
"""

import math

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array
from gr_afdm.settings.sections import Waveform
from gr_afdm.waveform.daft import demodulate, modulate


def _chirp_rates(wave: Waveform) -> tuple[float, float]:
    fresnel = -1 / (2 * wave.subcarriers)
    rates = {"ofdm": (0.0, 0.0), "ocdm": (fresnel, fresnel)}
    return rates.get(wave.compared_as or "afdm", (wave.c1, wave.c2))


def doppler_bins(size: int) -> int:
    """Return the Doppler bins of the squarest OTFS grid that has `size` cells."""
    return next(count for count in range(math.isqrt(size), 0, -1) if size % count == 0)


def modulated(symbols: Array, wave: Waveform) -> Array:
    """Return the time samples of symbols. Those of OTFS are [delay, Doppler], flattened."""
    if wave.compared_as != "otfs":
        return modulate(symbols, *_chirp_rates(wave))
    grid = symbols.reshape(*symbols.shape[:-1], -1, doppler_bins(wave.subcarriers))
    return np.asarray(fft.ifft(grid, norm="ortho").swapaxes(-1, -2).reshape(symbols.shape))


def demodulated(samples: Array, wave: Waveform) -> Array:
    """Return the symbols of time samples, which may be overwritten."""
    if wave.compared_as != "otfs":
        return demodulate(samples, *_chirp_rates(wave), samples)
    grid = samples.reshape(*samples.shape[:-1], doppler_bins(wave.subcarriers), -1)
    return np.asarray(fft.fft(grid.swapaxes(-1, -2), norm="ortho").reshape(samples.shape))


def compared_as(wave: Waveform, name: str) -> Waveform:
    """Return the waveform with another modulation, in the same band, time and prefix."""
    rates = {} if wave.cyclic or name == "afdm" else {"c1": 0.0, "c2": 0.0}  # for a cyclic prefix
    return wave.model_copy(update={"compared_as": name, **rates})
