"""Prefix removal: from a slot's samples to its symbol's M time samples."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.fourier import keep_band, transform, widened
from gr_afdm.settings.sections import Waveform


def cut_windows(slots: Array, wave: Waveform, late: int = 0) -> Array:
    """Return a view of slots [..., sample] without their prefix and what follows the symbol."""
    first = wave.prefix * wave.oversampling + late
    return slots[..., first : first + wave.subcarriers * wave.oversampling]


def to_band(
    windows: Array, wave: Waveform, mixer: Array | float = 1.0, out: Array | None = None
) -> Array:
    """Return the M bins of windows × `mixer` that lie inside the bandwidth, in FFT order."""
    if out is None:
        out = np.empty(
            (*windows.shape[:-1], wave.subcarriers), np.result_type(windows, np.complex64)
        )
    return transform(windows, mixer * (1 / windows.shape[-1]), out=out)


def from_band(spectra: Array, out: Array | None = None) -> Array:
    """Return the time samples of `to_band`'s bins."""
    return transform(spectra, 1.0, inverse=True, out=out)


def to_window(spectra: Array, wave: Waveform, mixer: Array | None = None) -> Array:
    """Return the window at the sample rate, times `mixer`, of `to_band`'s bins or of more."""
    whole = widened(spectra, wave.subcarriers * wave.oversampling)
    return transform(whole, 1.0, mixer, inverse=True, out=whole)


def in_band(spectra: Array, size: int) -> Array:
    """Return the `size` bins around zero of a wider spectrum, in FFT order."""
    band = np.empty((*spectra.shape[:-1], size), spectra.dtype)
    keep_band(spectra, band)
    return band
