"""Making one coherent processing interval (CPI) of the frames that the loop has cut."""

from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, centred, cis, energies, unbuffered
from gr_afdm.receiver.gap_filling import fill_gaps
from gr_afdm.report import DopplerLine
from gr_afdm.settings.sections import Waveform
from gr_afdm.system.compiled import kernel, reads, writes


class Aligned(NamedTuple):
    """One aligned interval."""

    spectra: Array  # [frame, tx, channel, M]
    first_sample: float
    carrier_offset_hz: float
    clock_offset_ppm: float
    direct_snr: float
    raw: Array  # a few samples [sample, channel] from its frames without bursts
    interference: float  # the share of its slots that bursts hit
    step_hz: float  # of the carrier, which has been followed
    is_aliased: bool  # the carrier may be off by a multiple of the frame rate
    fast_lines: tuple[DopplerLine, ...] | None


class Shifts(NamedTuple):
    """What aligns an interval."""

    delays: Array  # [frame], in samples at the bandwidth
    cycles: Array  # [frame]
    by_slot: Array  # [tx, M], a factor that is the same in every frame


@kernel(writes("c8", 4), reads("f8", 1), reads("f8", 1), reads("c8", 3))
def align(spectra: Array, delays: Array, cycles: Array, by_channel: Array) -> None:
    """Multiply spectra [frame, tx, channel, M] by each frame's `delay_ramp`, and `by_channel`."""
    frames, antennas, channels, size = spectra.shape
    ramp = np.empty(size, np.complex64)
    for frame in range(frames):
        step = np.exp(-2j * np.pi * delays[frame] / size)
        value = np.exp(2j * np.pi * (cycles[frame] + delays[frame] * (size // 2) / size))
        for m in range(-(size // 2), size - size // 2):
            ramp[m], value = value, value * step
        for tx in range(antennas):
            for rx in range(channels):
                for m in range(size):
                    spectra[frame, tx, rx, m] *= ramp[m] * by_channel[tx, rx, m]


def assemble(
    spectra: Array, shifts: Shifts, hits: Array, noise: float, weights: Array | None, wave: Waveform
) -> None:
    """Align spectra in place, fill the slots that bursts hit, and apply a calibration's weights."""
    by_channel = np.repeat(shifts.by_slot[:, None], spectra.shape[2], axis=1)
    if weights is not None and not hits.any():  # one pass does both
        by_channel, weights = by_channel * weights, None
    align(spectra, shifts.delays, shifts.cycles, by_channel)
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
    for _ in range(3):
        phases = np.angle(rows @ signature.conj())
        signature = cis(-phases) @ rows
    return phases


def steady_offset(phases: Array, mixed: float) -> float:
    """Return one radio's carrier offset in cycles a frame, of which a mixer has taken `mixed`.

    It has none, unless its two synthesisers round differently. A mover ripples the phases by under
    a radian, and following that would take the mover out too. So less than that counts as none.
    """
    steps = centred(len(phases))
    offset = mixed + steps @ np.unwrap(phases) / max(steps @ steps, 1e-9) / (2 * np.pi)
    return float(offset) if abs(2 * np.pi * offset * len(phases)) > 1 else 0.0
