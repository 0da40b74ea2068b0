"""From one interval to its report: clutter, the direct path, the estimator, positions."""

from dataclasses import replace

import numpy as np

from gr_afdm.calibration.elements import fit_responses
from gr_afdm.calibration.snapshot import noise_of, rebuild, spectra_of
from gr_afdm.dsp.arrays import Array, energy, power
from gr_afdm.errors import AfdmError, Once
from gr_afdm.estimation.direct_path import direct_path, relative_to
from gr_afdm.estimation.interface import Method, make_estimator, targets_in
from gr_afdm.estimation.ml.estimator import MaximumLikelihood
from gr_afdm.estimation.position import with_position
from gr_afdm.estimation.targets import ambiguities
from gr_afdm.receiver.loops import LEAD
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Report, Target
from gr_afdm.settings.profile import Profile

STALE_DEG = 8.0  # of phase error, beyond which a calibration is said to be stale
SAME_SCENE = 0.999  # static signals this alike need no second look
CHECK_EVERY_S = 1.0


class BackEnd:
    """Reports on intervals. With `correct`, element responses follow the profile's direct path."""

    def __init__(
        self,
        profile: Profile,
        method: Method = "ml",
        targets: int | None = None,
        correct: bool = False,
    ) -> None:
        if correct and not profile.direct_path:
            raise AfdmError(
                "correcting a calibration needs the direct path's angles. Give aoa_deg and aod_deg "
                "under [direct_path] in the profile."
            )
        self._profile, self._count, self._correct = profile, targets, correct
        self._once = Once()
        for message in ambiguities(profile):
            self._once.warn(message, message)
        self._splits = profile.frames > 1 and (profile.free_running or profile.removes_static)
        keeps_static = self._splits and not profile.removes_static
        self._estimator = make_estimator(profile, method, targets)
        self._static = make_estimator(profile.frozen(), method, targets) if keeps_static else None
        self._surveyor = MaximumLikelihood(profile.frozen()) if self._splits else None
        self._surveyed: tuple[Array, Target | None] | None = None
        self._checked_s = -np.inf
        self._error_deg: float | None = None
        self._correction: Array | None = None

    def report(self, header: Report, observed: Observation) -> Report:
        """Return `header` with the targets of its interval."""
        profile = self._profile
        if profile.direct_path and abs(header.time_s - self._checked_s) >= CHECK_EVERY_S:
            self._checked_s = header.time_s
            self._check_calibration(observed.mean().tensor())
        if self._correction is not None:
            observed = observed.times(self._correction)
        if self._splits:
            mean = observed.mean()
            targets, static = targets_in(self._estimator, observed, mean), mean.tensor()
            origin = self._survey(static) if profile.free_running else None
            if self._static:
                targets += [t for t in self._static.estimate(static) if not self._leak(t, targets)]
                targets = sorted(targets, key=lambda target: -(target.snr_db or 0))[: self._count]
        else:
            targets = targets_in(self._estimator, observed)
            origin = direct_path(targets) if profile.free_running else None
        if profile.free_running:
            lead_s = LEAD / profile.waveform.bandwidth_hz
            origin = origin or Target(
                aoa_deg=0, range_m=None, aod_deg=0, delay_s=lead_s, doppler_hz=0
            )
            targets = [relative_to(origin, target) for target in targets]
        placed = tuple(with_position(profile, target) for target in targets)
        return replace(header, targets=placed, calibration_error_deg=self._error_deg)

    def _survey(self, static: Array) -> Target | None:
        """Return the direct path. Echoes pull the synchroniser's peak off it, so it is fitted."""
        assert self._surveyor is not None
        unit = static.astype(complex) / (np.linalg.norm(static.astype(complex)) or 1)
        if self._surveyed is None or abs(np.vdot(self._surveyed[0], unit)) ** 2 < SAME_SCENE:
            targets = self._surveyor.survey(unit, most=6)
            origin = direct_path(targets)
            if origin and not self._profile.direct_path:
                spectra = spectra_of(unit, self._profile.waveform)
                alone = rebuild(self._profile, spectra, [origin])[0]
                shape = alone[0, 0] / np.linalg.norm(alone[0, 0])
                if energy(alone) < 0.6 * power(spectra @ shape.conj()).sum():
                    self._once.warn(
                        "uncalibrated",
                        "the direct path does not look like one wavefront, so angles will be "
                        "wrong. Calibrate the arrays and pass --calibration.",
                    )
            self._surveyed = unit, origin
        return self._surveyed[1]

    def _leak(self, static: Target, movers: list[Target]) -> bool:
        """Return whether a static target is only what a mover leaves in the mean over frames."""
        profile = self._profile
        beam = profile.waveform.wavelength_m / profile.aperture_m
        for mover in movers:
            sines = np.sin(np.radians([static.aoa_deg, mover.aoa_deg]))
            apart = abs(static.delay_s - mover.delay_s) * profile.waveform.bandwidth_hz
            turn = np.pi * mover.doppler_hz * profile.frame_s
            share = min(1 / (profile.frames * np.sin(turn) + 1e-12) ** 2, 0.99)
            allowed_db = (mover.snr_db or 0) + 10 * np.log10(share / (1 - share)) + 6
            if max(abs(np.ptp(sines)) / beam, apart) < 0.5 and (static.snr_db or 0) < allowed_db:
                return True
        return False

    def _check_calibration(self, static: Array) -> None:
        profile = self._profile
        assert profile.direct_path is not None
        spectra = spectra_of(static, profile.waveform)
        if not spectra.any():
            return
        noise = noise_of(spectra, profile.waveform)
        found = fit_responses(profile, spectra, noise, profile.direct_path)
        self._error_deg = round(found.phase_error_deg, 2)
        if self._correct:
            self._correction = (1 / np.outer(*found.gains)).astype(np.complex64)
        if found.phase_error_deg > STALE_DEG:
            outcome = (
                "and are corrected to it. Angles are only as right as the profile's [direct_path]."
                if self._correct
                else "so angles will be wrong. Calibrate again, or pass --correct to follow it."
            )
            off = f"element phases are {found.phase_error_deg:.0f}° off the direct path"
            self._once.warn("stale", f"{off}, {outcome}")
