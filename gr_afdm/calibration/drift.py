"""Following the element responses while sensing, by the direct path that the profile states.

A whole fit, with the echoes, is slow. It is made once. After that the static channel is only
compared with the one that was fitted.
"""

from dataclasses import replace

import numpy as np

from gr_afdm.calibration.elements import Responses, fit_responses
from gr_afdm.calibration.reference import HIDDEN
from gr_afdm.calibration.snapshot import noise_of
from gr_afdm.dsp.alignment import match
from gr_afdm.dsp.arrays import Array, cis, delay_ramp, energy, power
from gr_afdm.errors import AfdmError, Once
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Correction, Report
from gr_afdm.settings.profile import Profile

NOTABLE_DEG = 8.0  # root mean square; less does no harm in the benchmark of faults
ROUNDS = 10  # of the fit: a limit of cost. A calibration's later rounds move it by under 1°
# The share of the static channel that gains on the elements leave unexplained, from which the scene
# itself has changed, as when someone stands in the direct path. Slow walkers leave under 0.05.
OTHER_SCENE = 0.1
REFIT_S = 5.0  # after so long in another scene
# Unless it is to be corrected: a limit of cost. Between two looks, the monitor of steps watches.
LOOK_EVERY_S = 0.15
SMOOTHING_S = 1.0  # of small changes, which may be walkers'
SUDDEN, SIGMAS = 0.08, 4  # a change over 0.7 dB or 4.6°, and so many deviations, is taken at once


def _change(now: Array, before: Array) -> tuple[list[Array], float]:
    """Return the gains on both arrays that turn [tx, rx, bin] `before` into `now`, and the rest."""
    size = now.shape[2]
    delay = match(now.reshape(-1, 1, size), before.reshape(-1, 1, size), 1)[1]
    cross = ((now * before.conj()) @ delay_ramp(-float(np.median(delay)), size)).astype(complex)
    weights, tx = power(before).sum(axis=2), np.ones(len(now), complex)
    for _ in range(4):
        rx = tx.conj() @ cross / (power(tx) @ weights + 1e-300)
        tx = cross @ rx.conj() / (weights @ power(rx) + 1e-300)
    return [tx, rx], 1 - float(power(tx) @ weights @ power(rx)) / energy(now)


class Drift:
    """Measures the elements' phase error. With `correct`, it also says what to take out."""

    def __init__(self, profile: Profile, correct: bool = False) -> None:
        if correct and not profile.direct_path:
            raise AfdmError(
                "correcting a calibration needs the direct path's angles. Give aoa_deg and aod_deg "
                "under [direct_path] in the profile."
            )
        self._profile, self._correct, self._once = profile, correct, Once()
        self._fitted: tuple[Array, list[Array]] | None = None  # a static channel, and its gains
        self._now: Responses | None = None
        self._followed_s, self._looked_s = 0.0, -np.inf
        self.doubt_deg = 0.0  # what echoes that the fit did not separate may add to the error

    def check(self, header: Report, mean: Observation) -> Report:
        """Return the header with the error against the profile's direct path."""
        is_due = self._correct or abs(header.time_s - self._looked_s) >= LOOK_EVERY_S
        if is_due and (spectra := mean.spectra()[0].astype(complex)).any():
            self._looked_s = header.time_s
            self._follow(header.time_s, spectra / np.abs(spectra).max())
        if self._now is None:
            return header
        header = replace(header, calibration_error_deg=round(self._now.phase_error_deg, 2))
        if not self._correct:
            return header
        keys = {}
        for side, gains in zip(("tx", "rx"), self._now.gains, strict=True):
            keys[f"{side}_gain_db"] = tuple((10 * np.log10(power(gains))).round(4).tolist())
            keys[f"{side}_phase_deg"] = tuple(np.angle(gains, deg=True).round(4).tolist())
        if self._now.phase_error_deg > NOTABLE_DEG:
            self._once.warn(
                "corrected",
                f"element phases are {self._now.phase_error_deg:.0f}° off the direct path, and are "
                "corrected to it. Angles are only as right as the profile's [direct_path].",
            )
        return replace(header, correction=Correction(**keys))

    def _follow(self, time_s: float, spectra: Array) -> None:
        profile, seconds = self._profile, abs(time_s - self._followed_s)
        if self._fitted and self._now:
            changes, left = _change(spectra, self._fitted[0])
            if left < OTHER_SCENE:
                gains = [
                    own * (change + 1e-6)
                    for own, change in zip(self._fitted[1], changes, strict=True)
                ]
                latest = Responses(gains, self._now.delays)
                latest.centre()
                self._approach(self._now, latest, min(seconds / SMOOTHING_S, 1), left)
                self._followed_s = time_s
            if left < OTHER_SCENE or seconds < REFIT_S:
                return
        assert profile.direct_path is not None
        noise = noise_of(spectra, profile.waveform)
        self._now = fit_responses(profile, spectra, noise, profile.direct_path, ROUNDS)
        self.doubt_deg = HIDDEN * float(np.degrees(10 ** (self._now.residual_db / 20)))
        self._fitted, self._followed_s = (spectra, [g.copy() for g in self._now.gains]), time_s

    @staticmethod
    def _approach(now: Responses, latest: Responses, share: float, left: float) -> None:
        step = latest.step_from(now)
        sudden = np.abs(step[0]).max() > max(SUDDEN, SIGMAS * np.sqrt(max(left, 0)))
        now.advance(step * (1 if sudden else share))
        now.centre()


def corrected(observed: Observation, report: Report) -> Observation:
    """Return an interval as its report's targets were found in it."""
    found = report.correction
    if found is None:
        return observed
    tx, rx = (
        10 ** (np.array(gain_db) / 20) * cis(np.radians(phase_deg))
        for gain_db, phase_deg in (
            (found.tx_gain_db, found.tx_phase_deg),
            (found.rx_gain_db, found.rx_phase_deg),
        )
    )
    return observed.times((1 / np.outer(tx, rx)).astype(np.complex64))
