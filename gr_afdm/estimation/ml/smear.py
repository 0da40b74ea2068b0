"""Recognising one target that the fit has split into many."""

import numpy as np

from gr_afdm.dsp.arrays import Array, wrap
from gr_afdm.estimation.ml.refine import Fit
from gr_afdm.estimation.ml.search import MANY_FRAMES
from gr_afdm.estimation.model import DELAY, FRAME_STEP, SINE, SLOT_STEP

SMEAR_PIECES = 3


def smeared(fit: Fit) -> Array:
    """Return which echoes are only further pieces of a target that does not hold still.

    One that speeds up or turns within the interval is fitted as a run of neighbouring Dopplers.
    """
    dropped = np.zeros(len(fit), bool)
    if fit.model.profile.frames < MANY_FRAMES or len(fit) < SMEAR_PIECES:
        return dropped
    apart = fit.parameters[:, None] - fit.parameters[None]
    apart[..., SLOT_STEP:] = wrap(apart[..., SLOT_STEP:])
    apart = np.abs(apart) / fit.model.resolution
    beside = apart[..., [SINE, SLOT_STEP]].max(axis=2) < 0.7
    linked = beside & (apart[..., DELAY] < 0.5) & (apart[..., FRAME_STEP] < 3)
    runs = np.linalg.matrix_power(linked, len(fit))  # who reaches whom, link by link
    for run in np.unique(runs[runs.sum(axis=1) >= SMEAR_PIECES], axis=0):
        strongest = np.argmax(fit.energies * run)
        faint = fit.energies < 0.1 * fit.energies[strongest]
        nearby = (beside[run] & (apart[run, :, FRAME_STEP] < 8)).any(axis=0)
        dropped |= (run | (faint & nearby)) & (np.arange(len(fit)) != strongest)
    return dropped
