"""The extended Kalman filter (EKF) of a state (x, y, vx, vy) at nearly constant velocity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gr_afdm.dsp.arrays import Array


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array


class Innovation(NamedTuple):
    """A measurement less its prediction, and the measurement model linearised there."""

    error: Array
    jacobian: Array
    noise: Array  # the measurement's covariance

    def covariance(self, state: Gaussian) -> Array:
        return self.jacobian @ state.covariance @ self.jacobian.T + self.noise

    def distance(self, state: Gaussian) -> float:
        """Return the squared Mahalanobis distance: χ², with a degree for each entry."""
        return float(self.error @ np.linalg.solve(self.covariance(state), self.error))


def discounted(state: Gaussian, innovation: Innovation) -> Innovation:
    """Return an innovation with its noise raised by as much as its χ² exceeds its degrees.

    That treats the errors as heavy-tailed, as Student's t would: an echo at the gate's edge is more
    often a blend with a wall's than a sudden move.
    """
    excess = innovation.distance(state) / len(innovation.error)
    return innovation._replace(noise=innovation.noise * max(excess, 1))


def together(innovations: Sequence[Innovation]) -> Innovation:
    """Return independent measurements of one state as one."""
    if len(innovations) == 1:
        return innovations[0]
    errors, jacobians, noises = zip(*innovations, strict=True)
    return Innovation(np.concatenate(errors), np.concatenate(jacobians), block_diag(*noises))


def _on_both_axes(a: float, b: float, c: float, d: float) -> Array:
    return np.array([[a, 0, b, 0], [0, a, 0, b], [c, 0, d, 0], [0, c, 0, d]])


def predict(state: Gaussian, seconds: float, density: float, damping_s: float = np.inf) -> Gaussian:
    """Return a state later on, under white acceleration of spectral `density`, in m²/s³.

    With `damping_s` the velocity decays with that time constant.
    """
    kept = np.exp(-seconds / damping_s)
    motion = _on_both_axes(1, seconds * (1 + kept) / 2, 0, kept)
    noise = _on_both_axes(seconds**3 / 3, seconds**2 / 2, seconds**2 / 2, seconds)
    return Gaussian(motion @ state.mean, motion @ state.covariance @ motion.T + density * noise)


def update(state: Gaussian, innovation: Innovation) -> Gaussian:
    """Return a state given a measurement. Joseph's form keeps the covariance positive."""
    error, jacobian, noise = innovation
    gain = np.linalg.solve(innovation.covariance(state), jacobian @ state.covariance).T
    kept = np.eye(len(state.mean)) - gain @ jacobian
    covariance = kept @ state.covariance @ kept.T + gain @ noise @ gain.T
    return Gaussian(state.mean + gain @ error, covariance)
