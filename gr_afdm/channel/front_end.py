"""One array's analogue side: mutual coupling, and each channel's gain, delay and filter."""

import numpy as np

from gr_afdm.channel import impairments
from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.settings.faults import Faults
from gr_afdm.settings.sections import Waveform

CUTOFF = 0.7  # of the bandwidth, so 1.4 times the band's edge: a choice that droops 0.5 dB there
NEIGHBOURS = 8  # on each side. The next would couple 19 dB less than the nearest
COUPLING_SCATTER_RAD = 0.25  # a choice: each antenna's own part of a coupling's phase, within ±
_FILTERS, _COUPLING = 1, 2


def butterworth(frequency: Array) -> Array:
    """Return a third-order low-pass filter's response, at frequencies over its cut-off."""
    s = 1j * frequency
    return 1 / ((s + 1) * (s * s + s + 1))


class FrontEnd:
    """Everything is drawn from `seed`, so that two scenes can share their radios."""

    def __init__(self, wave: Waveform, faults: Faults, positions_m: Array, seed: list[int]) -> None:
        self._wave, self.positions_m, count = wave, positions_m, len(positions_m)
        self.errors = impairments.element_errors(faults, count, np.random.default_rng(seed))
        self._cutoffs: Array | None = None
        if faults.filter_spread_percent is not None:
            drawn = np.random.default_rng([*seed, _FILTERS]).uniform(-1, 1, (count, 1))
            self._cutoffs = 1 + drawn * faults.filter_spread_percent / 100
        self._diagonals: list[Array] = []
        if faults.coupling_db is not None and count > 1:
            rng = np.random.default_rng([*seed, _COUPLING])
            self._diagonals = self._coupling(faults.coupling_db, rng)
        self.plain = self._cutoffs is None and not self._diagonals  # a gain and a delay say it all

    def _coupling(self, level_db: float, rng: np.random.Generator) -> list[Array]:
        """Return the symmetric coupling matrix's off-diagonals: a spherical wave from each."""
        positions, diagonals = self.positions_m, []
        nearest_m = np.abs(np.diff(positions)).min()
        neighbour = 10 ** (level_db / 20) * cis(2 * np.pi * rng.random())
        own = cis(rng.uniform(-1, 1, len(positions)) * COUPLING_SCATTER_RAD)
        for k in range(1, min(NEIGHBOURS + 1, len(positions))):
            apart_m = np.maximum(np.abs(positions[k:] - positions[:-k]), nearest_m)
            wave = nearest_m / apart_m * cis(-2 * np.pi * apart_m / self._wave.wavelength_m)
            diagonals.append((neighbour * wave * own[k:] * own[:-k]).astype(np.complex64))
        return diagonals

    def couple(self, fields: Array, axis: int = 0) -> Array:
        """Return what is at each antenna, along `axis`, once its neighbours have leaked into it."""
        if not self._diagonals:
            return fields
        # Contiguous rows: how NumPy rounds a strided complex product depends on its address.
        moved = np.ascontiguousarray(np.moveaxis(fields, axis, 0))
        before = moved.reshape(len(moved), -1)
        after = before.copy()
        for k, diagonal in enumerate(self._diagonals, 1):
            after[k:] += diagonal[:, None] * before[:-k]
            after[:-k] += diagonal[:, None] * before[k:]
        return np.ascontiguousarray(np.moveaxis(after.reshape(moved.shape), 0, axis))

    def response(self, frequencies_hz: Array) -> Array:
        """Return each channel's response between antenna and converter, [channel, frequency].

        The nominal filter's delay is taken out, as a radio's known latency would be.
        """
        gains, delays_s = self.errors
        response = gains[:, None] * cis(-2 * np.pi * np.outer(delays_s, frequencies_hz))
        if self._cutoffs is not None:
            nominal = frequencies_hz / (CUTOFF * self._wave.bandwidth_hz)
            response *= butterworth(nominal / self._cutoffs) * cis(2 * nominal)
        return response.astype(np.complex64)

    def bins(self, size: int) -> Array:
        """Return the response at each bin of an FFT."""
        return self.response(np.fft.fftfreq(size, 1 / self._wave.sample_rate_hz))
