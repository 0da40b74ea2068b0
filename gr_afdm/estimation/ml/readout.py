"""From a converged fit to targets: one Doppler, wideband corrections, and honest deviations."""

import numpy as np

from gr_afdm.dsp.arrays import Array, power, wrap
from gr_afdm.estimation import model as m
from gr_afdm.estimation.factors import RX, SYMBOL, TX
from gr_afdm.estimation.ml.refine import SLOWEST_BINS, Fit
from gr_afdm.estimation.targets import Echo, make_target, remove_doppler, resolve_doppler
from gr_afdm.report import Target


def _tie_dopplers(fit: Fit, parameters: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the fit given that the Doppler within a symbol and that across frames are one."""
    profile, count = fit.model.profile, len(fit)
    spacing_hz, hz_per_radian = profile.waveform.spacing_hz, 1 / (2 * np.pi * profile.frame_s)
    within_std = np.sqrt(np.diag(covariance)).reshape(6, count)[m.DOPPLER] * spacing_hz
    within, across = (
        parameters[:, m.DOPPLER] * spacing_hz,
        parameters[:, m.FRAME_STEP] * hz_per_radian,
    )
    resolved = [resolve_doppler(profile, *v) for v in zip(within, within_std, across, strict=True)]
    rule = np.zeros(6)
    rule[m.DOPPLER], rule[m.FRAME_STEP] = spacing_hz, -hz_per_radian
    rules = np.kron(rule, np.eye(count))
    gain = covariance @ rules.T @ np.linalg.inv(rules @ covariance @ rules.T)
    parameters = parameters - (gain @ (within - resolved)).reshape(6, count).T
    return parameters, covariance - gain @ rules @ covariance


def _roughness(fit: Fit, noise: float) -> tuple[Array, Array]:
    """Return how many times the noise each echo's phase scatters along the rx and tx arrays.

    An array's own errors do not average away as noise does. What the fit leaves of them across
    the elements tells how much of them it has mistaken for angle and range.
    """
    cuts, back = fit.factors.cuts(fit.residual), np.exp(-1j * np.angle(fit.gains))[:, None]

    def excess(mode: int, fitted: int) -> Array:
        left = cuts[mode] * back * fit.factors.units[mode].conj() * cuts[mode].shape[1] ** 0.5
        freedom = left.shape[1] - fitted
        if freedom < 1:
            return np.ones(len(left))
        ratio = 2 * (left.imag**2).sum(axis=1) / (freedom * noise)
        # Noise gives χ² / freedom, of deviation √(2 / freedom). Five are allowed. The terms in 1 /
        # freedom are empirical, for short arrays:
        # test_errors_meet_the_bound_and_the_stated_deviations.
        significant = ratio > 1 + 5 * np.sqrt(2 / freedom) + 4 / freedom
        return np.where(significant, ratio * (1 + 2 / freedom), 1.0)

    return excess(RX, 3), excess(TX, 2)


def read_targets(fit: Fit, noise: float, local_noise: Array) -> list[Target | None]:
    """Return a target for each echo, or None for one too slow to tell from the removed clutter."""
    model, count = fit.model, len(fit)
    profile, wave = model.profile, model.profile.waveform
    parameters, covariance = fit.stepped(noise)[0], fit.covariance(noise)
    if model.free[m.FRAME_STEP] and model.free[m.DOPPLER]:
        parameters, covariance = _tie_dopplers(fit, parameters, covariance)
    own = covariance.reshape(6, count, 6, count)[:, range(count), :, range(count)]
    own = own * (local_noise / noise)[:, None, None]
    rx_excess, tx_excess = _roughness(fit, noise)

    # The array saw the carrier plus the pilot's mean frequency, and the delay averaged over it.
    response, slope, _ = fit.factors.modes[SYMBOL]
    cycles = -(response.conj() * slope).imag.sum(axis=1) / power(response).sum(axis=1) / (2 * np.pi)
    stretch = 1 + cycles * wave.bandwidth_hz / wave.carrier_hz
    sines, curvatures = parameters[:, m.SINE], parameters[:, m.CURVATURE]
    element_delays = model.element_delays(parameters).mean(axis=1)
    if profile.rx.positions_wavelengths is None:
        sines = wrap(sines, 1 / profile.rx.spacing_wavelengths)

    to_sine = np.zeros(6)
    to_sine[m.SLOT_STEP], to_sine[m.DOPPLER] = 1 / (2 * np.pi), -wave.spacing_hz * wave.slot_s
    to_sine /= profile.tx.spacing_wavelengths
    targets: list[Target | None] = []
    for q, echo in enumerate(parameters):
        variance = np.maximum(np.diag(own[q]), 0)
        # The clutter notch: twice the floor that the fit keeps, or three deviations from zero.
        slowest = max(2 * SLOWEST_BINS * model.resolution[-1], 3 * variance[m.FRAME_STEP] ** 0.5)
        doppler_hz = echo[m.DOPPLER] * wave.spacing_hz
        if model.zero_mean and abs(doppler_hz) * 2 * np.pi * profile.frame_s < slowest:
            targets.append(None)
            continue
        excess = max(rx_excess[q] * noise / local_noise[q], 1)
        tx_variance = to_sine @ own[q] @ to_sine
        more = max(tx_excess[q] * noise / local_noise[q], 1) - 1
        tx_variance += more * variance[m.SLOT_STEP] * to_sine[m.SLOT_STEP] ** 2
        values = Echo(
            sines[q] / stretch[q],
            curvatures[q] / stretch[q],
            remove_doppler(echo[m.SLOT_STEP], doppler_hz, profile) / stretch[q],
            (echo[m.DELAY] - element_delays[q]) / wave.bandwidth_hz,
            doppler_hz,
        )
        deviations = Echo(
            np.sqrt(variance[m.SINE] * excess),
            np.sqrt(variance[m.CURVATURE] * excess),
            np.sqrt(max(tx_variance, 0)),
            np.sqrt(variance[m.DELAY]) / wave.bandwidth_hz,
            np.sqrt(variance[m.DOPPLER]) * wave.spacing_hz,
        )
        targets.append(make_target(profile, values, deviations, fit.energies[q] / local_noise[q]))
    return targets
