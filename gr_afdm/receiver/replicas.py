"""The matched filter on the direct path, and its slope by delay, which gives the timing error."""

from functools import lru_cache

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, clipped, delay_ramp, power
from gr_afdm.settings.sections import Waveform
from gr_afdm.system.compiled import kernel, reads
from gr_afdm.waveform.pilot import pilot_symbol

# The direct path's delay in each window, in samples at the bandwidth. It keeps the path inside the
# prefix through the largest timing error that the loop takes.
LEAD = 1.0
STEPS = 256  # of the table, in a sample. The rounding, at most 1/512, is added back to the error


@kernel(reads("c8", 4), reads("c8", 3), reads("i8", 1), reads("f8", 2))
def match_frames(spectra: Array, replicas: Array, which: Array, cycles: Array) -> Array:
    """Return the products [frame, 2, tx, channel] of spectra [frame, tx, channel, M] and replicas.

    Each frame takes the pair `replicas[which[frame]]`, and each slot is turned by its `cycles`.
    """
    frames, antennas, channels, size = spectra.shape
    match = np.empty((frames, 2, antennas, channels), np.complex128)
    pairs = np.empty((4, size), np.complex64)  # so that the inner loop is real
    parts, values = pairs.view(np.float32), spectra.view(np.float32)
    for frame in range(frames):
        for k in range(2):
            for m in range(size):
                replica = replicas[which[frame], k, m]
                pairs[2 * k, m] = complex(replica.real, -replica.imag)
                pairs[2 * k + 1, m] = complex(replica.imag, replica.real)
        for tx in range(antennas):
            turn = np.exp(2j * np.pi * cycles[frame, tx])
            for rx in range(channels):
                row = values[frame, tx, rx]
                a = b = c = d = np.float32(0)
                for n in range(len(row)):
                    a, b = a + row[n] * parts[0, n], b + row[n] * parts[1, n]
                    c, d = c + row[n] * parts[2, n], d + row[n] * parts[3, n]
                match[frame, 0, tx, rx] = complex(a, b) * turn
                match[frame, 1, tx, rx] = complex(c, d) * turn
    return match


class Replicas:
    """The pilot and its slope. A frame arrives a `fraction` of a sample after its cut."""

    def __init__(self, wave: Waveform) -> None:
        pilot = fft.fft(pilot_symbol(wave), norm="forward")
        frequency, weight = fft.fftfreq(wave.subcarriers), power(pilot)
        frequency = frequency - frequency @ weight
        self._wave, self.rms_bandwidth = wave, float(np.sqrt(frequency**2 @ weight))
        self._pair = np.array([pilot, pilot * frequency / self.rms_bandwidth]).conj().astype("c8")
        self._table = self._at(np.linspace(-0.5, 0.5, STEPS + 1))

    def _at(self, fraction: Array) -> Array:
        ramps = delay_ramp(-LEAD - fraction / self._wave.oversampling, self._wave.subcarriers)
        return ramps[:, None] * self._pair

    def match(self, spectra: Array, fraction: Array, cycles: Array) -> Array:
        """Return `match_frames` for frames at any fractions."""
        return match_frames(spectra, self._at(fraction), np.arange(len(spectra)), cycles)

    def direct_path(self, aligned: Array) -> Array:
        """Return the match [frame, tx, channel] of spectra that have been aligned."""
        return (aligned.reshape(-1, aligned.shape[3]) @ self._table[STEPS // 2, 0]).reshape(
            aligned.shape[:3]
        )

    def match_nearest(self, spectra: Array, fraction: Array, cycles: Array) -> tuple[Array, Array]:
        """Return `match` at the table's nearest fractions, and how much later those are."""
        steps = np.rint((clipped(fraction, -0.5, 0.5) + 0.5) * STEPS).astype(np.int64)
        return match_frames(spectra, self._table, steps, cycles), steps / STEPS - 0.5 - fraction


@lru_cache(maxsize=2)
def replicas_of(wave: Waveform) -> Replicas:
    return Replicas(wave)
