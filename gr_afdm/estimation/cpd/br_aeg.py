"""Baseband reconstruction and analytical exact gradient: delay and Doppler (section III-B2).

β is the delay in samples and α the Doppler in subcarriers.
"""

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, centred, cis
from gr_afdm.estimation.cpd.descent import descend
from gr_afdm.receiver.symbols import from_band, to_band
from gr_afdm.settings.sections import Waveform
from gr_afdm.waveform.daft import modulate
from gr_afdm.waveform.pilot import pilot_symbol
from gr_afdm.waveform.prefix import bins, extend

GRID_STEP = 0.5  # samples and subcarriers; a quarter off the peak loses sinc²(1/4), or 0.9 dB


class BrAeg:
    """The prediction v(β, α) = Δ(α) Π(β) s, and its coarse grid."""

    def __init__(self, wave: Waveform, most_doppler: float) -> None:
        self._wave, size = wave, wave.subcarriers
        self._free = np.array([True, most_doppler > 0])
        # Delaying the chirp-periodic extension stands for Γ_CPP Π. The ramp runs over centred bins,
        # and Doppler advances the phase within the symbol as it does between slots.
        length = size * wave.oversampling
        extended = fft.fft(extend(pilot_symbol(wave), wave.c1, np.arange(-size, 2 * size)))
        self._spectrum = np.zeros(3 * length, complex)
        self._spectrum[bins(3 * size)] = extended * wave.oversampling
        self._by_delay = -2j * np.pi * bins(3 * length) / (3 * size)
        self._by_doppler = 2j * np.pi * centred(length) / length
        self._delays = np.arange(-1, wave.prefix + 1.5, GRID_STEP)
        steps = np.ceil(most_doppler / GRID_STEP)
        self._dopplers = np.arange(-steps, steps + 1) * GRID_STEP
        delayed = self._delay(np.exp(np.outer(self._delays, self._by_delay)))
        self._delayed = delayed[:, :: wave.oversampling].conj()
        self._doppler_bank = cis(-2 * np.pi * np.outer(centred(size) / size, self._dopplers))

    def _delay(self, ramps: Array) -> Array:
        length = len(self._by_doppler)
        return fft.ifft(self._spectrum * ramps)[:, length : 2 * length]

    def predict(self, state: Array) -> Array:
        """Return v(β, α) in time, and its derivatives by β and by α: Eq. (2) before the DAFT.

        Doppler pushes a little of the signal past the band edge. Without oversampling that wraps
        round, as in the paper; with it the receiver drops it, and so must the prediction.
        """
        ramp = np.exp(self._by_delay * state[0])
        delayed = self._delay(np.array([ramp, ramp * self._by_delay]))
        vector, by_delay = delayed * np.exp(self._by_doppler * state[1])
        return from_band(
            to_band(np.array([vector, by_delay, vector * self._by_doppler]), self._wave)
        )

    def __call__(self, factor: Array) -> tuple[Array, Array]:
        """Return (β, α) of one DAFT-domain factor, and their standard deviations.

        The grid search is Eq. (23), and the refinement is Algorithm 1.
        """
        baseband = modulate(factor, self._wave.c1, self._wave.c2)
        match = np.abs((self._delayed * baseband) @ self._doppler_bank)
        delay, doppler = np.unravel_index(match.argmax(), match.shape)
        start = np.array([self._delays[delay], self._dopplers[doppler]])
        return descend(baseband, self.predict, start, self._free)
