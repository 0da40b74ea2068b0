"""Each channel's frequency response, beyond its gain and its delay."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gr_afdm.calibration.result import RIPPLE_ORDER
from gr_afdm.calibration.snapshot import rebuild
from gr_afdm.dsp.alignment import match
from gr_afdm.dsp.arrays import Array, delay_ramp, energy, power
from gr_afdm.estimation.parts import beamwidths
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

# An echo this near the known path in both angles, in beamwidths, and in delay, in samples, is only
# a filter's tail. A polynomial of `RIPPLE_ORDER` follows that far.
SAME_ANGLES, NEAR_SAMPLES = 0.03, 2.2
SHAPED_ORDER = 4  # of one element's difference from the rest. Filters 3% apart need no more


class Ripple(NamedTuple):
    """Legendre series over the band, [element, order], for each array. The rx's have the shared."""

    series: list[Array]
    unequal: float  # the share of the signal in which the elements differ
    left: float  # the energy that is still unexplained
    delay: float  # by which all paths are later than they were given, in samples


def _fitted(measured: Array, model: Array, order: int) -> tuple[Array, Array]:
    """Return the series [item, order] that turn `model` into `measured`, and each one's noise gain.

    Both are [item, row, bin]. A series has no constant and no slope of phase, as those are known.
    """
    basis = legendre.legvander(2 * np.fft.fftfreq(model.shape[2]), order)
    weights, cross = power(model).sum(axis=1), ((measured - model) * model.conj()).sum(axis=1)
    normal = np.einsum("ik,ka,kb->iab", weights + 1e-300, basis, basis, optimize=True)
    series = np.linalg.solve(normal, (cross @ basis)[..., None])[..., 0]
    series[:, 0], series[:, 1] = 0, series[:, 1].real
    return np.pad(series, ((0, 0), (0, RIPPLE_ORDER - order))), order / weights.sum(axis=1)


def _shrunk(series: Array, noises: Array) -> Array:
    """Return series scaled by Wiener's gain, so that noise is not stored as a response."""
    found = float((power(series) / (2 * np.arange(series.shape[1]) + 1)).sum())
    return series * max(1 - 2 * noises.sum() / (found + 1e-300), 0)


def on_bins(series: Array, size: int) -> Array:
    """Return the responses [element, bin]."""
    return 1 + series @ legendre.legvander(2 * np.fft.fftfreq(size), RIPPLE_ORDER).T


def without_tails(profile: Profile, known: Target, targets: list[Target]) -> list[Target]:
    """Return the paths, less those that only describe the known one's pulse shape."""

    def is_tail(target: Target) -> bool:
        angles = [[path.aoa_deg or 0, path.aod_deg or 0] for path in (target, known)]
        apart = np.abs(np.subtract(*np.sin(np.radians(angles)))) / beamwidths(profile)
        later = abs(target.delay_s - known.delay_s) * profile.waveform.bandwidth_hz
        return bool(apart.max() < SAME_ANGLES and later < NEAR_SAMPLES)

    return [known, *(target for target in targets if not is_tail(target))]


def fit_ripple(
    profile: Profile, spectra: Array, noise: float, targets: list[Target], range_m: float | None
) -> Ripple:
    """Return the ripple under which [tx, rx, bin], with gains and delays undone, are `targets`."""
    size, shared = spectra.shape[2], np.zeros((1, RIPPLE_ORDER + 1), complex)
    for _ in range(3):  # the paths' gains, the delay that all share, and the shared ripple, in turn
        level = spectra / on_bins(shared, size)
        scene = rebuild(profile, level, targets)[0]
        delay = match(level.reshape(1, -1, size), scene.reshape(1, -1, size))[1]
        scene = scene * delay_ramp(delay[0], size)
        shared, gains = _fitted(
            spectra.reshape(1, -1, size), scene.reshape(1, -1, size), RIPPLE_ORDER
        )
        shared = _shrunk(shared, noise * gains)
    level, series, unequal = spectra / on_bins(shared, size), [], 0.0
    for side in (0, 1):
        own, gains = _fitted(level.swapaxes(0, side), scene.swapaxes(0, side), SHAPED_ORDER)
        series.append(own := _shrunk(own - own.mean(axis=0), noise * gains))
        unequal += float(power(on_bins(own, size) - 1).mean())
        level = level / np.expand_dims(on_bins(own, size), 1 - side)
    series[1] = series[1] + shared
    # Between near arrays, a pair's path also has a term in the product of its two positions.
    twist = 1j * np.outer(profile.tx_positions_m, profile.rx_positions_m)[..., None] * scene
    most = 2 * np.pi / (profile.waveform.wavelength_m * (range_m or np.inf))
    amount = np.clip(np.vdot(twist, level - scene).real / (energy(twist) + 1e-300), -most, most)
    return Ripple(series, unequal, energy(level - scene - amount * twist), float(delay[0]))
