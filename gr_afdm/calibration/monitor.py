"""Watching a calibration while sensing, by what the arrays make of the direct path."""

from dataclasses import replace

import numpy as np

from gr_afdm.calibration.elements import fit_responses
from gr_afdm.calibration.snapshot import noise_of, rebuild, spectra_of
from gr_afdm.dsp.arrays import Array, cis, energy, power
from gr_afdm.errors import AfdmError, Once
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Correction, Report, Target
from gr_afdm.settings.profile import Profile

# Root mean square. In the benchmark of faults, errors within ±10° (5.8°) do no harm, and those
# within ±20° (11.5°) lose the walker.
STALE_DEG = 8.0
# Of the energy at its delay. A path 6 dB over one echo keeps 0.8; random phases keep far less.
ONE_WAVEFRONT = 0.6
CHECK_EVERY_S = 1.0


class CalibrationMonitor:
    """Warns of a stale or missing calibration. With `correct`, it also says what to take out."""

    def __init__(self, profile: Profile, correct: bool = False) -> None:
        if correct and not profile.direct_path:
            raise AfdmError(
                "correcting a calibration needs the direct path's angles. Give aoa_deg and aod_deg "
                "under [direct_path] in the profile."
            )
        self._profile, self._correct, self._once = profile, correct, Once()
        self._checked_s = -np.inf
        self._error_deg: float | None = None
        self._correction: Correction | None = None

    def check(self, header: Report, observed: Observation) -> Report:
        """Return the header with the error against the profile's direct path, if it has one."""
        if self._profile.direct_path and abs(header.time_s - self._checked_s) >= CHECK_EVERY_S:
            self._checked_s = header.time_s
            self._measure(observed.mean().tensor())
        return replace(header, calibration_error_deg=self._error_deg, correction=self._correction)

    def _measure(self, static: Array) -> None:
        profile = self._profile
        assert profile.direct_path is not None
        spectra = spectra_of(static, profile.waveform)
        if not spectra.any():
            return
        noise = noise_of(spectra, profile.waveform)
        found = fit_responses(profile, spectra, noise, profile.direct_path)
        self._error_deg = round(found.phase_error_deg, 2)
        if self._correct:
            keys = {}
            for side, gains in zip(("tx", "rx"), found.gains, strict=True):
                keys[f"{side}_gain_db"] = tuple((10 * np.log10(power(gains))).round(4).tolist())
                keys[f"{side}_phase_deg"] = tuple(np.angle(gains, deg=True).round(4).tolist())
            self._correction = Correction(**keys)
        if found.phase_error_deg > STALE_DEG:
            outcome = (
                "and are corrected to it. Angles are only as right as the profile's [direct_path]."
                if self._correct
                else "so angles will be wrong. Calibrate again, or pass --correct to follow it."
            )
            off = f"element phases are {found.phase_error_deg:.0f}° off the direct path"
            self._once.warn("stale", f"{off}, {outcome}")

    def check_wavefront(self, static: Array, direct: Target | None) -> None:
        """Where the profile does not say where the direct path is, see that it is one wave."""
        if direct is None or self._profile.direct_path:
            return
        spectra = spectra_of(static, self._profile.waveform)
        alone = rebuild(self._profile, spectra, [direct])[0]
        shape = alone[0, 0] / np.linalg.norm(alone[0, 0])
        if energy(alone) < ONE_WAVEFRONT * power(spectra @ shape.conj()).sum():
            self._once.warn(
                "uncalibrated",
                "the direct path does not look like one wavefront, so angles will be wrong. "
                "Calibrate the arrays and pass --calibration.",
            )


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
