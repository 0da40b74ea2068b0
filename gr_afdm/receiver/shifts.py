"""Shifting frames in time and phase, so that the direct path stands still."""

from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, cis, energies, turn, unbuffered
from gr_afdm.receiver.gap_filling import fill_gaps
from gr_afdm.settings.sections import Waveform
from gr_afdm.system.compiled import kernel, reads, writes

RUN = 32  # bins: a few of the processor's vectors


class Shifts(NamedTuple):
    """What aligns an interval."""

    cycles: Array  # [frame]
    by_frame: Array  # [frame, M], a delay's ramp with those cycles
    by_slot: Array  # [tx, M], a factor that is the same in every frame


@kernel(reads("f8", 1), "i8", reads("f8", 1))
def delay_ramps(delays: Array, size: int, cycles: Array) -> Array:
    """Do `delay_ramp` for many delays. Each run of bins is one short ramp, turned further."""
    ramps, short = np.empty((len(delays), size), np.complex64), np.empty(RUN, np.complex64)
    for row in range(len(delays)):
        step, run = np.exp(-2j * np.pi * delays[row] / size), 1 + 0j
        for n in range(RUN):
            short[n], run = run, run * step
        for first, end in ((0, (size + 1) // 2), (-(size // 2), 0)):
            start = np.exp(2j * np.pi * (cycles[row] - delays[row] * first / size))
            for at in range(first, end, RUN):
                values, factor = ramps[row, at:], np.complex64(start)
                for n in range(min(RUN, end - at)):
                    values[n] = factor * short[n]
                start *= run
    return ramps


@kernel(writes("c8", 4), reads("c8", 2), reads("c8", 3))
def align(spectra: Array, by_frame: Array, by_channel: Array) -> None:
    """Multiply spectra [frame, tx, channel, M] by both factors, in one pass."""
    for frame, tx, rx in np.ndindex(spectra.shape[:3]):
        for m in range(spectra.shape[3]):
            spectra[frame, tx, rx, m] *= by_frame[frame, m] * by_channel[tx, rx, m]


def shift(
    spectra: Array, shifts: Shifts, hits: Array, noise: float, weights: Array | None, wave: Waveform
) -> None:
    """Align spectra in place, fill the slots that bursts hit, and apply a calibration's weights."""
    by_channel = np.repeat(shifts.by_slot[:, None], spectra.shape[2], axis=1)
    if weights is not None and not hits.any():  # one pass does both
        by_channel, weights = by_channel * weights, None
    align(spectra, shifts.by_frame, by_channel)
    if hits.any():
        fill_gaps(spectra, hits, noise, wave)
    if weights is not None:
        with unbuffered():
            spectra *= weights


def frame_phases(direct: Array) -> Array:
    """Return each frame's phase against the signature that all frames share."""
    rows = direct.reshape(len(direct), -1)
    signature = rows[energies(rows).argmax()]
    signature = signature * cis(np.angle(np.vdot(signature, rows[0])))  # the first frame's is zero
    for _ in range(2):
        signature = turn(np.angle(rows @ signature.conj()) / (-2 * np.pi)) @ rows
    return np.asarray(np.angle(rows @ signature.conj()))
