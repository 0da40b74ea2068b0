"""One large array from a subarray's stops: join them, and add the joints' own error."""

from dataclasses import replace

import numpy as np

from gr_afdm.calibration.result import Calibration
from gr_afdm.calibration.snapshot import Snapshot, delay_basis, rebuild, tensor_of
from gr_afdm.dsp.arrays import Array, decibels, energy, power, turned_to
from gr_afdm.errors import AfdmError, log
from gr_afdm.estimation.interface import found_by, make_estimator
from gr_afdm.estimation.targets import RANGE_SIGMAS
from gr_afdm.rail.ghosts import without_ghosts
from gr_afdm.rail.joints import Rail, outlier_ratio
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.tensor import as_symbols
from gr_afdm.report import Report, Target
from gr_afdm.settings.profile import Profile

# Of a stop's signal: what a phase error of 4.5° leaves, or a λ/80 off the rail.
DISTURBED = 10 ** (-22 / 10)
# Over the median stop, phases aside: a margin that the benchmark of rails holds to 1 mm of play.
CHANGED_RATIO = 10


def _phase_covariance(profile: Profile, variances: Array, channel_std_deg: float) -> Array:
    """Return the covariance of the slope and the bend of phase that stitching puts on the array.

    A joint's error shifts every later stop, so the errors add up as a random walk. A calibration's
    error in the shared channels repeats at every joint, so it is a steady slope.
    """
    part, positions = profile.rx.subarray, profile.rx_positions_m
    assert part is not None
    solver = np.linalg.pinv(np.vander(positions, 3, increasing=True))[1:]
    middles = np.arange(len(variances)) * part.step + (part.step + part.channels - 1) / 2
    steps = solver @ (np.sign(np.arange(len(positions))[:, None] - middles) / 2)
    covariance = (steps * variances) @ steps.T
    if shared := part.channels - part.step:
        steady = steps.sum(axis=1)
        covariance += np.outer(steady, steady) * 2 * np.radians(channel_std_deg) ** 2 / shared
    return covariance


def _walk_variance(profile: Profile, spectra: Array, scene: Array) -> float:
    """Return the variance, per joint, of the phase that the fitted scene leaves along the array.

    A stop that is slightly turned fits both its joints, yet shifts every later stop.
    """
    part = profile.rx.subarray
    assert part is not None
    phases = np.angle((spectra * scene.conj()).sum(axis=(0, 2)))[:: part.step]
    return float(np.sum(np.diff(phases) ** 2) / max(len(phases) - 3, 1))


def _widened(profile: Profile, target: Target, covariance: Array) -> Target:
    wavenumber = 2 * np.pi / profile.waveform.wavelength_m
    slope_std, bend_std = np.sqrt(np.diag(covariance)) / wavenumber
    cosine = max(np.cos(np.radians(target.angles_deg[0])), 0.02)
    aoa_std = float(np.hypot(target.aoa_std_deg or 0, np.degrees(slope_std / cosine)))
    target = replace(target, aoa_std_deg=aoa_std)
    if target.range_m is None:
        return target
    range_std = float(
        np.hypot(target.range_std_m or 0, 2 * bend_std / cosine**2 * target.range_m**2)
    )
    if target.range_m < RANGE_SIGMAS * range_std:
        return replace(target, range_m=None, range_std_m=None, near_field=False)
    return replace(target, range_std_m=range_std)


def _refuse_disturbed(profile: Profile, rail: Rail, spectra: Array, scene: Array) -> None:
    """Name a stop that the scene's echoes do not explain, though its joints happened to fit.

    Play turns each element's phase, now and then by much. Only a changed scene does more than that.
    """
    part, count = profile.rx.subarray, len(rail.stops)
    assert part is not None
    basis = delay_basis(profile.waveform)
    heard, fitted = spectra @ basis, scene @ basis
    turned = turned_to(fitted, heard, (0, 2))
    for model, ratio in ((turned, CHANGED_RATIO), (fitted, outlier_ratio(count))):
        shares = power(heard - model).sum(axis=(0, 2)) / (energy(spectra) / profile.rx.elements)
        by_stop = np.array([shares[k * part.step :][: part.channels].mean() for k in range(count)])
        worst = int(by_stop.argmax())
        if by_stop[worst] > DISTURBED and by_stop[worst] / ratio > np.median(by_stop):
            raise AfdmError(
                f"{rail.name(worst)} is disturbed: it differs from the scene of the other stops "
                f"by {decibels(by_stop[worst]):.0f} dB. Record it again."
            )


def _is_complete(profile: Profile, target: Target) -> bool:
    values = [target.angles_deg[0], target.range_m or 0, target.aod_deg or 0, target.delay_s]
    has_aod = target.aod_deg is not None or profile.tx.elements == 1
    return has_aod and bool(np.isfinite(values).all())


class StitchedArray:
    """The stops joined. `calibration` is the one that was applied to them."""

    def __init__(
        self,
        profile: Profile,
        stops: list[Snapshot],
        names: list[str],
        calibration: Calibration | None = None,
    ) -> None:
        self._profile, self._rail = profile, Rail(profile, stops, names)
        self._channel_std_deg = calibration.phase_std_deg if calibration else 0.0
        self._joints = self._rail.checked_joints()
        self._spectra = self._rail.joined(self._joints)
        tensor = tensor_of(self._spectra, profile.waveform)
        self.observed = Observation(profile.waveform, as_symbols(tensor))
        misfits = tuple(round(decibels(joint.misfit), 1) for joint in self._joints)
        self.header = Report(time_s=0.0, targets=(), joint_misfit_db=misfits)

    def vetted(self, found: list[Target], keep_all: bool) -> list[Target]:
        """Return an estimator's targets less the rail's ghosts, with the error of stitching."""
        profile, spectra = self._profile, self._spectra
        variances = np.array([joint.phase_variance for joint in self._joints])
        # An estimator that leaves a parameter out cannot rebuild the scene that checks the stops.
        complete = all(_is_complete(profile, target) for target in found)
        paths = (
            found if complete else found_by(make_estimator(profile.frozen()), self.observed).targets
        )
        if paths:
            scene = rebuild(profile, spectra, paths)[0]
            _refuse_disturbed(profile, self._rail, spectra, scene)
            real = without_ghosts(profile, spectra, found) if complete and not keep_all else found
            if len(real) < len(found):
                log.warning(
                    f"leaving out {len(found) - len(real)} of {len(found)} paths as ghosts of "
                    "stronger ones. The stops are off their marks, or the calibration is stale."
                )
                found, scene = real, rebuild(profile, spectra, real)[0]
            variances = np.maximum(variances, _walk_variance(profile, spectra, scene))
        covariance = _phase_covariance(profile, variances, self._channel_std_deg)
        return [_widened(profile, target, covariance) for target in found]
