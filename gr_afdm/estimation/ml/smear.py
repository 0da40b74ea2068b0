"""Recognising one target that the fit has split into many."""

import numpy as np

from gr_afdm.dsp.arrays import Array, wrap
from gr_afdm.estimation.ml.refine import Fit
from gr_afdm.estimation.ml.search import MANY_FRAMES
from gr_afdm.estimation.model import DELAY, FRAME_STEP, SINE, SLOT_STEP

# All empirical: test_a_car_that_passes_close_by_is_one_target_and_a_warning. Distances count
# resolutions.
SMEAR_PIECES = 3
SAME_ANGLE, SAME_DELAY, NEXT_DOPPLER = 0.7, 0.5, 3  # between two pieces of one run
FAINT, FAINT_DOPPLER = 0.1, 8  # an echo 10 dB weaker belongs to a run from further away


def smeared(fit: Fit) -> Array:
    """Return which echoes are only further pieces of a target that does not hold still.

    One that speeds up or changes course within the CPI is fitted as a run of neighbouring Dopplers.
    """
    dropped = np.zeros(len(fit), bool)
    if fit.model.profile.frames < MANY_FRAMES or len(fit) < SMEAR_PIECES:
        return dropped
    apart = fit.parameters[:, None] - fit.parameters[None]
    apart[..., SLOT_STEP:] = wrap(apart[..., SLOT_STEP:])
    apart = np.abs(apart) / fit.model.resolution
    beside = apart[..., [SINE, SLOT_STEP]].max(axis=2) < SAME_ANGLE
    linked = beside & (apart[..., DELAY] < SAME_DELAY) & (apart[..., FRAME_STEP] < NEXT_DOPPLER)
    runs = np.linalg.matrix_power(linked, len(fit))  # who reaches whom, link by link
    for run in np.unique(runs[runs.sum(axis=1) >= SMEAR_PIECES], axis=0):
        strongest = np.argmax(fit.energies * run)
        faint = fit.energies < FAINT * fit.energies[strongest]
        nearby = (beside[run] & (apart[run, :, FRAME_STEP] < FAINT_DOPPLER)).any(axis=0)
        dropped |= (run | (faint & nearby)) & (np.arange(len(fit)) != strongest)
    return dropped
