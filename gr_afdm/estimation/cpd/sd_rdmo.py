"""Symmetric decoupling and real-domain manifold optimisation: AoA and range (section III-B1).

The wavefront is the paper's Fresnel form of Eq. (5), exp(j 2π/λ (p ϑ - p² ρ)), with the
ϑ = sin θ and ρ = (1 - ϑ²) / 2d of Eq. (6).
"""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis, energy
from gr_afdm.estimation.cpd.descent import descend


def initial_sines(vector: Array, step: float) -> Array:
    """Return each ϑ⁽⁰⁾ that the symmetric products allow: Eq. (16) and (17). `step` is 2π Δ / λ.

    h_n = v_n v*_{-n} has no term in ρ and a phase step of 2·step·ϑ per element, for an even count
    too. Above λ/4 that phase wraps, which leaves several sines to try.
    """
    products = vector * vector[::-1].conj()
    phase_step, lag = float(np.angle(np.vdot(products[:-1], products[1:]))), 1
    while (lag := 4 * lag) < len(vector) / 2:  # the same phase smoothing, on a longer lever
        lever = np.vdot(products[:-lag], products[lag:])
        phase_step += float(np.angle(lever * cis(-phase_step * lag))) / lag
    aliases = phase_step + 2 * np.pi * np.array([0, -1, 1])
    # Noise may put a sine a little past 1; the 2% is an empirical margin.
    return aliases[np.abs(aliases) <= max(min(2 * step * 1.02, 2 * np.pi), abs(phase_step))] / (
        2 * step
    )


def initial_rho(vector: Array, positions_m: Array, wavenumber: float, sine: float) -> float:
    """Return ρ⁽⁰⁾: a least-squares parabola through the unwrapped phase that the angle leaves.

    What the angle leaves is Eq. (18), and the fit is Eq. (19).
    """
    left = vector * cis(-wavenumber * positions_m * sine)
    # Averaging neighbours keeps noise from slipping a cycle. The width is empirical:
    # benchmarks/accuracy.py.
    width = max(len(vector) // 64, 1)
    phase = np.unwrap(np.angle(np.convolve(left, np.ones(width), "same")))
    return float(-np.polyfit(positions_m, phase, 2)[0] / wavenumber)


def sd_rdmo(
    vector: Array, positions_m: Array, wavelength_m: float, snr: float = np.inf
) -> tuple[Array, Array]:
    """Return (ϑ, ρ) of one receive factor, and their standard deviations.

    The manifold is Eq. (5), and its derivatives are those in Eq. (20).
    """
    wavenumber = 2 * np.pi / wavelength_m
    curved = len(vector) > 2

    def manifold(state: Array) -> Array:
        slopes = wavenumber * np.array([positions_m, -(positions_m**2)])
        response = cis(state @ slopes)
        return np.vstack([response, 1j * slopes * response])

    starts = [
        np.array([sine, initial_rho(vector, positions_m, wavenumber, sine) if curved else 0])
        for sine in initial_sines(vector, wavenumber * (positions_m[1] - positions_m[0]))
    ]
    start = max(starts, key=lambda state: energy(manifold(state)[:1].conj() @ vector))
    return descend(vector, manifold, start, np.array([True, curved]), snr)
