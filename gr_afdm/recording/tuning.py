"""Bringing a recording that was tuned off the carrier back onto it."""

import math

import numpy as np

from gr_afdm.dsp.arrays import Array, phasor
from gr_afdm.errors import AfdmError
from gr_afdm.recording.dataset import Dataset
from gr_afdm.settings.profile import Profile

NEGLIGIBLE = 1e-3  # of the subcarrier spacing: it leaks (π/1000)²/3, or -55 dB, between subcarriers


def offsets_hz(dataset: Dataset, profile: Profile) -> dict[int, float]:
    """Return how far above the carrier a dataset is tuned, from sample 0 and from each change.

    Refuse a tuning that leaves part of the band outside the sampled span.
    """
    wave = profile.waveform
    rate_hz = dataset.rate_hz or wave.sample_rate_hz
    crystal_hz = wave.carrier_hz * profile.processing.max_clock_ppm * 1e-6 * profile.free_running
    offsets: dict[int, float] = {}
    before = math.inf
    for sample, tuned_hz in dataset.carriers_hz.items():
        offset = tuned_hz - wave.carrier_hz
        if dataset.carrier_wraps_hz:
            offset = math.remainder(offset, dataset.carrier_wraps_hz)
        if abs(offset) <= NEGLIGIBLE * wave.spacing_hz:
            offset = 0.0
        if abs(offset) > max((rate_hz - wave.bandwidth_hz) / 2, crystal_hz):
            raise AfdmError(
                f"{dataset.file} was recorded at {tuned_hz:.10g} Hz ({dataset.terms.carrier}), but "
                f"the profile's waveform.carrier_hz is {wave.carrier_hz:.10g}, and its band is not "
                f"inside the {rate_hz:g} Hz that were sampled. Check --profile."
            )
        if abs(offset - before) > NEGLIGIBLE * wave.spacing_hz:
            offsets[sample if offsets else 0] = before = offset
    return offsets or {0: 0.0}


def mixed(samples: Array, cycles_per_sample: Array, position: int) -> Array:
    """Return [sample, channel] with each channel moved up by its own frequency.

    `position` is the first sample's time, counting lost samples, so the phase runs on over pieces.
    """
    rates, which = np.unique(cycles_per_sample, return_inverse=True)
    ramps = phasor(rates, len(samples), rates * float(position) % 1).T
    return samples * (ramps if len(rates) == 1 else ramps[:, which])
