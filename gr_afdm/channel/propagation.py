"""Echoes on samples: a true time delay to every element, and Doppler."""

from typing import NamedTuple

import numpy as np

from gr_afdm.channel import chebyshev
from gr_afdm.dsp.arrays import Array, cis, clipped, delay_ramp, phasor
from gr_afdm.dsp.fourier import transform
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.settings.profile import Profile

ACCURACY = 1e-6  # of the interpolation between delays: -120 dB, near single precision's rounding


class Leg(NamedTuple):
    """A ray between an array and a scatterer."""

    sine: float
    range_m: float | None  # None for a plane wave
    delay_s: float = 0.0
    doppler_hz: float = 0.0
    gain: complex = 1.0  # with its phase at time zero
    turn: float = 0.0  # of the sine, per second


class Echo(NamedTuple):
    """What a scatterer gets along all legs `out`, and sends along each leg `back`."""

    out: list[Leg]
    back: list[Leg]
    accuracy: float = ACCURACY


def _path_difference_m(positions_m: Array, leg: Leg) -> Array:
    """Return each element's distance from the source, less the array centre's.

    A position is complex: along the array, and off its line toward broadside.
    """
    toward, range_m = complex(leg.sine, (1 - leg.sine**2) ** 0.5), leg.range_m
    ahead = (positions_m * toward.conjugate()).real
    if range_m is None:
        return -ahead
    distance = np.abs(range_m * toward - positions_m)
    return (np.abs(positions_m) ** 2 - 2 * range_m * ahead) / (distance + range_m)


def _interpolation(delays: Array, accuracy: float) -> tuple[Array, Array]:
    """Return a few delays, and weights [element, node] that mix them into all of `delays`.

    Delays across an array span a small part of a sample, so Lagrange interpolation between
    Chebyshev nodes needs a few transforms rather than one per element.
    """
    middle, half = (delays.max() + delays.min()) / 2, np.ptp(delays) / 2
    if (count := chebyshev.count_for(np.pi * half, accuracy)) >= len(delays):
        return delays, np.eye(len(delays))
    at = clipped((delays - middle) / (half or 1), -1, 1)
    return middle + half * chebyshev.nodes(count), chebyshev.weights(count, at)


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

    def _side(self, side: tuple[Array, Array, Array], leg: Leg) -> tuple[Array, Array]:
        """Return each element's complex gain and its delay in samples."""
        positions, gains, delays_s = side
        travel_s = _path_difference_m(positions, leg) / LIGHT_MPS
        carrier = cis(-2 * np.pi * self._wave.carrier_hz * travel_s)
        return gains * carrier, (travel_s + delays_s + leg.delay_s) * self._wave.sample_rate_hz

    def lit(self, spectra: Array, legs: list[Leg], start_s: float) -> Array:
        """Return the spectrum that reaches a scatterer, from each antenna's FFT of a span.

        The span begins at `start_s`. The first leg's Doppler is left to the caller.
        """
        size, parts = spectra.shape[-1], []
        for leg in legs:
            gains, delays = self._side(self._tx, leg)
            weights = (leg.gain * gains).astype(np.complex64)
            parts.append(weights @ (spectra * delay_ramp(delays, size)))
        if len(legs) > 1:
            shifts_hz = np.array([leg.doppler_hz - legs[0].doppler_hz for leg in legs[1:]])
            shifts = phasor(shifts_hz / self._wave.sample_rate_hz, size, shifts_hz * start_s % 1)
            others = transform(np.array(parts[1:]), 1 / size, shifts, inverse=True)
            parts[0] += transform(others.sum(axis=0))
        return np.asarray(parts[0])

    def heard(
        self, spectrum: Array, leg: Leg, advance: float, accuracy: float
    ) -> tuple[Array, Array]:
        """Return waves [node, sample] and weights [node, element] whose product is an echo.

        `advance` moves it that many samples earlier. The leg's Doppler is left to the caller.
        """
        size, (gains, delays) = len(spectrum), self._side(self._rx, leg)
        nodes, weights = _interpolation(delays, accuracy)
        waves = transform(delay_ramp(nodes - advance, size), spectrum / size, inverse=True)
        return waves, (weights * (leg.gain * gains)[:, None]).T.astype(np.complex64)
