"""Model order: which of the parameters that a far, steady point lacks each echo needs.

A curvature, a sweep, a turn or a Doppler spread is freed where it explains more than the residual
would, and is fixed again where it no longer does.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array, clipped, energies, wrap
from gr_afdm.estimation import model as m
from gr_afdm.estimation.factors import across, unit_rows
from gr_afdm.estimation.ml.algebra import lone_steps
from gr_afdm.estimation.ml.fit import TANGLED, Fit
from gr_afdm.estimation.ml.model_error import SMOOTH
from gr_afdm.estimation.ml.residual import ATONAL, Residual, most_noise
from gr_afdm.estimation.ml.tones import left_by_tones, strongest_steps
from gr_afdm.estimation.targets import RANGE_SIGMAS

RESOLVED_BINS = 2  # two tones this far apart are two; a Hann window's main lobe ends there


def own_steps(fit: Fit, noise: float) -> tuple[Array, Array]:
    """Return each echo's step, were all its parameters free, and the information on each."""
    return lone_steps(fit.information, fit.gradient, fit.model.knowable, noise / fit.model.priors)


def may_need_more(residual: Residual, threshold: float) -> bool:
    """Return whether a fixed parameter would explain much of the residual: a score test."""
    fit, channels = residual.fit, residual.fit.model.channels
    level = residual.noise + fit.excess(residual.noise) / channels
    gains = (fit.gradient**2 / (fit.information.diagonal() + 1e-30)).reshape(-1, len(fit)).T
    fixed = fit.model.knowable & (fit.echoes == 0)
    return bool((gains[fixed] > min(threshold, channels / 2) * level).any())


def with_optional(residual: Residual, threshold: float) -> Array:
    """Return a fit's echoes with the curvatures, sweeps and turns that they need, and no others."""
    fit, noise = residual.fit, residual.noise
    model, echoes = fit.model, fit.echoes.copy()
    steps, information = own_steps(fit, noise)
    wanted = np.where(np.isnan(echoes), 0, echoes) + steps
    allowed = clipped(wanted, *model.limits)
    gains = information * allowed * (2 * wanted - allowed)  # over holding each at zero
    levels = noise + np.maximum(residual.at_delays[:, None] - gains, 0) / max(model.channels - 1, 1)
    least = threshold * levels + SMOOTH * fit.energies[:, None]
    least[:, m.SWEEP] = threshold * levels[:, m.SWEEP] + ATONAL * fit.energies
    least[:, m.CURVATURE] = RANGE_SIGMAS**2 / 2 * levels[:, m.CURVATURE]
    if not model.rx.spacing:  # its angle moves with the curvature, which counts in the deviation
        least[:, m.CURVATURE] = -np.inf
    first = np.where(echoes, echoes, clipped(allowed, -model.resolution / 4, model.resolution / 4))
    echoes[:, m.OPTIONAL] = np.where(gains > least, first, 0)[:, m.OPTIONAL]
    if (turning := fit.spread & (echoes[:, m.TURN] != 0)).any():  # only a point can follow it
        waveforms = fit.snapshots.in_frames(fit.waveforms[turning])
        echoes[turning, m.STEP] = strongest_steps(model, waveforms)
    return echoes


def _less_tones(fit: Fit, waveforms: Array, steps: Array) -> Array:
    """Return what a tone near the first of steps [2, echo] leaves of waveforms, and both."""
    if has_copies := fit.wobble > ATONAL:  # the carrier loop copies a tone to twice its Doppler
        steps = np.array([steps[0], 2 * steps[0], steps[1]])
    tones = fit.model.tones(steps.ravel()) @ fit.snapshots.reader
    are_free = np.array([True, False, True] if has_copies else [True, True])
    return left_by_tones(waveforms, tones.reshape(3, *steps.shape, -1), are_free)[-2:]


def _as_tones(fit: Fit, which: Array, least: Array) -> tuple[Array, Array]:
    """Return the steps of the first and second tone that leave under `least` of some waveforms.

    The second is NaN where one tone will do, and both are where two will not.
    """
    model, waveforms = fit.model, fit.waveforms[which]
    frames = fit.snapshots.in_frames(waveforms)
    first = strongest_steps(model, frames)
    second = strongest_steps(model, across(frames, unit_rows(model.tones(first)[0])))
    is_one, is_two = _less_tones(fit, waveforms, np.array([first, second])) < least
    is_two &= ~is_one & (np.abs(wrap(second - first)) > RESOLVED_BINS * model.resolution[m.STEP])
    return np.where(is_one | is_two, first, np.nan), np.where(is_two, second, np.nan)


def with_spreads(residual: Residual) -> Array:
    """Return a fit's echoes as points where tones explain them, and as spread ones elsewhere.

    Two resolved tones at one place are two points. A spread echo takes in any other at its place.
    """
    fit, echoes = residual.fit, residual.fit.echoes.copy()
    # An echo's principal component holds its noise from all the frames, under the same weight.
    in_component = most_noise(fit.model.frames) * fit.energies / fit.unweighted
    noises = np.maximum(2 * most_noise(fit.left.shape[1]), in_component)
    least = residual.noise * noises + (ATONAL + fit.wobble) * fit.energies
    echoes[energies(fit.left) / fit.norms > least + SMOOTH * fit.energies, m.STEP] = np.nan
    seconds = echoes[which := np.flatnonzero(fit.spread)]
    if len(which):
        steps = _as_tones(fit, which, (least / fit.norms)[which])
        echoes[which, m.STEP], seconds[:, m.STEP] = steps
    spread = m.is_spread(echoes)
    echoes[spread, m.SWEEP :] = 0

    _, tx, rx, symbol = residual.likeness
    rank = np.where(spread, fit.energies, -1)
    taken_in = ((tx * rx * symbol > 1 - 1 / TANGLED) & (rank > rank[:, None])).any(axis=1)
    return np.vstack([echoes[~taken_in], seconds[~m.is_spread(seconds)]])
