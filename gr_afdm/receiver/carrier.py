"""What one carrier frequency offset (CFO) for a whole interval misses: a step, and an alias.

The direct path gives each frame's phase, but the slots and samples inside a frame need the
frequency too. Frequencies here are in cycles per frame.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, centred, power, turn, wrap
from gr_afdm.receiver.echo_basis import echo_basis
from gr_afdm.settings.sections import Waveform

STEP_SIGMAS = 8  # which phase noise passes anywhere in an interval with a chance under 1e-10
LEAST_STEP = 0.25  # cycles per interval. A smaller step leaves echoes over 60 dB down


class Step(NamedTuple):
    frame: int  # the first after it
    before: float
    after: float


def carrier_step(phases: Array, sound: Array) -> Step | None:
    """Return the step in the slope of the frames' phases, if one stands out from their scatter."""
    frames = np.flatnonzero(sound[1:] & sound[:-1])
    if len(frames) < 2 * STEP_SIGMAS:
        return None
    slopes = wrap(np.diff(phases)[frames] / (2 * np.pi), 1)
    count, sums = np.arange(1, len(slopes)), np.cumsum(slopes - slopes.mean())[:-1]
    explained = sums**2 * len(slopes) / (count * count[::-1])
    at = int(explained.argmax()) + 1
    step = Step(int(frames[at]), float(slopes[:at].mean()), float(slopes[at:].mean()))
    variance = slopes.var() - explained.max() / len(slopes)
    is_large = abs(step.after - step.before) * len(phases) > LEAST_STEP
    return step if is_large and explained.max() > STEP_SIGMAS**2 * variance else None


def steady_offset(phases: Array, mixed: float) -> float:
    """Return one radio's carrier offset in cycles a frame, of which a mixer has taken `mixed`.

    It has none, unless its two synthesisers round differently. A mover ripples the phases by under
    a radian, and following that would take the mover out too. So less than that counts as none.
    """
    steps = centred(len(phases))
    offset = mixed + steps @ np.unwrap(phases) / max(steps @ steps, 1e-9) / (2 * np.pi)
    return float(offset) if abs(2 * np.pi * offset * len(phases)) > 1 else 0.0


class Residual(NamedTuple):
    """The static channel's frequency, as it shows inside the symbols. It has no alias."""

    hz: float
    deviation_hz: float  # by noise
    scatter_hz: float  # among the pairs of elements, beyond noise


def residual_carrier(static: Array, wave: Waveform) -> Residual:
    """Return the frequency of spectra [tx, channel, M].

    A mover at a multiple of the frame rate looks static, and pulls it. That shows as scatter, since
    each pair of elements hears the mover at another phase.
    """
    basis, rows = echo_basis(wave, 0.0, wave.subcarriers), static.reshape(-1, wave.subcarriers)
    inside = rows @ basis.reader
    left = rows - inside @ basis.rows
    error, deviation = basis.doppler_error(inside, left)
    errors, weights = basis.complex_doppler_errors(inside, left)
    scatter = power(errors - error) @ weights / weights.sum() - 4 * len(rows) * deviation**2
    return Residual(*(wave.spacing_hz * v for v in (error, deviation, max(scatter, 0) ** 0.5)))


def derotate(spectra: Array, rates: Array, within: Array, symbol_frames: float) -> None:
    """Take each frame's frequency out of its spectra [frame, tx, channel, M], in place.

    `within` [tx] is each symbol's time from the middle of the pilots, and both times are in frames.
    """
    if not rates.any():
        return
    times = within[:, None] + centred(spectra.shape[3]) / spectra.shape[3] * symbol_frames
    turns = turn(-rates[:, None, None] * times)
    spectra[...] = fft.fft(fft.ifft(spectra) * turns[:, :, None], overwrite_x=True)
