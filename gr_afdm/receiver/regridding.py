"""Snapshots at uneven times, moved to an even grid by Wiener interpolation.

Taken as even, they would spread every echo over all Dopplers. The interpolator's spectrum is fitted
to their covariance, by the majorise-minimise step of sparse Bayesian learning.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis

ON_GRID = 1e-3  # of a step. The fastest echo's phase is then off by 0.2°
STRETCH, ROUNDS, LINES_PER_BIN = 128, 20, 3  # limits of cost
LEAST_NOISE = 1e-10  # of the power: what single precision leaves


def _interpolator(places: Array, gram: Array, frames: int) -> tuple[Array, Array]:
    """Return what gives the signal at the frames, and at `places`, from values at `places`."""
    cycles = np.fft.fftfreq(LINES_PER_BIN * frames)
    tones, level = cis(2 * np.pi * np.outer(places, cycles)), gram.trace().real / len(gram)
    powers, noise = np.full(len(cycles), level / len(cycles)), level / len(gram)
    powers[0] = level
    for _ in range(ROUNDS):
        inverse = np.linalg.inv((tones * powers) @ tones.conj().T + noise * np.eye(len(gram)))
        filters = inverse @ tones
        heard = (filters.conj() * (gram @ filters)).sum(axis=0).real.clip(0)
        powers = powers * np.sqrt(heard / (tones.conj() * filters).sum(axis=0).real)
        noise *= np.sqrt(abs((inverse @ gram * inverse.T).sum() / inverse.trace()))
        noise = max(noise, LEAST_NOISE * level)
    prior = tones * powers
    lines = np.linalg.solve(prior @ tones.conj().T + noise * np.eye(len(gram)), prior).conj().T
    return cis(2 * np.pi * np.outer(np.arange(frames), cycles)) @ lines, tones @ lines


def _stretch(places: Array, rows: Array, frames: int) -> Array:
    """Each frame gets the signal at its own time, and the noise of the snapshot nearest to it."""
    apart = np.abs(np.arange(frames)[:, None] - places)
    nearest = np.eye(len(places))[apart.argmin(axis=1)] * (apart < 0.5)
    if (apart.min(axis=1) < ON_GRID).all():
        return np.asarray(rows[apart.argmin(axis=1)])
    on_grid, at_places = _interpolator(places, rows @ rows.conj().T, frames)
    return np.asarray((on_grid + nearest - nearest @ at_places) @ rows)


def regridded(places: Array, values: Array, frames: int) -> Array:
    """Return `values` [snapshot, ...], taken at `places`, at the frames 0, 1, 2 …"""
    rows, made = values.reshape(len(values), -1).astype(complex), []
    for part in np.array_split(np.arange(frames), -(-frames // STRETCH)):
        inside = np.abs(places - part.mean()) < len(part) / 2 + STRETCH // 16
        made.append(
            _stretch(places[inside] - part[0], rows[inside], len(part))
            if inside.any()
            else np.tile(rows.mean(axis=0), (len(part), 1))
        )
    return np.concatenate(made).reshape(frames, *values.shape[1:])
