"""Echoes on samples: a true time delay to every element, and Doppler."""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis, delay_ramp
from gr_afdm.dsp.fourier import transform
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Path

ACCURACY = 1e-6  # of the interpolation between delays: -120 dB, near single precision's rounding


def _path_difference_m(positions_m: Array, angle_deg: float, range_m: float | None) -> Array:
    """Return each element's distance from the source, less the array centre's.

    A position is complex: along the array, and off its line toward broadside.
    """
    toward = 1j * cis(-np.radians(angle_deg))
    ahead = (positions_m * toward.conj()).real
    if range_m is None:
        return -ahead
    distance = np.abs(range_m * toward - positions_m)
    return (np.abs(positions_m) ** 2 - 2 * range_m * ahead) / (distance + range_m)


def _interpolation(delays: Array) -> tuple[Array, Array]:
    """Return a few delays, and weights [element, node] that mix them into all of `delays`.

    Delays across an array span a small part of a sample, so Lagrange interpolation between
    Chebyshev nodes needs a few transforms rather than one per element.
    """
    half, count, error = np.ptp(delays) / 2, 0, 2.0
    while error > ACCURACY and count < len(delays):
        count += 1
        error *= np.pi * half / (2 * count)
    if count == len(delays):
        return delays, np.eye(count)
    nodes = delays.min() + half * (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count))
    weights = np.ones((len(delays), count))
    for k in range(count):
        for other in np.delete(nodes, k):
            weights[:, k] *= (delays - other) / (nodes[k] - other)
    return nodes, weights


class Propagation:
    """The two arrays, with each element's own complex gain and delay in seconds."""

    def __init__(
        self,
        profile: Profile,
        rx_positions_m: Array,
        tx_errors: tuple[Array, Array],
        rx_errors: tuple[Array, Array],
    ) -> None:
        self._wave = profile.waveform
        self._tx = profile.tx_positions_m, *tx_errors
        self._rx = rx_positions_m, *rx_errors

    def _side(
        self, side: tuple[Array, Array, Array], angle_deg: float, range_m: float | None
    ) -> tuple[Array, Array]:
        """Return each element's complex gain and its delay in samples."""
        positions, gains, delays_s = side
        travel_s = _path_difference_m(positions, angle_deg, range_m) / LIGHT_MPS
        carrier = cis(-2 * np.pi * self._wave.carrier_hz * travel_s)
        return gains * carrier, (travel_s + delays_s) * self._wave.sample_rate_hz

    def echo(
        self, spectra: Array, path: Path, tx_range_m: float | None, advance: float
    ) -> tuple[Array, Array]:
        """Return waves [node, sample] and weights [node, element] whose product is the echo.

        `spectra` is the FFT of each antenna's samples, and `advance` moves the echo that many
        samples earlier. The path's gain and Doppler are left to the caller.
        """
        size = spectra.shape[-1]
        gains, delays = self._side(self._tx, path.aod_deg, tx_range_m)
        leaving = gains.astype(np.complex64) @ (spectra * delay_ramp(delays, size))
        gains, delays = self._side(self._rx, path.aoa_deg, path.range_m)
        nodes, weights = _interpolation(delays)
        nodes = nodes + path.delay_s * self._wave.sample_rate_hz - advance
        waves = transform(delay_ramp(nodes, size), leaving / size, inverse=True)
        return waves, (weights * gains[:, None]).T
