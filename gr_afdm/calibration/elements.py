"""Each element's gain, phase and delay, from one path whose geometry is known.

Weaker echoes would bias a plain comparison with that path, as most of them arrive within one
sample of it. So the two are fitted in turn: the scene through the responses so far, then the
responses against that whole scene.
"""

from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime, timezone

import numpy as np
from scipy import fft

from gr_afdm.calibration.result import Calibration, Element, Settings, radio_in_words
from gr_afdm.calibration.snapshot import Snapshot, rebuild, tensor_of, wavefronts
from gr_afdm.dsp.alignment import match
from gr_afdm.dsp.arrays import Array, cis, decibels, delay_ramp, energy, power
from gr_afdm.errors import AfdmError, named
from gr_afdm.estimation.ml.estimator import MaximumLikelihood
from gr_afdm.receiver.levels import weak
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import DirectPath
from gr_afdm.waveform.pilot import pilot_symbol

# The element error that each round allows for, so that it is not fitted as an echo. The schedule
# is empirical: benchmarks/rooms.py.
ROUNDS_DEG = (12.0, 12.0, 6.0, 6.0, 3.0, 3.0, *(1.0,) * 40)
SETTLED = 1e-4  # a round's largest step, in nepers, radians or samples: 0.006° of phase
LIVE_INTERVALS = 4  # heard when calibrating from a radio; wander needs at least two
LEAST_SNR_DB = 26.0  # per element; a phase is then good to 1 / √(2 SNR), or 2°
# Empirical: test_a_poor_reference_is_refused_with_the_reason refuses -2 dB, and benchmarks/rooms.py
# calibrates under -7 dB.
STRONGEST_ECHO_DB = -5.0
LARGEST_RESIDUAL_DB = -17.0  # empirical: benchmarks/rooms.py
LARGEST_WANDER_DEG = 6.0  # empirical: test_a_dead_channel_or_drifting_phases_are_refused
DEAD_DB = 20  # under the median element. Empirical: the same test


@dataclass
class Responses:
    """Complex gains, and delays in samples, for the transmit array and the receive array."""

    gains: list[Array]
    delays: list[Array]
    echo_db: float = -np.inf  # the strongest other path, against the known one
    residual_db: float = 0.0  # what is left beyond noise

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


def _first_guess(profile: Profile, spectra: Array, known: tuple[Array, Array]) -> Responses:
    """Return the responses as if the known path were alone."""
    wave = profile.waveform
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
    left, _, right = np.linalg.svd(profiles[..., power(profiles).sum(axis=(0, 1)).argmax()], False)
    guess.gains = [left[:, 0] / known[0] + 1e-12, right[0] / known[1] + 1e-12]
    guess.centre()
    return guess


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
    found = _first_guess(profile, spectra, known)
    estimators = {
        error: MaximumLikelihood(profile.frozen().changed(processing={"element_error_deg": error}))
        for error in set(ROUNDS_DEG)
    }
    earlier: Array | None = None
    for error in ROUNDS_DEG[:rounds]:
        before, corrected = deepcopy(found), found.undo(spectra)
        targets = estimators[error].survey(tensor_of(corrected, profile.waveform))
        if not targets:
            break
        scene, energies = rebuild(profile, corrected, targets)
        first = targets[int(energies.argmax())]
        seen = wavefronts(profile, first.aoa_deg, first.range_m, first.aod_deg)
        for side in (0, 1):
            gains, delays = match(found.undo(spectra).swapaxes(0, side), scene.swapaxes(0, side))
            found.gains[side] *= gains
            found.delays[side] += delays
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
            step = found.step_from(before)
            if np.abs(step).max() < SETTLED:
                break
            ahead = 0.0 if earlier is None else _steps_ahead(earlier, step)
            found.advance(ahead * step)
            earlier = None if ahead else step
    return found


def _refuse(reason: str, remedy: str) -> AfdmError:
    return AfdmError(f"this reference is too poor to calibrate from: {reason}. {remedy}.")


def calibrate_snapshot(profile: Profile, snapshot: Snapshot, path: DirectPath) -> Calibration:
    """Return the calibration that a still recording of `path` gives."""
    if snapshot.clipped:
        raise _refuse(f"{named('receive channel', snapshot.clipped)} clipping", "Lower the gain")
    if flags := sorted(set(snapshot.flags) - {"dead_channel"}):
        raise _refuse(f"it is flagged as {' and '.join(flags)}", "Mend that, and record again")
    part = profile.at_one_stop()
    spectra, wave = snapshot.spectra[:, : part.rx.elements], part.waveform
    signal = power(spectra).sum(axis=2) - snapshot.noise * wave.subcarriers
    sides = {"transmit antenna": signal.sum(axis=1), "receive channel": signal.sum(axis=0)}
    if np.median(signal) * min(signal.shape) > snapshot.noise * 10 ** (LEAST_SNR_DB / 10):
        for name, powers in sides.items():
            if dead := weak(powers, DEAD_DB):
                raise _refuse(f"{named(name, dead)} dead, counting from 0", "Check the cables")
    snr_db = decibels(min(powers.min() for powers in sides.values()) / snapshot.noise)
    # Five deviations of the noise energy that was taken off `signal`.
    doubt_db = decibels(5 * np.sqrt(wave.subcarriers * max(signal.shape)))
    if snr_db < max(LEAST_SNR_DB, doubt_db):
        raise _refuse("the path is too weak", "Raise the gains, or record longer")
    noise_deg = float(np.degrees(10 ** (-snr_db / 20) / np.sqrt(2)))

    found = fit_responses(part, spectra, snapshot.noise, path)
    # From 40 dB on, noise gives 0.4° of phase, and cannot pass for wander.
    if snapshot.wander_deg > LARGEST_WANDER_DEG and snr_db > 2 * LEAST_SNR_DB - 12:
        raise _refuse(
            f"the channels' phases move by {snapshot.wander_deg:.0f}° during the recording",
            "Keep the scene still, and check that the channels share their oscillator",
        )
    if found.echo_db > STRONGEST_ECHO_DB:
        raise _refuse(
            f"an echo is only {-found.echo_db:.1f} dB under the known path",
            "Move away from walls and metal, or use a cable",
        )
    if found.residual_db > LARGEST_RESIDUAL_DB:
        raise _refuse(
            f"one still path and its echoes leave {found.residual_db:.0f} dB unexplained",
            "Check for movement, interference and the profile",
        )
    # What the fit cannot explain may have been taken for an element's response, in part.
    left_deg = np.degrees(10 ** (found.residual_db / 20) / np.sqrt(2 * min(signal.shape)))
    tx, rx = (
        tuple(
            Element(
                gain_db=round(decibels(abs(gain) ** 2), 4),
                phase_deg=round(float(np.degrees(np.angle(gain))), 4),
                delay_s=round(float(delay / wave.bandwidth_hz), 14),
            )
            for gain, delay in zip(gains, delays, strict=True)
        )
        for gains, delays in zip(found.gains, found.delays, strict=True)
    )
    return Calibration(
        date=datetime.now(timezone.utc).isoformat(timespec="seconds"),
        settings=Settings.of(profile),
        radio=radio_in_words(profile),
        reference=path,
        snr_db=round(snr_db, 1),
        residual_db=round(found.residual_db, 1),
        phase_std_deg=round(float(np.hypot(noise_deg, left_deg)), 4),
        tx=tx,
        rx=rx,
    )
