"""The signal model: from an echo's parameters to its four factors."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev

from gr_afdm.dsp.arrays import Array, centred, wrap
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.estimation.antennas import AntennaArray
from gr_afdm.estimation.factors import Factors
from gr_afdm.estimation.sounding import Sounding
from gr_afdm.system.compiled import kernel, reads

# The columns of an array of echoes. TX_SINE still holds the phase that the Doppler adds from slot
# to slot, and STEP, in radians per frame, is free of the DOPPLER within a symbol: the readout ties
# them. SWEEP and TURN are how the step and the sine change from frame to frame.
SINE, CURVATURE, DELAY, DOPPLER, TX_SINE, STEP, SWEEP, TURN = range(8)
PARAMETERS = 8
# An echo has these three only where they are not zero. One whose STEP is NaN has a Doppler spread:
# it is no tone, but any waveform over the frames.
OPTIONAL = [CURVATURE, SWEEP, TURN]
_ABSENT = np.where(np.isin(range(PARAMETERS), OPTIONAL), 0.0, -1.0)  # which NaN is not over either
WIDEST_TURN = 4  # beamwidths in an interval: a limit of cost, as such an echo has 13 parts
PRIOR = 10  # resolutions: the deviation of a parameter that the data cannot give


def is_spread(echoes: Array) -> Array:
    return np.isnan(echoes[:, STEP])


@kernel(*[reads("f8", 1, contiguous=False)] * 2, "i8", "?")
def tones(steps: Array, sweeps: Array, count: int, zero_mean: bool) -> Array:
    """Return exp(j (step n + sweep n² / 2)) over centred n, times 1, n and n² / 2: [3, echo, n].

    They are zero where the step is NaN.
    """
    waves, first = np.zeros((3, len(steps), count), np.complex128), (1 - count) / 2
    for echo in range(len(steps)):
        step, sweep = steps[echo], sweeps[echo]
        if np.isnan(step):
            continue
        value = np.exp(1j * (step + sweep * first / 2) * first)
        turn, bend = np.exp(1j * (step + sweep * (first + 0.5))), np.exp(1j * sweep)
        for at in range(count):
            n = first + at
            waves[0, echo, at], waves[1, echo, at] = value, n * value
            waves[2, echo, at] = n * n / 2 * value
            value, turn = value * turn, turn * bend
        for kind in range(3 * zero_mean):
            mean = 0j
            for at in range(count):
                mean += waves[kind, echo, at] / count
            for at in range(count):
                waves[kind, echo, at] -= mean
    return waves


@cache
def _interpolation(nodes: int, frames: int) -> tuple[Array, Array]:
    """Return Chebyshev nodes in frames, the middle one first, and their Lagrange polynomials."""
    at = np.roll(chebyshev.chebpts1(nodes), -(nodes // 2))
    fit = np.linalg.inv(chebyshev.chebvander(at, nodes - 1))
    return at * frames / 2, (chebyshev.chebvander(centred(frames) * 2 / frames, nodes - 1) @ fit).T


@dataclass(frozen=True, eq=False)
class Model:
    """The echoes in `frames` frames, `frame_s` apart, from `nearest_m` outward.

    With `zero_mean`, the mean over the frames is missing from each.
    """

    tx: AntennaArray
    rx: AntennaArray
    sounding: Sounding
    frames: int
    frame_s: float
    nearest_m: float
    zero_mean: bool = False

    @property
    def channels(self) -> int:
        return len(self.tx) * len(self.rx)

    @cached_property
    def knowable(self) -> Array:
        """Which parameters these arrays and frames can give."""
        frames, known = self.frames - self.zero_mean, np.ones(PARAMETERS, bool)
        known[SINE], known[CURVATURE] = len(self.rx) > 1, len(self.rx) > 2
        known[TX_SINE] = len(self.tx) > 1
        known[DOPPLER] = self.sounding.most_doppler > 0
        known[STEP], known[SWEEP] = frames > 1, frames > 2
        known[TURN] = known[STEP] and known[SINE]
        return known

    @cached_property
    def resolution(self) -> Array:
        """How far each parameter moves before the echo no longer resembles itself."""
        beam, frames = min(self.rx.beamwidth, 1e3), self.frames
        bend, step = 8 * beam / (self.rx.aperture_m or 1), 2 * np.pi / frames  # a cycle at the ends
        tx_beam = min(self.tx.beamwidth * (1 - 1 / len(self.tx)), 2) if len(self.tx) > 1 else 2
        return np.array([beam, bend, 1, 1, tx_beam, step, 4 * step / frames, 2 * beam / frames])

    @cached_property
    def limits(self) -> Array:
        """The lowest and the highest value of each parameter."""
        nearest_m = self.nearest_m
        if self.rx.spacing:  # a fit may follow a target past the search, up to the array's own ends
            nearest_m = min(nearest_m, max(0.52 * self.rx.aperture_m, 5 * self.rx.wavelength_m))
        limits = np.full((2, PARAMETERS), np.inf)
        limits[:, CURVATURE] = 1 / nearest_m
        limits[:, TURN] = WIDEST_TURN * self.rx.beamwidth / self.frames
        limits[0] *= -1
        limits[:, [DELAY, DOPPLER]] = self.sounding.spans.T
        return limits

    @cached_property
    def priors(self) -> Array:
        """Each parameter's variance before the data is seen."""
        return (PRIOR * self.resolution) ** 2

    @cached_property
    def scales(self) -> Array:
        """The limits, the resolution and the priors, as four rows."""
        return np.array([*self.limits, self.resolution, self.priors])

    @cached_property
    def squint(self) -> float:
        """The largest share of an echo's energy that its delay across the array moves."""
        spread = self.sounding.bandwidth_hz * self.rx.positions_m[:, 0].std() / LIGHT_MPS
        return float((2 * np.pi * spread) ** 2 / 12)

    def free(self, echoes: Array) -> Array:
        """Return which of its parameters each echo has."""
        return np.asarray(self.knowable & (np.abs(echoes) > _ABSENT))

    def element_delays(self, echoes: Array) -> Array:
        """Return how much later, in samples, each echo reaches each element than the origin."""
        paths_m = self.rx.extra_paths(echoes[:, SINE], echoes[:, CURVATURE])
        return paths_m * (self.sounding.bandwidth_hz / LIGHT_MPS)

    def tones(self, steps: Array) -> Array:
        """Return the frames' factor of echoes that have a constant Doppler."""
        return tones(steps, np.zeros(len(steps)), self.frames, self.zero_mean)

    def factors(self, echoes: Array) -> Factors:
        """Return the factors of echoes [echo, 8]: Eq. (9), with a fourth mode for the frames.

        An echo that turns is no product of four vectors. It is the sum of several parts that are:
        its wavefronts at a few moments, interpolated between them.
        """
        owners, parts = np.arange(len(echoes)), echoes
        if turns := any(echoes[:, TURN].tolist()):
            owners, parts, weights = self._parts(echoes)
        sine, curvature, delay, doppler, tx_sine, step, sweep, _ = parts.T
        frame = tones(step, sweep, self.frames, self.zero_mean and not turns)
        if not self.knowable[DOPPLER]:  # the slowest that the step allows
            radians = np.array([0.0 if math.isnan(own) else wrap(own) for own in step.tolist()])
            doppler = radians / (2 * np.pi * self.frame_s * self.sounding.spacing_hz)
        if turns:
            frame *= weights
            frame -= frame.mean(axis=2, keepdims=True) * self.zero_mean
        return Factors(
            frame,
            self.tx.responses(tx_sine, np.zeros(len(parts)))[:2],
            self.rx.responses(sine, curvature),
            self.sounding.coordinates(delay, doppler),
            owners,
            np.array([sine, curvature, delay, doppler, tx_sine]).T,
        )

    def _parts(self, echoes: Array) -> tuple[Array, Array, Array]:
        """Return each part's echo, parameters and weight in each frame. The echoes come first."""
        owners, parts, weights = np.arange(len(echoes)), echoes, np.ones((len(echoes), self.frames))
        for echo in np.flatnonzero(echoes[:, TURN]):
            beams = abs(echoes[echo, TURN]) * self.frames / self.rx.beamwidth
            # The array's ends turn by ±φ = π beams / 2, and n nodes leave 2 (φ/2)ⁿ / n!: -60 dB.
            times, shares = _interpolation(2 * int(1.2 * beams + 1.7) + 1, self.frames)
            others = np.repeat(echoes[[echo]], len(times) - 1, axis=0)
            others[:, SINE] += echoes[echo, TURN] * times[1:]
            weights[echo] = shares[0]
            owners = np.append(owners, [echo] * len(others))
            parts, weights = np.vstack([parts, others]), np.vstack([weights, shares[1:]])
        return owners, parts, weights
