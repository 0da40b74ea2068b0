"""What the demodulator makes of the pilot after a delay and a Doppler shift.

Delay counts samples at the bandwidth and Doppler counts subcarriers. The responses that a profile
allows span a few dozen of the M dimensions, so estimation projects on those once and stays there.
"""

import copy
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from gr_afdm.dsp.arrays import Array, cis, complex_noise, delay_ramp
from gr_afdm.errors import NOT_FINITE, AfdmError
from gr_afdm.receiver.echo_basis import window_times
from gr_afdm.receiver.symbols import cut_windows, from_band, to_band
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import Waveform
from gr_afdm.settings.subcarriers import Subcarriers
from gr_afdm.system.compiled import kernel, reads
from gr_afdm.waveform.daft import demodulate
from gr_afdm.waveform.pilot import pilot, pilot_symbol
from gr_afdm.waveform.prefix import add_prefix

# How far a fit may go outside the delays and the Dopplers searched, in samples and in subcarriers.
# One that stops there is leakage. Both are empirical:
# test_an_echo_outside_the_search_is_warned_of_and_not_reported.
DELAY_MARGIN = 1.5
DOPPLER_MARGIN = 0.3
# Subcarriers that a basis spans, however slow the targets are. A narrower one would lose the
# dimensions in which the Doppler is measured.
LEAST_REACH = 1 / 3
PIECE_SAMPLES = 4  # of delay in one series, whose 19 terms then stay in the cache


def searched_doppler(profile: Profile) -> float:
    """Return the largest Doppler that is searched first, in subcarriers."""
    chosen = profile.processing.max_doppler_hz if profile.has_pilot else 0
    if chosen is not None:
        return chosen / profile.waveform.spacing_hz
    # Half a subcarrier is the paper's fractional Doppler. The third is a choice for slow scenes.
    return 1 / 3 if profile.free_running else 0.5


def guarded_doppler(profile: Profile) -> float:
    """Return the largest Doppler that is ever searched: by default, the k in c1 = (2k + 1) / 2M."""
    is_given = profile.processing.max_doppler_hz is not None or not profile.has_pilot
    if is_given or profile.free_running:
        return searched_doppler(profile)
    wave = profile.waveform
    # The limits are a choice: 4 is the paper's k, and a wider search costs time.
    return float(np.clip(abs(wave.c1) * wave.subcarriers - 0.5, 1, 4))


def unit_scale(values: Array) -> float:
    """Return a factor that brings values near 1, so that single precision holds; 0 if all are 0."""
    flat = values.ravel(order="K")
    peak = float(np.abs(flat[:: flat.size // 1024 | 1]).max() or np.abs(flat).max())
    if not np.isfinite(peak):
        raise AfdmError(NOT_FINITE)
    return 1 / peak if peak > 1e-36 else 0.0  # single precision ends at 1.2e-38


def responses(wave: Waveform, delays: Array, dopplers: Array) -> Array:
    """Return the demodulated pilot, [delay, Doppler, M], with its taper and band edge: Eq. (2).

    The Doppler's phase is zero in the middle of the symbol. A frequency response takes no time.
    """
    if isinstance(wave, Subcarriers):
        return (pilot(wave) * delay_ramp(delays, wave.subcarriers))[:, None].repeat(
            len(dopplers), 1
        )
    size = 4 * wave.slot_samples
    spectrum = fft.fft(add_prefix(pilot_symbol(wave), wave).astype(complex), size)
    ramps = cis(-2 * np.pi * np.outer(delays * wave.oversampling, fft.fftfreq(size)))
    windows = cut_windows(fft.ifft(spectrum * ramps), wave)
    shifts = cis(2 * np.pi * np.outer(dopplers, window_times(wave)))
    return demodulate(from_band(to_band(windows[:, None] * shifts, wave)), wave.c1, wave.c2)


class _Axis:
    """Chebyshev interpolation of a function whose phase moves by at most π per unit."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high
        phase = np.pi * (high - low) / 2
        # The coefficients are Bessel functions J_n(phase), which die away past n = phase over a
        # width of phase^(1/3). The multiple is empirical:
        # test_the_bound_matches_finite_differences_through_the_emulator.
        orders = int(phase + 5.5 * phase ** (1 / 3)) + 3
        nodes = chebyshev.chebpts1(orders)
        self.nodes = (low + high) / 2 + (high - low) / 2 * nodes
        self.fit = np.linalg.inv(chebyshev.chebvander(nodes, orders - 1))

    def in_pieces(self, width: float) -> Array:
        """Return what turns a series into short ones on equal pieces: [piece, order, own order]."""
        count = int(np.ceil((self.high - self.low) / width))
        piece = _Axis(0, (self.high - self.low) / count)
        nodes = (np.arange(count)[:, None] + piece.nodes / piece.high) * 2 / count - 1
        return np.asarray(piece.fit @ chebyshev.chebvander(nodes, len(self.nodes) - 1))


@kernel(reads("f4", 4), *[reads("f8", 1, contiguous=False)] * 2, reads("f8", 2))
def interpolate(table: Array, delays: Array, dopplers: Array, spans: Array) -> Array:
    """Return Chebyshev series, and their derivatives by delay and by Doppler: [3, point, value].

    `table` is [piece of the delays, delay's order, Doppler's order, value]. `spans` holds the
    lowest and the highest delay, and then Doppler. Outside them, the nearest end counts.
    """

    def terms(place: float, width: float, orders: int) -> Array:
        x, both = min(max(2 * place - 1, -1.0), 1.0), np.zeros((2, orders))
        both[0, 0], both[0, 1], both[1, 1] = 1, x, 2 / width
        for n in range(2, orders):
            both[0, n] = 2 * x * both[0, n - 1] - both[0, n - 2]
            both[1, n] = 2 * x * both[1, n - 1] - both[1, n - 2] + 4 * both[0, n - 1] / width
        return both

    pieces, delay_orders, doppler_orders, size = table.shape
    width, doppler_width = (spans[0, 1] - spans[0, 0]) / pieces, spans[1, 1] - spans[1, 0]
    result = np.zeros((3, len(delays), size))
    sums = np.empty((2, doppler_orders * size), np.float32)
    for point in range(len(delays)):
        place = (delays[point] - spans[0, 0]) / width
        piece = min(max(int(place), 0), pieces - 1)
        by_delay = terms(place - piece, width, delay_orders)
        by_doppler = terms(
            (dopplers[point] - spans[1, 0]) / doppler_width, doppler_width, doppler_orders
        )
        sums[:] = 0
        for order in range(delay_orders):
            row = table[piece, order].ravel()
            term, slope = np.float32(by_delay[0, order]), np.float32(by_delay[1, order])
            for n in range(len(row)):
                sums[0, n] += term * row[n]
                sums[1, n] += slope * row[n]
        for order in range(doppler_orders):
            weight, rise = by_doppler[0, order], by_doppler[1, order]
            values, slopes = sums[0, order * size :], sums[1, order * size :]
            for n in range(size):
                result[0, point, n] += weight * values[n]
                result[1, point, n] += weight * slopes[n]
                result[2, point, n] += rise * values[n]
    return result


def _strongest_first(basis: Array, samples: Array) -> Array:
    """Turn a basis, in place, to the principal axes of some samples. Return their powers."""
    own = np.ascontiguousarray(basis)  # or NumPy's product would not use BLAS
    coordinates = np.ascontiguousarray(samples) @ own
    powers, axes = np.linalg.eigh(coordinates.conj().T @ coordinates)
    basis[:] = own @ axes[:, ::-1].copy()
    return np.asarray(powers[::-1])


class Subspace:
    """The pilot's `Sounding`: a basis for the responses inside the prefix, and their coordinates.

    The coordinates are those of the exact response, so a coarse basis loses a little signal but
    biases nothing. `tolerance` is the weakest direction kept, in power. The responses without
    Doppler lie in the first dimensions.
    """

    def __init__(self, wave: Waveform, most_doppler: float, tolerance: float) -> None:
        self.wave, self.most_delay, self.most_doppler = wave, float(wave.prefix), most_doppler
        self.bandwidth_hz, self.spacing_hz, self.slot_s = (
            wave.bandwidth_hz,
            wave.spacing_hz,
            wave.slot_s,
        )
        delays = np.linspace(-0.5, wave.prefix + 0.5, 2 * wave.prefix + 3)
        reach = most_doppler and max(most_doppler, LEAST_REACH)
        dopplers = np.linspace(-reach, reach, int(4 * reach) + 3)
        samples = responses(wave, delays, dopplers).reshape(-1, wave.subcarriers)
        _, values, rows = np.linalg.svd(samples, full_matrices=False)
        self.size = int(np.count_nonzero(values**2 > tolerance * values[0] ** 2))
        self.basis = rows[: self.size].conj().T  # [M, size]: coordinates are symbols @ basis
        still = _strongest_first(self.basis, responses(wave, delays, np.zeros(1))[:, 0])
        self._still_size = int(np.count_nonzero(still > tolerance * still[0]))
        _strongest_first(self.basis[:, self._still_size :], samples)
        # What lies 120 dB down is near single precision's rounding, and counts as unreached.
        self._heard = rows[values > 1e-6 * values[0]].conj().T

        self.delay = _Axis(-DELAY_MARGIN, wave.prefix + DELAY_MARGIN)
        self.doppler = _Axis(-most_doppler - DOPPLER_MARGIN, most_doppler + DOPPLER_MARGIN)
        table = self.doppler.fit @ (
            responses(wave, self.delay.nodes, self.doppler.nodes) @ self.basis
        )
        series = (self.delay.fit @ table.reshape(len(table), -1)).view(float)
        table = (self.delay.in_pieces(PIECE_SAMPLES) @ series).astype(np.float32)
        self._table = table.reshape(*table.shape[:2], len(self.doppler.nodes), 2 * self.size)
        self.spans = np.array([[axis.low, axis.high] for axis in (self.delay, self.doppler)])

    def coordinates(self, delays: Array, dopplers: Array) -> Array:
        """Return responses and their derivatives by delay and by Doppler: [3, echo, size]."""
        return interpolate(self._table, delays, dopplers, self.spans).view(complex)

    @cached_property
    def still(self) -> "Subspace":
        """The part that the responses without Doppler span, which is half as large."""
        part, size = copy.copy(self), self._still_size
        part.most_doppler, part.size, part.basis = 0.0, size, self.basis[:, :size].copy()
        part._table = np.ascontiguousarray(self._table[..., : 2 * size])
        return part

    def quiet(self, count: int) -> Array:
        """Return up to `count` directions, [M, count], that no allowed echo reaches."""
        size, used = self._heard.shape
        drawn = complex_noise(np.random.default_rng(0), size, min(count, self.wave.used - used))
        drawn *= pilot(self.wave)[:, None] != 0
        drawn = drawn - self._heard @ (self._heard.conj().T @ drawn)
        return np.linalg.qr(drawn)[0] if drawn.size else drawn


@lru_cache(maxsize=8)
def subspace(wave: Waveform, most_doppler: float, tolerance: float = 1e-2) -> Subspace:
    """Return the waveform's subspace, made once.

    The default tolerance, -20 dB, is empirical: the errors stay at the bound in
    benchmarks/accuracy.py.
    """
    return Subspace(wave, most_doppler, tolerance)
