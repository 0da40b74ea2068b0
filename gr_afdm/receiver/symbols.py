"""Prefix removal: from a slot's samples to its symbol's M time samples."""

import numpy as np
from scipy import fft

from gr_afdm.arrays import Array
from gr_afdm.profile import Waveform


def cut_windows(slots: Array, wave: Waveform) -> Array:
    """Return a view of slots [..., sample] without their prefix and what follows the symbol."""
    first = wave.prefix * wave.oversampling
    return slots[..., first : first + wave.subcarriers * wave.oversampling]


def to_band(windows: Array, wave: Waveform) -> Array:
    """Return the M bins inside the bandwidth, in FFT order, scaled to the signal's amplitude."""
    spectra = fft.fft(windows, norm="forward")
    below = wave.subcarriers // 2
    return np.concatenate([spectra[..., : wave.subcarriers - below], spectra[..., -below:]], -1)


def from_band(spectra: Array) -> Array:
    """Return the time samples of `to_band`'s bins. It may reuse their memory."""
    return fft.ifft(spectra, norm="forward", overwrite_x=True)


def remove_prefix(slots: Array, wave: Waveform, weights: Array | None = None) -> Array:
    """Return the time samples [..., M] of slots [..., slot × oversampling].

    `weights` multiply the bins; a calibration supplies them.
    """
    spectra = to_band(cut_windows(slots, wave), wave)
    if weights is not None:
        spectra *= weights
    return from_band(spectra)
