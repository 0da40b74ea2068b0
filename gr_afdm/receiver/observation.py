"""The slots of one coherent processing interval (CPI), at any of the receiver's last steps."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array
from gr_afdm.receiver.symbols import from_band, to_band
from gr_afdm.receiver.tensor import as_tensor
from gr_afdm.settings.sections import Waveform
from gr_afdm.waveform.daft import demodulate, modulate
from gr_afdm.waveform.prefix import bins

Stage = Literal["windows", "spectra", "symbols"]
WIDEST_MATRIX = 2048  # a limit of memory: 2048² values are 32 MiB


@dataclass(frozen=True)
class Observation:
    """Values [frame, tx, rx, n]: samples without their prefix, bins in the band, or DAFT symbols.

    The steps between them are linear. So an estimator that only projects the symbols can fold
    those steps into its few directions, and the tensor is never formed.
    """

    wave: Waveform
    values: Array
    stage: Stage = "symbols"
    noise_gain: float = 1.0  # on an echo, over that between echoes, where slots were filled

    def spectra(self) -> Array:
        """Return the bins in the band, in FFT order."""
        if self.stage == "symbols":
            return fft.fft(modulate(self.values, self.wave.c1, self.wave.c2), norm="forward")
        return to_band(self.values, self.wave) if self.stage == "windows" else self.values

    def symbols(self) -> Array:
        if self.stage == "symbols":
            return self.values
        samples = from_band(self.spectra())
        return demodulate(samples, self.wave.c1, self.wave.c2, samples)

    def filtered(self, response: Array) -> Array:
        """Return the sum over the bins times `response` [M], without forming them, to a scale."""
        wave = self.wave
        if self.stage == "symbols":
            response = demodulate(fft.ifft(response.conj()), wave.c1, wave.c2).conj()
        elif self.stage == "windows":
            whole = np.zeros(self.values.shape[3], complex)
            whole[bins(wave.subcarriers)] = response
            response = fft.fft(whole)
        response = response.astype(self.values.dtype)
        if not self.values.flags.c_contiguous:
            return np.asarray(self.values @ response)
        return (self.values.reshape(-1, len(response)) @ response).reshape(self.values.shape[:3])

    def tensor(self) -> Array:
        return as_tensor(self.symbols())

    def mean(self) -> "Observation":
        """Return the static clutter, which MTI removes: the mean over frames, as one frame."""
        share = np.full(len(self.values), 1 / len(self.values), self.values.dtype)
        mean = share @ self.values.reshape(len(share), -1)
        return replace(self, values=mean.reshape(1, *self.values.shape[1:]))

    def times(self, gains: Array) -> "Observation":
        """Return it with a gain [tx, rx] on each pair of elements."""
        return replace(self, values=self.values * gains[..., None])

    def mixed(self, tx: Array, rx: Array) -> "Observation":
        """Return it with a matrix applied across each array."""
        values = rx @ self.values
        return replace(
            self, values=(tx @ values.reshape(*values.shape[:2], -1)).reshape(values.shape)
        )

    @property
    def folds(self) -> bool:
        """Whether `remaining_steps` on a few directions are quicker than on every slot."""
        width = self.values.shape[3]
        return self.stage != "symbols" and width <= min(self.values.size // width, WIDEST_MATRIX)


@lru_cache(maxsize=2)
def remaining_steps(wave: Waveform, stage: Stage, width: int) -> Array:
    """Return the matrix [width, M] that turns the values of a stage into symbols."""
    return Observation(wave, np.eye(width, dtype=complex), stage).symbols().astype(np.complex64)
