"""Other people's signals: notching steady tones, and finding the slots that bursts hit.

Echoes of the pilot fill few of a slot's M dimensions. Whatever is in the others is not ours.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import (
    Array,
    centred,
    cis,
    complex_noise,
    delay_ramp,
    energies,
    parabola_peak,
    power,
    quantile,
)
from gr_afdm.dsp.products import ThinMatrix, project_out, touch_blas_buffer
from gr_afdm.receiver.echo_basis import searched_delays
from gr_afdm.receiver.symbols import to_band
from gr_afdm.settings.sections import Waveform
from gr_afdm.waveform.pilot import pilot_symbol
from gr_afdm.waveform.prefix import bins

PROBES = 16  # dimensions in which a slot's noise is measured
# A slot is hit at this many times the tenth percentile of its antenna's noise, which is 0.7 of the
# mean or more. Steady noise passes with a chance under 1e-6, even if all channels share it.
HIT, QUIET_SHARE = 4.0, 0.1
REMEMBERED_FRAMES = 256
LEAST_NOISE = 1e-6  # of a slot's own power: what its echoes leak outside their subspace
MOST_TONES = 4  # a limit of cost: the receiver's DC, the transmitter's carrier, and two strangers
TONE_ROWS, TONE_PADDING = 64, 4  # slots searched, and the spectrum's oversampling
# Over the spectrum's median, in spans from there to its ninetieth percentile: 6.4 deviations.
TONE_SPANS = 5
# Tones are looked for again if the quiet slots' noise has risen by this factor, which is about ten
# deviations of its estimate, or after so many intervals: a weak one may have come or gone.
NOISE_RISE, SEARCH_EVERY = 1.3, 16
# An echo's energy over the median of all delays. A spur, such as a mixer's image, fills them all
# with exponential powers, and passes at any one with a chance of 2⁻¹².
SPUR_PEAK = 12.0
PROBED_CHANNELS = 2  # at least. A burst reaches them all, but may fade on one


@lru_cache(maxsize=4)
def echo_space(wave: Waveform) -> tuple[Array, int]:
    """Return orthonormal spectra [M, count] that span the echoes, and how many span still ones."""
    size, pilot = wave.subcarriers, pilot_symbol(wave)
    delayed = fft.ifft(fft.fft(pilot) * delay_ramp(searched_delays(wave), size))
    blocks: list[Array] = []
    for order in range(3):  # of the Doppler's series within a symbol, as far as there is room
        spectra = fft.fft(delayed * (centred(size) / size) ** order).T
        strongest = np.linalg.norm(spectra, 2)
        for block in blocks:
            spectra = spectra - block @ (block.conj().T @ spectra)
        vectors, values, _ = np.linalg.svd(spectra, full_matrices=False)
        block = vectors[:, values**2 > LEAST_NOISE * 100**order * strongest**2][:, : 3 * size // 4]
        if blocks and sum(b.shape[1] for b in (*blocks, block)) > size // 2:
            break
        blocks.append(block)
    return np.hstack(blocks).astype(np.complex64), blocks[0].shape[1]


class Interference:
    """Watches the spectra [frame, tx, channel, M] of one stream."""

    def __init__(self, wave: Waveform) -> None:
        touch_blas_buffer()
        self._wave, self._length = wave, wave.subcarriers * wave.oversampling
        self._echoes = echo_space(wave)[0]
        size, used = self._echoes.shape
        drawn = complex_noise(np.random.default_rng(0), min(PROBES, size - used), size)
        self._probes = ThinMatrix(np.linalg.qr(self._outside(drawn).T)[0].conj())
        # How much of a tone lies in the band and outside the echoes, at each frequency searched.
        lags = np.zeros(self._length, complex)
        lags[bins(size)] = 1
        lags = fft.ifft(lags) * (self._length - np.arange(self._length)) * self._length
        in_band = 2 * fft.fft(lags, TONE_PADDING * self._length).real - lags[0].real
        self._reach = np.maximum(in_band - self._periodogram(self._echoes.T), 1e-6 * in_band.max())
        self._notch: tuple[Array, Array] | None = None
        self._history: Array | None = None  # [noise and power, frame, tx]
        self._searched_at, self._unsearched = 0.0, 0  # the quiet slots' noise then; calls since

    def _outside(self, rows: Array) -> Array:
        return rows - (rows @ self._echoes.conj()) @ self._echoes.T

    def _periodogram(self, rows: Array) -> Array:
        """Return the summed power of some spectra's match with a tone at each frequency."""
        whole = np.zeros((len(rows), self._length), np.complex64)
        whole[:, bins(rows.shape[1])] = rows
        return power(fft.fft(fft.ifft(whole, norm="forward"), TONE_PADDING * self._length)).sum(0)

    def _noise(self, spectra: Array) -> Array:
        """Return the power per dimension outside the echoes in each slot of [..., channel, M]."""
        *slots, channels, size = spectra.shape
        rows = spectra.reshape(-1, size)
        some = np.arange(len(rows)).reshape(-1, channels)[:, :: max(channels // PROBED_CHANNELS, 1)]
        probed = self._probes(rows, some.ravel())
        return energies(probed.reshape(*slots, -1)) / (probed.shape[1] * some.shape[1])

    def notch_out(self, spectra: Array) -> Array:
        """Take the tones out of contiguous complex64 spectra. Return each one's energy then."""
        rows = spectra.reshape(-1, spectra.shape[-1])
        notch = self._notch or (rows[:0], rows[:0])
        return project_out(rows, *notch).reshape(spectra.shape[:-1])

    def _noise_without_tones(self, spectra: Array) -> Array:
        self.notch_out(left := spectra.copy())
        return self._noise(left)

    def find_tones(self, spectra: Array) -> None:
        """Look for steady tones, the receiver's DC offset among them, in the quietest slots."""
        some = spectra[:: len(spectra) // 32 + 1, :, :: spectra.shape[2] // 8 + 1]
        some = np.ascontiguousarray(some).reshape(-1, *some.shape[2:])
        noises = self._noise_without_tones(some)
        quiet = float(quantile(noises, QUIET_SHARE))
        self._unsearched += 1
        if quiet < NOISE_RISE * self._searched_at and self._unsearched < SEARCH_EVERY:
            return
        order = np.argsort(noises)[: np.count_nonzero(noises <= HIT * noises.min())]
        rows = self._outside(some[order].reshape(-1, some.shape[2])[:TONE_ROWS])
        drowned = self._history is not None and noises.min() > HIT * self.floor.max()
        least = LEAST_NOISE * power(some[order[0]]).mean() * rows.size
        self._notch = self._notch_for(rows, least) or (self._notch if drowned else None)
        if not drowned and len(rows) == TONE_ROWS:
            self._searched_at = float(quantile(self._noise_without_tones(some), QUIET_SHARE))
            self._unsearched = 0

    def _notch_for(self, rows: Array, least: float) -> tuple[Array, Array] | None:
        """Return what reads the amplitudes of the tones in some rows, and those tones' spectra."""
        left, tones, notch = rows, np.zeros((0, rows.shape[1]), np.complex64), None
        time = centred(self._length)
        for _ in range(MOST_TONES):
            match = self._periodogram(left) / self._reach
            peak, (median, high) = int(match.argmax()), np.percentile(match, [50, 90])
            if not match[peak] > median + TONE_SPANS * (high - median) + least:
                break
            peak_at = (
                peak + parabola_peak(match.take([peak - 1, peak, peak + 1], mode="wrap"), 1) - 1
            )
            # With two derivatives, an error of 0.01 bins or a slow drift leaves under -100 dB.
            shapes = (time / self._length) ** np.arange(3)[:, None]
            tone = cis(2 * np.pi * peak_at / len(match) * time) * shapes
            tones = np.vstack([tones, to_band(tone, self._wave)])
            tones = np.linalg.qr(tones.T)[0].T.astype(np.complex64)
            # Its amplitude is read outside the echoes alone, so that the notch leaves them whole.
            reader = np.linalg.pinv(outside := self._outside(tones), 0.03)
            left = rows - rows @ reader @ outside
            notch = np.ascontiguousarray(reader.T, np.complex64), np.ascontiguousarray(tones)
        return notch

    def clean(self, spectra: Array) -> tuple[Array, Array]:
        """Notch the tones in place. Return each slot's noise and power per bin, [frame, tx]."""
        total = self.notch_out(spectra).mean(axis=2) / spectra.shape[3]
        noise = self._noise(spectra)
        latest = np.array([np.maximum(noise, LEAST_NOISE * total + 1e-37), total], float)
        heard = latest[:, (total > 0).all(axis=1)]  # a gap filled with zeros shows no noise floor
        if self._history is not None:
            heard = np.concatenate([self._history[:, -REMEMBERED_FRAMES:], heard], axis=1)
        self._history = heard if heard.size else None
        by_antenna = (heard if heard.size else latest).swapaxes(1, 2)
        self.floor, self.usual = quantile(by_antenna, QUIET_SHARE)
        return latest[0], latest[1]

    def hits(self, noise: Array) -> Array:
        """Return which slots have far more noise than the stream has between bursts."""
        return np.asarray(noise > HIT * self.floor)
