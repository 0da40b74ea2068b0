"""The pilot's echoes at one Doppler and any delay, and how far a signal's Doppler is from that.

Doppler counts subcarriers, and its phase is zero in the middle of the symbol. A spectrum may have
guard bins beyond the band, into which a Doppler shifts the band's edge.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, centred, cis, delay_ramp, energy
from gr_afdm.receiver.symbols import to_band, to_window
from gr_afdm.settings.sections import Waveform
from gr_afdm.waveform.pilot import pilot_symbol

WEAKEST = 1e-4  # in power, of the directions that are kept. It leaves any delay whole to -45 dB


def window_times(wave: Waveform) -> Array:
    """Return the times of a window's samples from its middle, in symbols."""
    length = wave.subcarriers * wave.oversampling
    return centred(length) / length


def pilot_echoes(wave: Waveform, delays: Array, dopplers: Array | float, width: int) -> Array:
    """Return spectra [echo, width] of the pilot, and their slopes by delay and by Doppler.

    The pilot's bins have a mean power of 1, as a data slot's do.
    """
    delayed = fft.fft(pilot_symbol(wave), norm="ortho") * delay_ramp(delays, wave.subcarriers)
    times = window_times(wave)
    shifts = cis(2 * np.pi * np.asarray(dopplers)[..., None] * times)
    value, by_delay = (
        to_window(spectra, wave) * shifts
        for spectra in (delayed, delayed * -2j * np.pi * fft.fftfreq(wave.subcarriers))
    )
    windows = np.array([value, by_delay, value * 2j * np.pi * times], np.complex64)
    return to_band(windows, wave, out=np.empty_like(windows, shape=(*windows.shape[:2], width)))


def searched_delays(wave: Waveform) -> Array:
    """Return a grid over the prefix and a timing error each side, in samples at the bandwidth."""
    return np.arange(-2, wave.prefix + 2, 0.5)


class EchoBasis:
    """`rows` [count, width] are orthonormal. `responses` [count, M] are the filters behind them."""

    def __init__(self, wave: Waveform, doppler: float, width: int) -> None:
        delays = searched_delays(wave)
        echoes, _, slopes = pilot_echoes(wave, delays, doppler, width)
        vectors, values, rows = np.linalg.svd(echoes, full_matrices=False)
        kept = values**2 > WEAKEST * values[0] ** 2
        mix = (vectors[:, kept] / values[kept]).conj().T
        self.rows, self.reader = rows[kept], np.ascontiguousarray(rows[kept].conj().T)
        self.responses = mix @ delay_ramp(delays, wave.subcarriers)
        slopes = mix @ slopes
        self._slopes = (slopes - slopes @ self.reader @ self.rows).conj().T
        self._stiffness = self._slopes.conj().T @ self._slopes

    def doppler_error(self, inside: Array, left: Array) -> tuple[float, float]:
        """Return by how much the Doppler of some spectra is higher, and the deviation of that.

        They are given as their coordinates and what those leave. It is measured within the symbols,
        so it has no alias at the frame rate.
        """
        count, width = self.rows.shape
        inside, left = inside.reshape(-1, count), left.reshape(-1, width)
        noise = energy(left) / (width - count)  # summed over the spectra
        from_noise = noise * float(np.trace(self._stiffness).real)
        heard = float(np.vdot(inside, inside @ self._stiffness).real)
        if not heard > from_noise:
            return 0.0, np.inf
        pull = float(np.vdot(inside, left @ self._slopes).real)
        deviation = np.sqrt(noise / len(left) * heard / 2)
        return pull / (heard - from_noise), float(deviation / (heard - from_noise))

    def complex_doppler_errors(self, inside: Array, left: Array) -> tuple[Array, Array]:
        """Return each spectrum's own error, and its weight. A growing amplitude is imaginary."""
        weights = (inside.conj() * (inside @ self._stiffness)).real.sum(axis=1) + 1e-30
        return (inside.conj() * (left @ self._slopes)).sum(axis=1) / weights, weights


@lru_cache(maxsize=32)
def echo_basis(wave: Waveform, doppler: float, width: int) -> EchoBasis:
    return EchoBasis(wave, doppler, width)
