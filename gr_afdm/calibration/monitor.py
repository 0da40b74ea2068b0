"""Watching a calibration while sensing, by what the arrays make of the direct path."""

from dataclasses import replace

import numpy as np

from gr_afdm.calibration.elements import fit_responses
from gr_afdm.calibration.snapshot import noise_of, spectra_of
from gr_afdm.dsp.arrays import Array, cis, energy, power
from gr_afdm.dsp.geometry import steering
from gr_afdm.errors import AfdmError, Once
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Correction, Report
from gr_afdm.settings.profile import Profile

# Root mean square. In the benchmark of faults, errors within ±10° (5.8°) do no harm, and those
# within ±20° (11.5°) lose the walker.
STALE_DEG = 8.0
DOMINANT = 0.9  # of the energy at its delay: the other paths together are 10 dB down
FLAT_WAVELENGTHS = 2  # from the centre; so far, a wave from 10 λ bends by under 1.3 rad
# Of its signatures. An echo 10 dB down leaves 0.9, and random phases on 4×4 elements about 0.4.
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

    def check_wavefront(self, static: Array) -> None:
        """Where the profile does not say where the direct path is, see that it is one wave.

        One dominant path is a product of a transmit and a receive signature, whatever the elements
        do to it. Only calibrated ones make those wavefronts. Among many paths nothing can be said.
        """
        profile = self._profile
        spectra = spectra_of(static, profile.waveform)
        if profile.direct_path or not spectra.any():
            return
        rows = spectra.reshape(-1, spectra.shape[2])
        shape = rows[power(rows).sum(axis=1).argmax()]
        tx, values, rx = np.linalg.svd(spectra @ shape.conj(), full_matrices=False)
        if values[0] ** 2 < DOMINANT * energy(values):
            return
        wavelength_m, shares = profile.waveform.wavelength_m, []
        for signature, positions in (
            (tx[:, 0], profile.tx_positions_m),
            (rx[0], profile.rx_positions_m),
        ):
            near = np.abs(positions) <= max(
                FLAT_WAVELENGTHS * wavelength_m, np.abs(positions).min()
            )
            beams = steering(positions[near], wavelength_m, np.linspace(-1, 1, 129))
            shares.append(
                power(beams.conj() @ signature[near]).max()
                / (near.sum() * energy(signature[near]) + 1e-30)
            )
        if np.prod(shares) < ONE_WAVEFRONT:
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
