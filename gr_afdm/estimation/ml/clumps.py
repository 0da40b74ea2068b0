"""Telling when echoes are the glints of one moving body."""

import numpy as np

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.estimation.factors import SYMBOL, TX
from gr_afdm.estimation.ml.refine import Fit
from gr_afdm.estimation.model import CURVATURE, DELAY, DOPPLER, FRAME_STEP, SINE
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

BODY_M = 4.0  # across the beam: a car's length
ONE_CELL = 0.25  # squared correlation in delay, Doppler and AoD: under 0.6 of a resolution apart
FEWEST = 3  # two points that move alike are still fitted as two
FAINTEST_DB = 20  # under the brightest. Elements that are 30° off leave sidelobes 25 dB down
DISAGREE_SIGMAS = 5  # of the difference of two curvatures


def _length_m(profile: Profile, delay_s: Array) -> Array:
    return delay_s * LIGHT_MPS + profile.free_running * (profile.baseline_m or 0)


def _neighbours(fit: Fit, noise: float, likeness: Array) -> Array:
    """Return, for each mover, which echoes are so alike and within a body across the beam."""
    profile, wave = fit.model.profile, fit.model.profile.waveform
    sine, delay, doppler, step = fit.parameters[:, [SINE, DELAY, DOPPLER, FRAME_STEP]].T
    length_m = _length_m(profile, delay / wave.bandwidth_hz)
    near = (likeness > ONE_CELL) & (np.abs(sine[:, None] - sine) * length_m / 2 < BODY_M)
    # Four deviations of a tone's frequency, which is 0.39 / √SNR subcarriers; or a Doppler bin.
    moves = (doppler**2 * fit.needed > (4 * 0.39) ** 2 * noise) & fit.model.free[DOPPLER]
    moves |= np.abs(step) > fit.model.resolution[FRAME_STEP]
    return np.asarray(near & moves[:, None])


def _likeness(fit: Fit, mode: int) -> Array:
    unit = fit.factors.units[mode]
    return power(unit.conj() @ unit.T)


def clumps(fit: Fit, noise: float) -> Array:
    """Return, for each mover with two others beside it, which echoes those three or more are."""
    near = _neighbours(fit, noise, _likeness(fit, TX) * _likeness(fit, SYMBOL))
    return np.asarray(near[near.sum(axis=1) >= FEWEST])


def shows_a_body(profile: Profile, glints: list[Target]) -> bool:
    """Return whether a mover has two more beside it, in other beams but in one cell otherwise."""
    if len(glints) < FEWEST:
        return False
    wave, tx = profile.waveform, profile.tx
    keys = "aoa_deg", "aod_deg", "delay_s", "doppler_hz", "doppler_std_hz", "snr_db"
    rows = [[getattr(glint, key) or 0.0 for key in keys] for glint in glints]
    aoa, aod, delay_s, doppler_hz, std_hz, snr_db = np.array(rows).T
    sine, leaving = np.sin(np.radians([aoa, aod]))
    cell = [
        leaving * tx.elements * tx.spacing_wavelengths,
        delay_s * wave.bandwidth_hz,
        doppler_hz / wave.spacing_hz,
    ]
    near = np.prod([np.sinc(value[:, None] - value) ** 2 for value in cell], axis=0) > ONE_CELL
    near &= np.abs(sine[:, None] - sine) * _length_m(profile, delay_s) / 2 < BODY_M
    near &= snr_db > snr_db[:, None] - FAINTEST_DB
    beams = np.where(near, sine * profile.aperture_m / wave.wavelength_m, np.nan)
    counts = 1 + (np.diff(np.sort(beams), axis=1) > 1).sum(axis=1)
    strongest = ~(near & (snr_db > snr_db[:, None])).any(axis=1)
    return bool((strongest & (counts >= FEWEST) & (np.abs(doppler_hz) > 4 * std_hz)).any())


def _at_odds(fit: Fit, noise: float) -> Array:
    """Return which pairs of wavefronts one body cannot send. None of a body's converges."""
    bends = fit.parameters[:, CURVATURE]
    variances = np.abs(np.diag(fit.covariance(noise))).reshape(6, -1)[CURVATURE]
    allowed = DISAGREE_SIGMAS * np.sqrt(variances[:, None] + variances)
    allowed += BODY_M * np.abs(bends[:, None] * bends)
    converges = bends < -DISAGREE_SIGMAS * np.sqrt(variances)
    return np.asarray((np.abs(bends[:, None] - bends) > allowed) | converges[:, None] | converges)


def spoil_each_other(fit: Fit, noise: float) -> bool:
    """Return whether the echoes of a clump are given ranges that one body cannot have."""
    if not len(members := clumps(fit, noise)):
        return False
    apart = _at_odds(fit, noise)
    return any(apart[np.ix_(clump, clump)].any() for clump in members)


def has_a_bent_pair(fit: Fit, noise: float) -> bool:
    """Return whether a mover and an echo at its delay and Doppler have no body's wavefronts.

    A point that is bent over two glints leaves much of them behind. Further points would fit the
    sidelobes of that, at any AoD, and so never form a clump.
    """
    near = _neighbours(fit, noise, _likeness(fit, SYMBOL))
    np.fill_diagonal(near, False)
    return bool(near.any() and (near & _at_odds(fit, noise)).any())
