"""What the demodulator makes of the pilot after a delay and a Doppler shift.

Delay counts samples at the bandwidth and Doppler counts subcarriers. The responses that a profile
allows span a few dozen of the M dimensions, so estimation projects on those once and stays there.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from gr_afdm.dsp.arrays import Array, cis, complex_noise
from gr_afdm.errors import NOT_FINITE, AfdmError
from gr_afdm.receiver.echo_basis import window_times
from gr_afdm.receiver.symbols import cut_windows, from_band, to_band
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import Waveform
from gr_afdm.system.compiled import kernel, reads
from gr_afdm.waveform.daft import demodulate
from gr_afdm.waveform.pilot import pilot_symbol
from gr_afdm.waveform.prefix import add_prefix

# How far a fit may go outside the delays and the Dopplers searched, in samples and in subcarriers.
# One that stops there is leakage. Both are empirical:
# test_an_echo_outside_the_search_is_warned_of_and_not_reported.
DELAY_MARGIN = 1.5
DOPPLER_MARGIN = 0.3


def searched_doppler(profile: Profile) -> float:
    """Return the largest Doppler that is searched first, in subcarriers."""
    chosen = profile.processing.max_doppler_hz
    if chosen is not None:
        return chosen / profile.waveform.spacing_hz
    # Half a subcarrier is the paper's fractional Doppler. The third is a choice for slow scenes.
    return 1 / 3 if profile.free_running else 0.5


def guarded_doppler(profile: Profile) -> float:
    """Return the largest Doppler that is ever searched: by default, the k in c1 = (2k + 1) / 2M."""
    if profile.processing.max_doppler_hz is not None or profile.free_running:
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

    The Doppler's phase is zero in the middle of the symbol.
    """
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

    def terms(self, values: Array) -> Array:
        return chebyshev_terms(values, self.low, self.high, len(self.nodes))


@kernel(reads("f8", 1, contiguous=False), "f8", "f8", "i8")
def chebyshev_terms(values: Array, low: float, high: float, orders: int) -> Array:
    """Return the polynomials over a span, and their derivatives: [value, 2, order]."""
    terms, half = np.zeros((len(values), 2, orders)), (high - low) / 2
    for at in range(len(values)):
        x = min(max((values[at] - low) / half - 1, -1.0), 1.0)
        term, slope = terms[at, 0], terms[at, 1]
        term[0], term[1], slope[1] = 1, x, 1 / half
        for n in range(2, orders):
            term[n] = 2 * x * term[n - 1] - term[n - 2]
            slope[n] = 2 * x * slope[n - 1] - slope[n - 2] + 2 * term[n - 1] / half
    return terms


class Subspace:
    """A basis for the responses inside the prefix, and any response's coordinates in it.

    The coordinates are those of the exact response, so a coarse basis loses a little signal but
    biases nothing. `tolerance` is the weakest direction kept, in power.
    """

    def __init__(self, wave: Waveform, most_doppler: float, tolerance: float) -> None:
        self.most_doppler = most_doppler
        delays = np.linspace(-0.5, wave.prefix + 0.5, 2 * wave.prefix + 3)
        dopplers = np.linspace(-most_doppler, most_doppler, int(4 * most_doppler) + 3)
        samples = responses(wave, delays, dopplers).reshape(-1, wave.subcarriers)
        _, values, rows = np.linalg.svd(samples, full_matrices=False)
        self.size = int(np.count_nonzero(values**2 > tolerance * values[0] ** 2))
        self.basis = rows[: self.size].conj().T  # [M, size]: coordinates are symbols @ basis
        # What lies 120 dB down is near single precision's rounding, and counts as unreached.
        self._heard = rows[values > 1e-6 * values[0]].conj().T

        self.delay = _Axis(-DELAY_MARGIN, wave.prefix + DELAY_MARGIN)
        self.doppler = _Axis(-most_doppler - DOPPLER_MARGIN, most_doppler + DOPPLER_MARGIN)
        table = self.doppler.fit @ (
            responses(wave, self.delay.nodes, self.doppler.nodes) @ self.basis
        )
        self._table = (self.delay.fit @ table.reshape(len(table), -1)).view(float)

    def coordinates(self, delays: Array, dopplers: Array) -> Array:
        """Return responses and their derivatives by delay and by Doppler: [3, echo, size]."""
        by_delay = self.delay.terms(delays).reshape(-1, len(self._table)) @ self._table
        by_delay = by_delay.reshape(len(delays), 2, len(self.doppler.nodes), 2 * self.size)
        both = self.doppler.terms(dopplers)[:, None] @ by_delay  # [echo, by delay, by Doppler, ·]
        return both.transpose(2, 1, 0, 3).reshape(4, len(delays), 2 * self.size)[:3].view(complex)

    def quiet(self, count: int) -> Array:
        """Return up to `count` directions, [M, count], that no allowed echo reaches."""
        size, used = self._heard.shape
        drawn = complex_noise(np.random.default_rng(0), size, min(count, size - used))
        drawn = drawn - self._heard @ (self._heard.conj().T @ drawn)
        return np.linalg.qr(drawn)[0] if drawn.size else drawn


@lru_cache(maxsize=8)
def subspace(wave: Waveform, most_doppler: float, tolerance: float = 1e-2) -> Subspace:
    """Return the waveform's subspace, made once.

    The default tolerance, -20 dB, is empirical: the errors stay at the bound in
    benchmarks/accuracy.py.
    """
    return Subspace(wave, most_doppler, tolerance)
