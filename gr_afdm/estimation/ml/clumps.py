"""Telling when echoes are the glints of one moving body."""

import numpy as np

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.dsp.geometry import LIGHT_MPS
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


def clumps(fit: Fit, noise: float) -> Array:
    """Return, for each mover with two others beside it, which echoes those three or more are."""
    profile, wave = fit.model.profile, fit.model.profile.waveform
    sine, delay, doppler, step = fit.parameters[:, [SINE, DELAY, DOPPLER, FRAME_STEP]].T
    _, tx, _, symbol = (power(unit.conj() @ unit.T) for unit in fit.factors.units)
    length_m = _length_m(profile, delay / wave.bandwidth_hz)
    near = (tx * symbol > ONE_CELL) & (np.abs(sine[:, None] - sine) * length_m / 2 < BODY_M)
    # Four deviations of a tone's frequency, which is 0.39 / √SNR subcarriers; or a Doppler bin.
    moves = (doppler**2 * fit.needed > (4 * 0.39) ** 2 * noise) & fit.model.free[DOPPLER]
    moves |= np.abs(step) > fit.model.resolution[FRAME_STEP]
    return np.asarray(near[moves & (near.sum(axis=1) >= FEWEST)])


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


def spoil_each_other(fit: Fit, noise: float) -> bool:
    """Return whether the echoes of a clump are given ranges that one body cannot have."""
    if not len(members := clumps(fit, noise)):
        return False
    bends = fit.parameters[:, CURVATURE]
    variances = np.diag(fit.covariance(noise)).reshape(6, -1)[CURVATURE]
    allowed = DISAGREE_SIGMAS * np.sqrt(np.abs(variances[:, None] + variances))
    allowed += BODY_M * np.abs(bends[:, None] * bends)
    apart = np.abs(bends[:, None] - bends) > allowed
    return any(apart[np.ix_(clump, clump)].any() for clump in members)
