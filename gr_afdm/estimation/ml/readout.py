"""From a converged fit to targets: one Doppler, wideband corrections, and honest deviations."""

import numpy as np

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.estimation import model as m
from gr_afdm.estimation.ml.doppler_spectra import DopplerSpectra
from gr_afdm.estimation.ml.fit import SLOWEST_BINS, Fit
from gr_afdm.estimation.ml.residual import Residual
from gr_afdm.estimation.targets import Echo, make_target, resolve_doppler
from gr_afdm.report import Target

# The deviations, in resolutions, at which three of an angle's or two of a delay's either way fill
# the half-power width. A minor echo that is vaguer only stands for the residual of stronger ones.
VAGUE = np.array([0.15, 0.15, 0.22])


def _tied(
    model: m.Model, echoes: Array, covariance: Array, fastest_hz: float
) -> tuple[Array, Array]:
    """Return the echoes given that the Doppler within a symbol and that across frames are one."""
    count, spacing_hz = len(echoes), model.sounding.spacing_hz
    hz_per_step = 1 / (2 * np.pi * model.frame_s)
    within_hz, across_hz = echoes[:, m.DOPPLER] * spacing_hz, echoes[:, m.STEP] * hz_per_step
    doubt_hz = np.sqrt(np.abs(covariance.diagonal())).reshape(-1, count)[m.DOPPLER] * spacing_hz
    resolved = [
        resolve_doppler(within, doubt, across, 1 / model.frame_s, fastest_hz)
        for within, doubt, across in np.transpose([within_hz, doubt_hz, across_hz]).tolist()
    ]
    if not model.knowable[m.DOPPLER]:
        own = covariance.reshape(m.PARAMETERS, count, -1, count)
        echoes[:, m.DOPPLER] = np.divide(resolved, spacing_hz)
        own[m.DOPPLER, :, m.DOPPLER] = own[m.STEP, :, m.STEP] * (hz_per_step / spacing_hz) ** 2
        return echoes, covariance
    rule = np.zeros(m.PARAMETERS)
    rule[m.DOPPLER], rule[m.STEP] = spacing_hz, -hz_per_step
    rules = np.kron(rule, np.eye(count))
    gain = covariance @ rules.T @ np.linalg.inv(rules @ covariance @ rules.T)
    echoes = echoes - (gain @ (within_hz - resolved)).reshape(-1, count).T
    return echoes, covariance - gain @ rules @ covariance


def _in_units(fit: Fit, echoes: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the fields of an `Echo` for each, and their deviations."""
    model, count, sounding = fit.model, len(fit), fit.model.sounding
    # Antennas send in turn, so the Doppler adds to the phase from one to the next: Eq. (24).
    fields = np.eye(m.PARAMETERS)[[m.SINE, m.CURVATURE, m.TX_SINE, m.DELAY, m.DOPPLER]]
    fields[2, m.DOPPLER] = -sounding.spacing_hz * sounding.slot_s / (model.tx.spacing or 1)
    fields[3:] *= [[1 / sounding.bandwidth_hz], [sounding.spacing_hz]]
    own = covariance.reshape(-1, count, m.PARAMETERS, count)[:, range(count), :, range(count)]
    values, variances = echoes @ fields.T, ((fields @ own) * fields).sum(axis=2)

    # The array saw the carrier plus the pilot's mean frequency, and the delay averaged over it.
    response, slope, _ = fit.factors.symbol[:, :count]
    radians = -(response.conj() * slope).imag.sum(axis=1) / power(response).sum(axis=1)
    stretch = 1 + radians / (2 * np.pi) * sounding.bandwidth_hz * model.rx.wavelength_m / LIGHT_MPS
    values[:, 0], values[:, 2] = model.rx.folded(values[:, 0]), model.tx.folded(values[:, 2])
    values[:, :3] /= stretch[:, None]
    values[:, 3] -= fit.element_delays[1] / sounding.bandwidth_hz
    return values, np.sqrt(np.abs(variances))


def read_targets(
    residual: Residual,
    threshold: float,
    element_error: float,
    fastest_hz: float,
    any_angle: bool = False,
) -> tuple[list[Target], Array]:
    """Return a target for each echo, and which are neither vague nor under a floor of Doppler.

    With `any_angle` only the delay must be sharp: a calibration needs the rest to rebuild a scene.
    """
    fit, noise = residual.fit, residual.noise
    model, count, spectra = fit.model, len(fit), DopplerSpectra(fit, noise)
    weights, peaks, spreads = fit.energies / fit.unweighted, fit.unweighted.copy(), np.zeros(count)
    levels = np.maximum(residual.disturbances(element_error), (spectra.floors * weights)[:, None])
    echoes, covariance = fit.stepped(noise)[0], fit.covariance(levels)

    at, spread = m.STEP * count + np.arange(count), fit.spread
    if spread.any():
        torsos = spectra.torsos(spread, (levels[:, m.SINE] / weights)[spread])
        echoes[spread, m.STEP], spreads[spread], covariance[at[spread], at[spread]] = torsos
        peaks[spread] = spectra.peaks(spread)
    if model.zero_mean:  # the fit keeps out of the clutter notch, where the Doppler may yet lie
        slowest = SLOWEST_BINS * model.resolution[m.STEP]
        covariance[at, at] += slowest**2 * (np.abs(echoes[:, m.STEP]) <= slowest)
    if model.knowable[m.STEP]:
        echoes, covariance = _tied(model, echoes, covariance, fastest_hz)

    targets, (values, deviations) = [], _in_units(fit, echoes, covariance)
    # Several rays can pass for one curved wave. The bound on a curvature holds only for a wave that
    # would be detected in the residual of its own beams.
    in_beams = levels[:, m.CURVATURE]
    deviations[(in_beams > residual.noises) & (fit.energies < threshold * in_beams), 1] = np.inf
    for n in range(count):
        snr, spread_hz = fit.unweighted[n] / noise, float(spreads[n] / (2 * np.pi * model.frame_s))
        found = Echo(*values[n].tolist()), Echo(*deviations[n].tolist())
        target = make_target(model.tx, model.rx, *found, snr, model.nearest_m)
        targets.append(target.changed(doppler_spread_hz=spread_hz if spread[n] else None))
    hidden = (spread | (spectra.floors > noise)) & (peaks < threshold * spectra.floors)
    beams = [array.beamwidth * (1 - 1 / len(array) or 1) for array in (model.rx, model.tx)]
    resolutions = np.array([*beams, 1 / model.sounding.bandwidth_hz])
    vague = (deviations[:, [0, 2, 3]] > VAGUE * resolutions)[:, 2 * any_angle :].any(axis=1)
    return targets, ~(hidden | vague & residual.are_minor)
