"""A shortcut for slow bodies: fit them with the responses that have no Doppler within a symbol.

A walker's Doppler is a few thousandths of a subcarrier. It shows from frame to frame, but not in
one symbol, and those responses span half as many dimensions. Each body that is found so is then
looked at in all dimensions. If one is fast after all, the fit is made again with its Doppler.
"""

import numpy as np

from gr_afdm.dsp.arrays import energies
from gr_afdm.estimation.ml.bodies import Bodies
from gr_afdm.estimation.ml.projector import Projector
from gr_afdm.estimation.ml.search import MANY_FRAMES, doppler_grid
from gr_afdm.estimation.ml.wavefront import is_dense
from gr_afdm.estimation.response import searched_doppler, subspace
from gr_afdm.settings.profile import Profile

# In subcarriers. A slower echo loses under 1% of its energy to the shortcut, and `resolve_doppler`
# gives it the slowest alias in any case: a body's Doppler is in doubt by 0.02, and it needs 3.7
# times that.
FAST = 0.05
FAST_SIGMAS = 3  # a mistake on this side only costs time
ENOUGH_SNR = (FAST_SIGMAS * 0.39 / FAST) ** 2  # a Doppler's deviation is 0.39 / √SNR subcarriers


def still_space_serves(profile: Profile) -> bool:
    """Return whether the shortcut is quicker, and finds what the search would.

    It does where the search's only Doppler is zero. A long array's bodies are glints instead.
    """
    if profile.frames < MANY_FRAMES or is_dense(profile):
        return False
    if doppler_grid(searched_doppler(profile)).any():
        return False
    space = subspace(profile.waveform, searched_doppler(profile))
    return space.still_size < space.size


def is_any_fast(profile: Profile, bodies: Bodies, observed: Projector) -> bool:
    """Return whether a body's whole symbol, summed over slots and channels, shows a Doppler."""
    weights, delays = bodies.matched_weights(ENOUGH_SNR)
    if not len(delays):
        return False
    space = subspace(profile.waveform, searched_doppler(profile))
    heard = observed.steer(weights) @ space.basis
    terms = space.coordinates(delays, np.zeros(len(delays))).transpose(1, 2, 0)
    # By least squares, each symbol is a response plus a little of its slopes by delay and Doppler.
    inverse = np.linalg.inv(terms.conj().swapaxes(1, 2) @ terms)
    gain, _, slope = (inverse @ (heard[:, None].conj() @ terms).conj().swapaxes(1, 2))[..., 0].T
    noises = bodies.noise * energies(weights.reshape(len(delays), -1))
    deviation = np.sqrt(inverse[:, 2, 2].real * noises / 2)
    shift = np.abs((slope * gain.conj()).real)  # the Doppler, times the gain squared
    return bool((shift > np.maximum(FAST * abs(gain), FAST_SIGMAS * deviation) * abs(gain)).any())
