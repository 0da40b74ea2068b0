"""Each element's gain, phase and delay, from one path whose geometry is known.

Weaker echoes would bias a plain comparison with that path, as most of them arrive within one
sample of it. So the two are fitted in turn: the scene through the responses so far, then the
responses against that whole scene.
"""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from scipy import fft

from gr_afdm.calibration.snapshot import rebuild, tensor_of, wavefronts
from gr_afdm.dsp.alignment import match
from gr_afdm.dsp.arrays import Array, cis, decibels, delay_ramp, energy, power
from gr_afdm.estimation.ml.estimator import MaximumLikelihood
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import DirectPath
from gr_afdm.waveform.pilot import pilot_symbol

# The element error that each round allows for, so that it is not fitted as an echo. The schedule
# is empirical: benchmarks/rooms.py.
ROUNDS_DEG = (12.0, 12.0, 6.0, 6.0, 3.0, 3.0, *(1.0,) * 40)
SETTLED = 1e-4  # a round's largest step, in nepers, radians or samples: 0.006° of phase
MOST_PATHS = 12  # a limit of cost. A reference with more that matter is refused anyway
HOPELESS_DB, HOPELESS_RESIDUAL_DB = -2.0, -10.0  # so far past refusal, more rounds are in vain


@dataclass
class Responses:
    """Complex gains, and delays in samples, for the transmit array and the receive array."""

    gains: list[Array]
    delays: list[Array]
    echo_db: float = -np.inf  # the strongest other path, against the known one
    residual_db: float = 0.0  # what is left beyond noise
    paths: tuple[Target, ...] = ()  # the known one first, as the last round found them

    def undo(self, spectra: Array) -> Array:
        tx, rx = (
            delay_ramp(-delays, spectra.shape[2]) / gains[:, None]
            for gains, delays in zip(self.gains, self.delays, strict=True)
        )
        return spectra * tx[:, None] * rx

    def centre(self) -> None:
        """Refer each array to its own mean: what all elements share cannot be known."""
        for gains, delays in zip(self.gains, self.delays, strict=True):
            gains /= np.exp(np.log(np.abs(gains)).mean()) * cis(
                float(np.angle(np.sum(gains / abs(gains))))
            )
            delays -= delays.mean()

    def step_from(self, before: "Responses") -> Array:
        """Return the change of each element: [log gain and delay, element of either array]."""
        gains = np.concatenate(self.gains) / np.concatenate(before.gains)
        return np.array(
            [np.log(gains), np.concatenate(self.delays) - np.concatenate(before.delays)]
        )

    def advance(self, step: Array) -> None:
        """Make a change of the form that `step_from` returns."""
        for side, (logs, delays) in enumerate(np.split(step, [len(self.gains[0])], axis=1)):
            self.gains[side] *= np.exp(logs)
            self.delays[side] += delays.real

    @property
    def phase_error_deg(self) -> float:
        """The root-mean-square phase of the worse array."""
        return max(float(np.degrees(np.sqrt(np.mean(np.angle(g) ** 2)))) for g in self.gains)


def _first_guess(profile: Profile, spectra: Array, path: DirectPath) -> Responses:
    """Return rough responses, as if the known path were alone."""
    wave, known = profile.waveform, wavefronts(profile, path.aoa_deg, path.range_m, path.aod_deg)
    matched = spectra * fft.fft(pilot_symbol(wave)).conj()
    grid = np.arange(-2, wave.prefix + 2, 1 / 16)
    ramps = delay_ramp(-grid, wave.subcarriers).T
    profiles = matched @ ramps
    peaks = grid[power(profiles).argmax(axis=2)]
    delays = [
        np.median(peaks - np.median(peaks, axis=1 - k, keepdims=True), axis=k) for k in (1, 0)
    ]
    delays = [delay - delay.mean() for delay in delays]
    guess = Responses([np.ones(len(side), complex) for side in known], delays)
    profiles = guess.undo(matched) @ ramps
    peak = power(profiles).sum(axis=(0, 1)).argmax()
    left, _, right = np.linalg.svd(profiles[..., peak], False)
    guess.gains = [left[:, 0] / known[0] + 1e-12, right[0] / known[1] + 1e-12]
    guess.centre()
    guess.paths = (
        Target(**path.model_dump(), delay_s=grid[peak] / wave.bandwidth_hz, doppler_hz=0),
    )
    return guess


def _match_elements(found: Responses, spectra: Array, scene: Array) -> None:
    for side in (0, 1):
        gains, delays = match(found.undo(spectra).swapaxes(0, side), scene.swapaxes(0, side))
        found.gains[side] *= gains
        found.delays[side] += delays


def plain_responses(profile: Profile, spectra: Array, path: DirectPath) -> Responses:
    """Return the responses as if the known path were alone.

    Where the arrays cannot separate a room's echoes, fitting them does more harm than they do.
    """
    found = _first_guess(profile, spectra, path)
    _match_elements(found, spectra, rebuild(profile, found.undo(spectra), list(found.paths))[0])
    found.centre()
    return found


def _steps_ahead(earlier: Array, step: Array) -> float:
    """Return how many times `step` the rounds to come add up to, if they form a geometric series.

    They do where an echo can stand in for much of an element's error, as with two elements: each
    round then moves the same way, by a little less than the one before.
    """
    along = float(np.vdot(earlier, step).real)
    # The steps must be parallel to 8°. The leap is at most 32 steps, and 0.1 in any value. All
    # empirical: test_two_elements_are_calibrated_under_a_wall_that_could_pass_for_their_errors.
    if along <= 0.99 * np.sqrt(energy(earlier) * energy(step)):
        return 0.0
    ratio = min(along / energy(earlier), 0.97)
    return min(ratio / (1 - ratio), 0.1 / float(np.abs(step).max()))


def fit_responses(
    profile: Profile, spectra: Array, noise: float, path: DirectPath, rounds: int | None = None
) -> Responses:
    """Return the responses under which the strongest path in [tx, rx, bin] is `path`."""
    known = wavefronts(profile, path.aoa_deg, path.range_m, path.aod_deg)
    found = _first_guess(profile, spectra, path)
    found.paths = ()
    estimators = {
        error: MaximumLikelihood(profile.frozen().changed(processing={"element_error_deg": error}))
        for error in set(ROUNDS_DEG)
    }
    earlier: Array | None = None
    for error in ROUNDS_DEG[:rounds]:
        before, corrected = deepcopy(found), found.undo(spectra)
        targets = estimators[error].survey(tensor_of(corrected, profile.waveform), MOST_PATHS)
        if not targets:
            break
        scene, energies = rebuild(profile, corrected, targets)
        first = targets[int(energies.argmax())]
        found.paths = (first, *(target for target in targets if target is not first))
        seen = wavefronts(profile, first.aoa_deg, first.range_m, first.aod_deg)
        _match_elements(found, spectra, scene)
        corrected_noise = noise * energy(found.undo(np.ones_like(spectra)))
        left = energy(found.undo(spectra) - scene) - corrected_noise
        found.residual_db = decibels(
            max(left, corrected_noise / np.sqrt(spectra.size)) / energies.max()
        )
        found.echo_db = (
            decibels(np.sort(energies)[-2] / energies.max()) if len(targets) > 1 else -np.inf
        )
        for side in (0, 1):  # a slope of phase fits as well as a rotation of the whole scene
            found.gains[side] *= seen[side] / known[side]
        found.centre()
        if error == ROUNDS_DEG[-1]:
            if found.echo_db > HOPELESS_DB or found.residual_db > HOPELESS_RESIDUAL_DB:
                break
            step = found.step_from(before)
            if np.abs(step).max() < SETTLED:
                break
            ahead = 0.0 if earlier is None else _steps_ahead(earlier, step)
            found.advance(ahead * step)
            earlier = None if ahead else step
    return found
