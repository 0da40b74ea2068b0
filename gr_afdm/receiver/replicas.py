"""The matched filter on the direct path, and its slope by delay, which gives the timing error."""

from functools import lru_cache

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, clipped, power, turn
from gr_afdm.receiver.shifts import delay_ramps
from gr_afdm.settings.sections import Waveform
from gr_afdm.system.compiled import kernel, reads
from gr_afdm.waveform.pilot import pilot_symbol

# The direct path's delay in each window, in samples at the bandwidth. It keeps the path inside the
# prefix through the largest timing error that the loop takes.
LEAD = 1.0
STEPS = 256  # of the table, in a sample. The rounding, at most 1/512, is added back to the error


@kernel(reads("c8", 4), reads("c8", 2), reads("f4", 1), reads("i8", 1), reads("c8", 2))
def match_frames(
    spectra: Array, replicas: Array, slope: Array, which: Array, turns: Array
) -> Array:
    """Return the products [frame, 2, tx, channel] of spectra [frame, tx, channel, M] and replicas.

    Each frame takes `replicas[which[frame]]`, and that times `slope`. Each slot has its own turn.
    """
    frames, antennas, channels, size = spectra.shape
    match = np.empty((frames, 2, antennas, channels), np.complex128)
    values, parts = spectra.view(np.float32), replicas.view(np.float32)  # real sums vectorise
    for frame, tx, rx in np.ndindex(frames, antennas, channels):
        row, replica = values[frame, tx, rx], parts[which[frame]]
        a = b = c = d = np.float32(0)
        for m in range(size):
            i = row[2 * m] * replica[2 * m] - row[2 * m + 1] * replica[2 * m + 1]
            q = row[2 * m] * replica[2 * m + 1] + row[2 * m + 1] * replica[2 * m]
            a, b, c, d = a + i, b + q, c + i * slope[m], d + q * slope[m]
        match[frame, 0, tx, rx] = complex(a, b) * turns[frame, tx]
        match[frame, 1, tx, rx] = complex(c, d) * turns[frame, tx]
    return match


class Replicas:
    """The pilot and its slope. A frame arrives a `fraction` of a sample after its cut."""

    def __init__(self, wave: Waveform) -> None:
        pilot = fft.fft(pilot_symbol(wave), norm="forward")
        frequency, weight = fft.fftfreq(wave.subcarriers), power(pilot)
        frequency = frequency - frequency @ weight
        self._wave, self.rms_bandwidth = wave, float(np.sqrt(frequency**2 @ weight))
        self._pilot = pilot.conj().astype(np.complex64)
        self._slope = (frequency / self.rms_bandwidth).astype(np.float32)
        self._table = self._at(np.linspace(-0.5, 0.5, STEPS + 1))

    def _at(self, fraction: Array) -> Array:
        early = -LEAD - fraction / self._wave.oversampling
        return np.asarray(delay_ramps(early, self._wave.subcarriers, 0 * early) * self._pilot)

    def match(self, spectra: Array, fraction: Array, cycles: Array) -> Array:
        """Return `match_frames` for frames at any fractions."""
        each = np.arange(len(spectra))
        return match_frames(spectra, self._at(fraction), self._slope, each, turn(cycles))

    def direct_path(self, aligned: Array) -> Array:
        """Return the match [frame, tx, channel] of spectra that have been aligned."""
        return (aligned.reshape(-1, aligned.shape[3]) @ self._table[STEPS // 2]).reshape(
            aligned.shape[:3]
        )

    def match_nearest(self, spectra: Array, fraction: Array, cycles: Array) -> tuple[Array, Array]:
        """Return `match` at the table's nearest fractions, and how much later those are."""
        steps = np.rint((clipped(fraction, -0.5, 0.5) + 0.5) * STEPS).astype(np.int64)
        match = match_frames(spectra, self._table, self._slope, steps, turn(cycles))
        return match, steps / STEPS - 0.5 - fraction


@lru_cache(maxsize=2)
def replicas_of(wave: Waveform) -> Replicas:
    return Replicas(wave)
