"""A calibration from several poses: coupling too, and its error on each pose that is left out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gr_afdm.calibration.coupling import Coupled, fit_coupling
from gr_afdm.calibration.elements import Responses
from gr_afdm.calibration.reference import Measurement, calibration_from
from gr_afdm.calibration.result import Calibration
from gr_afdm.calibration.snapshot import wavefronts
from gr_afdm.dsp.arrays import Array, cis, decibels, parabola_peak, power
from gr_afdm.errors import AfdmError, log
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import DirectPath

FEWEST_ANGLES, DISTINCT_SINE = 3, 0.1  # two would only trade coupling against the gains
ADVISED_ANGLES = 5  # from which four elements' matrix follows from the poses alone
LEAST_SPAN = 0.8  # of the sines, ±24°: a neighbour's phase then turns by 140°
LARGEST_MISFIT = 10 ** (-17 / 10)  # of one pose, as for one reference
POOR_DEG = 1.0  # left out, root mean square: about what -20 dB of coupling costs if it is ignored
MOST_ELEMENTS, MOST_LEFT_OUT = 512, 2000  # limits of cost; the second is poses times elements
ARRAYS = (("transmit", "aod"), ("receive", "aoa"))


class Side(NamedTuple):
    """One array in all poses."""

    name: str
    angle: str
    offsets: Array  # in wavelengths
    sines: Array
    waves: Array  # [pose, element]
    signatures: Array

    def error_deg(self, pose: int, undone: Array) -> float:
        """Return by how much the angle of a corrected signature is off."""
        offs = np.linspace(-0.5, 0.5, 201) / np.ptp(self.offsets)
        match = power(cis(-2 * np.pi * np.outer(offs, self.offsets)) @ (undone / self.waves[pose]))
        off = np.interp(parabola_peak(match, int(match.argmax())), range(len(offs)), offs)
        angles = np.degrees(np.arcsin(np.clip([self.sines[pose] + off, self.sines[pose]], -1, 1)))
        return round(float(angles[0] - angles[1]), 3)


def _distinct(sines: Array) -> int:
    count, last = 0, -np.inf
    for sine in np.sort(sines):
        if sine - last >= DISTINCT_SINE:
            count, last = count + 1, sine
    return count


def shortcoming(sines: Array) -> str:
    """Return why an array's angles cannot give its coupling, or nothing if they can."""
    if len(sines) < FEWEST_ANGLES:
        return f"too few: {len(sines)}"
    if _distinct(sines) < FEWEST_ANGLES or np.ptp(sines) < LEAST_SPAN:
        low, high = np.degrees(np.arcsin([sines.min(), sines.max()]))
        return f"too alike: {_distinct(sines)} distinct, from {low:.0f}° to {high:.0f}°"
    return ""


def review(profile: Profile, paths: Sequence[DirectPath]) -> None:
    """Say, before the work, what these poses will not give."""
    if (count := profile.at_one_stop().rx.elements) > MOST_ELEMENTS:
        raise AfdmError(f"coupling is fitted for up to {MOST_ELEMENTS} elements, not {count}.")
    for name, angle in ARRAYS[profile.tx.elements == 1 :]:
        sines = np.sin(np.radians([getattr(path, f"{angle}_deg") for path in paths]))
        advice = f"Give {ADVISED_ANGLES} or more {angle}_deg, spread over ±60°."
        if why := shortcoming(sines):
            log.warning(
                f"the poses are {why}, so the {name} array's coupling is not fitted. {advice}"
            )
        elif _distinct(sines) < ADVISED_ANGLES:
            log.warning(f"the poses are few, so the {name} array's coupling is rough. {advice}")


def _fitted(side: Side, kept: Array) -> Coupled:
    """Return the fit of some poses. If they cannot give the coupling, it has the gains alone."""
    if len(side.offsets) > 1 and not shortcoming(side.sines[kept]):
        return fit_coupling(side.signatures[kept], side.waves[kept])
    ratios = side.signatures[kept] / side.waves[kept]
    gains = np.linalg.svd(ratios, full_matrices=False)[2][0]
    misfits = np.maximum(1 - power(ratios @ gains.conj()) / power(ratios).sum(axis=1), 0)
    return Coupled(gains, np.eye(len(gains)), misfits / 10)  # unfitted coupling may add 10 dB


def _refuse_misfit(side: Side, fit: Coupled, names: Sequence[str]) -> None:
    if fit.misfits.max() < LARGEST_MISFIT:
        return
    mirrored = side._replace(waves=side.waves[:, ::-1])
    every = np.ones(len(names), bool)
    if _fitted(mirrored, every).misfits.max() < LARGEST_MISFIT:
        raise AfdmError(
            f"the poses fit only if the {side.name} array's cables are in the opposite order, or "
            f"every {side.angle}_deg has the opposite sign. An angle is positive toward the higher "
            "index."
        )
    others = [_fitted(side, np.arange(len(names)) != n).misfits.max() for n in range(len(names))]
    odd = names[int(np.argmin(others))] if min(others) < LARGEST_MISFIT else None
    raise AfdmError(
        f"{f'pose {odd} does not fit the others' if odd else 'the poses do not fit each other'}: "
        f"{min(fit.misfits.max(), 1):.0%} of the {side.name} array's signal is unexplained. Check "
        f"{side.angle}_deg and the cables' order, and keep the radios on from pose to pose."
    )


def _errors(side: Side, middle: int) -> tuple[list[float], list[float | None]]:
    """Return each pose's error with the middle pose's gains, and when it is left out of the fit."""
    poses = np.arange(len(side.sines))
    if len(side.offsets) == 1:
        return [0.0] * len(poses), [None] * len(poses)
    gains = side.signatures[middle] / side.waves[middle]
    before = [side.error_deg(pose, side.signatures[pose] / gains) for pose in poses]
    step = 1 if side.signatures.size <= MOST_LEFT_OUT else len(poses) // 2 + 1
    after = [
        side.error_deg(pose, _fitted(side, poses != pose).undo(side.signatures[pose]))
        if len(poses) > 1 and pose % step == 0
        else None
        for pose in poses
    ]
    return before, after


def fit_poses(
    profile: Profile, measured: Sequence[Measurement], names: Sequence[str]
) -> Calibration:
    """Return the calibration from what each pose showed. `names` are for messages."""
    part, paths = profile.at_one_stop(), [pose.path for pose in measured]
    waves = [wavefronts(part, path.aoa_deg, path.range_m, path.aod_deg) for path in paths]
    gains, more, misfit = [], {}, 0.0
    errors: dict[str, Sequence[float | None]] = {}
    for n, ((name, angle), site) in enumerate(zip(ARRAYS, (part.tx, part.rx), strict=True)):
        ideal = np.array([wave[n] for wave in waves])
        sines = np.sin(np.radians([getattr(path, f"{angle}_deg") for path in paths]))
        heard = ideal * [pose.responses.gains[n] for pose in measured]
        side = Side(name, angle, site.offsets_wavelengths, sines, ideal, heard)
        fit = _fitted(side, np.ones(len(paths), bool))
        _refuse_misfit(side, fit, names)
        gains.append(fit.gains.copy())
        misfit += float(fit.misfits.mean())
        if (fit.matrix != np.eye(len(fit.matrix))).any():
            parts = {
                "real": fit.matrix.real.round(6).tolist(),
                "imag": fit.matrix.imag.round(6).tolist(),
            }
            more["rx_coupling" if n else "tx_coupling"] = parts
        before, after = _errors(side, int(np.abs(sines).argmin()))
        errors[f"{angle}_error_before_deg"], errors[f"{angle}_error_deg"] = before, after
        left_out = [error for error in after if error is not None]
        if left_out and (rms := np.sqrt(np.mean(np.square(left_out)))) > POOR_DEG:
            log.warning(
                f"a pose that is left out has its {angle}_deg off by {rms:.1f}°, root mean square. "
                "Check the angles, move away from walls and metal, or add poses."
            )
    delays, ripple = (
        [np.mean(side, axis=0) for side in zip(*each, strict=True)]
        for each in (
            [pose.responses.delays for pose in measured],
            [pose.ripple for pose in measured],
        )
    )
    responses = Responses(gains, delays)
    responses.centre()
    noise_deg, echoes_deg = np.sqrt(
        np.mean([(p.noise_deg**2, p.echoes_deg**2) for p in measured], 0)
    )
    whole = Measurement(
        paths[int(np.argmin([abs(path.aoa_deg) for path in paths]))],
        responses,
        ripple,
        min(pose.snr_db for pose in measured),
        decibels(misfit + sum(10 ** (pose.residual_db / 10) for pose in measured) / len(paths)),
        float(np.hypot(noise_deg, np.degrees(np.sqrt(misfit / 2)))),
        float(echoes_deg),
    )
    checked = [
        path.model_dump() | {key: values[n] for key, values in errors.items()}
        for n, path in enumerate(paths)
    ]
    return calibration_from(profile, whole, poses=checked, **more)
