"""Telling a rail's ghosts, the paired echoes of its phase errors, from echoes.

Play in the rail ripples a path's phase along the array, and a fit explains the ripple by weak paths
beside it, at the same delay and departure angle. A real echo there would ripple the amplitude as
much as the phase, so phase accounts for half of it at most, and for all of a ghost.
"""

import numpy as np

from gr_afdm.calibration.snapshot import echo_modes
from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

GHOST_SHARE = 0.75  # of its amplitude, that phase accounts for: midway from a half to all
WEAKER = 0.4  # in amplitude: J₁/J₀ of a ripple of 0.74 rad, past which first order fails


def without_ghosts(profile: Profile, spectra: Array, targets: list[Target]) -> list[Target]:
    """Return the targets that are more than a ripple in the phase of an earlier, stronger one."""
    tx, rx, bins = (
        mode / np.linalg.norm(mode, axis=1, keepdims=True) for mode in echo_modes(profile, targets)
    )
    alike = (tx.conj() @ tx.T) * (bins.conj() @ bins.T)  # at any one element
    heard = np.einsum("trq,qt->qr", spectra @ bins.conj().T, tx.conj())
    products, matched = alike * (rx.conj() @ rx.T), (rx.conj() * heard).sum(axis=1)
    kept = [0]
    for q in range(1, len(targets)):
        gains = np.linalg.lstsq(products[np.ix_(kept, kept)], matched[kept], rcond=1e-10)[0]
        waves = gains[:, None] * rx[kept]
        left = heard - alike[:, kept] @ waves
        claimed, ahead = np.vdot(rx[q], left[q]), 1j * cis(np.angle(waves))
        ripples = ahead * (left[kept] * ahead.conj()).real
        shares = (alike[q, kept] * (ripples @ rx[q].conj()) / (claimed or 1)).real
        if not np.any((shares > GHOST_SHARE) & (abs(claimed) < WEAKER * np.abs(gains))):
            kept.append(q)
    return [targets[q] for q in kept]
