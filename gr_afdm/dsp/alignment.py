"""The gain and the delay between two sets of spectra."""

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, clipped, delay_ramp, power

SETTLED = 1e-6  # samples: a step that single precision hides


def match(measured: Array, model: Array, rounds: int = 3) -> tuple[Array, Array]:
    """Return the complex gain and delay, in samples, that best map `model` to `measured`.

    Both are [item, row, bin]; each item has its own answer, which should be under half a sample.
    """
    size = model.shape[-1]
    cross, weight = (measured * model.conj()).sum(axis=1), power(model).sum(axis=1) + 1e-300
    weight_sum = weight.sum(axis=1)
    frequency = fft.fftfreq(size)
    frequency = frequency - (weight @ frequency / weight_sum)[:, None]
    stiffness = 2 * np.pi * (weight * frequency**2).sum(axis=1)
    delays = np.zeros(len(cross))
    for _ in range(rounds + 1):
        aligned = cross * delay_ramp(-delays, size)
        gains = aligned.sum(axis=1) / weight_sum
        step = ((aligned * frequency).sum(axis=1) / (gains + 1e-300)).imag / stiffness
        # A step of 0.4 samples stays inside the main lobe.
        settled, delays = delays, delays - clipped(step, -0.4, 0.4)
        if (np.abs(step) < SETTLED).all():
            break
    return gains, settled
