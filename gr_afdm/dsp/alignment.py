"""The gain and the delay between two sets of spectra."""

import numpy as np

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.system.compiled import kernel, reads

SETTLED = 1e-6  # samples: a step that single precision hides


@kernel(reads("c16", 2), reads("f8", 2), "i8")
def gains_and_delays(cross: Array, weights: Array, rounds: int) -> tuple[Array, Array]:
    """Fit gain · exp(-j 2π f delay) · `weights` to cross spectra [item, bin], in Newton steps."""
    count, size = cross.shape
    gains, delays = np.empty(count, np.complex128), np.zeros(count)
    for item in range(count):
        own, lowest = weights[min(item, len(weights) - 1)], -(size // 2)
        total = first = second = step = 0.0
        for n in range(lowest, size + lowest):
            total, first, second = total + own[n], first + own[n] * n, second + own[n] * n * n
        for _ in range(rounds + 1):
            delays[item] -= min(max(step, -0.4), 0.4)  # which stays inside the main lobe
            turn = np.exp(2j * np.pi * delays[item] / size)
            ramp, aligned, slope = np.exp(2j * np.pi * delays[item] / size * lowest), 0j, 0j
            for n in range(lowest, size + lowest):
                value, ramp = cross[item, n] * ramp, ramp * turn
                aligned, slope = aligned + value, slope + value * (n - first / total)
            gains[item] = gain = aligned * (1 / total)
            pull = (slope * gain.conjugate()).imag / max(abs(gain) ** 2, 1e-300)
            step = pull * size / (2 * np.pi * (second - first**2 / total))
            if abs(step) < SETTLED:
                break
    return gains, delays


def match(measured: Array, model: Array, rounds: int = 3) -> tuple[Array, Array]:
    """Return the complex gain and delay, in samples, that best map `model` to `measured`.

    Both are [item, row, bin]; each item has its own answer, which should be under half a sample.
    """
    cross, weights = (measured * model.conj()).sum(axis=1), power(model).sum(axis=1, dtype=float)
    return gains_and_delays(
        np.ascontiguousarray(cross, complex), np.ascontiguousarray(weights + 1e-300), rounds
    )
