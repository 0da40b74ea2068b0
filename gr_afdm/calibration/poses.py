"""A calibration from several poses: coupling too, and its error on each pose that is left out."""

from collections.abc import Sequence

import numpy as np

from gr_afdm.calibration.coupling import Coupled
from gr_afdm.calibration.elements import Responses
from gr_afdm.calibration.reference import Measurement, calibration_from
from gr_afdm.calibration.result import Calibration
from gr_afdm.calibration.sides import SOUND_MISFIT, Side, distinct, shortcoming, weights_for
from gr_afdm.calibration.snapshot import wavefronts
from gr_afdm.dsp.arrays import Array, decibels, energy, power
from gr_afdm.errors import AfdmError, log
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import DirectPath

ADVISED_ANGLES = 5  # from which four elements' matrix follows from the poses alone
AVERAGING_POSES = 3  # the fewest whose scatter tells what a room has done to them
POOR_DEG = 1.0  # left out, root mean square: about what -20 dB of coupling costs if it is ignored
LITTLE_WEIGHT = 0.4  # that of a pose which leaves four times as much as is usual
MOST_ELEMENTS = 512  # a limit of cost
ARRAYS = (("transmit", "aod"), ("receive", "aoa"))


def review(profile: Profile, paths: Sequence[DirectPath]) -> None:
    """Say, before the work, what these poses will not give."""
    if (count := profile.at_one_stop().rx.elements) > MOST_ELEMENTS:
        raise AfdmError(f"coupling is fitted for up to {MOST_ELEMENTS} elements, not {count}.")
    for (name, angle), site in zip(ARRAYS, (profile.tx, profile.rx), strict=True):
        sines = np.sin(np.radians([getattr(path, f"{angle}_deg") for path in paths]))
        advice = f"Give {ADVISED_ANGLES} or more {angle}_deg, spread over ±60°."
        if site.elements > 1 and (why := shortcoming(sines)):
            log.warning(
                f"the poses are {why}, so the {name} array's coupling is not fitted. {advice}"
            )
        elif site.elements > 1 and distinct(sines) < ADVISED_ANGLES:
            log.warning(f"the poses are few, so the {name} array's coupling is rough. {advice}")


def _errors(side: Side, left_out: dict[int, Coupled]) -> dict[str, list[float | None]]:
    """Return each pose's error with the middle pose's gains, and when it is left out of the fit."""
    middle, poses = np.abs(side.sines).argmin(), list(enumerate(side.signatures))
    gains, has_angle = side.signatures[middle] / side.waves[middle], len(side.offsets) > 1
    after = {n: side.error_deg(n, fit.undo(side.signatures[n])) for n, fit in left_out.items()}
    if after and (rms := np.sqrt(np.mean(np.square([*after.values()])))) > POOR_DEG:
        log.warning(
            f"a pose that is left out has its {side.angle}_deg off by {rms:.1f}°, root mean "
            "square. Check the angles, move away from walls and metal, or add poses."
        )
    return {
        f"{side.angle}_error_before_deg": [
            side.error_deg(n, heard / gains) if has_angle else 0.0 for n, heard in poses
        ],
        f"{side.angle}_error_deg": [after.get(n) for n, _ in poses],
    }


def _shrunk_mean(values: Array, weights: Array) -> Array:
    """Return the mean over the poses, less what their scatter could give: James and Stein's."""
    shares = weights / weights.sum()
    mean, poses = np.tensordot(shares, values, 1), 1 / energy(shares)
    scatter = shares @ power(values - mean).reshape(len(shares), -1).sum(axis=1)
    doubt = scatter / max(poses - 1, 1)
    return np.asarray(mean * max(1 - doubt / (power(mean).sum() + 1e-300), 0))


def _name_the_weak(misfits: Array, names: Sequence[str]) -> None:
    is_weak = (weights_for(misfits) < LITTLE_WEIGHT) & (misfits > SOUND_MISFIT)
    for pose in np.flatnonzero(is_weak):
        log.warning(
            f"pose {names[pose]} counts for little: {min(misfits[pose], 1):.0%} of its signal is "
            "unexplained. Check its angles, and that nothing stood in the way."
        )


def fit_poses(
    profile: Profile, measured: Sequence[Measurement], names: Sequence[str]
) -> Calibration:
    """Return the calibration from what each pose showed. `names` are for messages."""
    part, paths = profile.at_one_stop(), [pose.path for pose in measured]
    waves = [wavefronts(part, path.aoa_deg, path.range_m, path.aod_deg) for path in paths]
    gains, more, misfits, scatters_deg = [], {}, np.zeros(len(paths)), []
    errors: dict[str, list[float | None]] = {}
    for n, ((name, angle), site) in enumerate(zip(ARRAYS, (part.tx, part.rx), strict=True)):
        ideal = np.array([wave[n] for wave in waves])
        sines = np.sin(np.radians([getattr(path, f"{angle}_deg") for path in paths]))
        heard = ideal * [pose.responses.gains[n] for pose in measured]
        side = Side(name, angle, site.offsets_wavelengths, sines, ideal, heard)
        left_out = side.left_out(fit := side.fitted())
        if left_out:
            side.check(fit, left_out, names)
        gains.append(fit.gains.copy())
        misfits += fit.misfits
        scatters_deg.append(side.phase_std_deg(fit, left_out))
        errors |= _errors(side, left_out)
        if (fit.matrix != np.eye(len(fit.matrix))).any():
            more["rx_coupling" if n else "tx_coupling"] = {
                "real": fit.matrix.real.round(6).tolist(),
                "imag": fit.matrix.imag.round(6).tolist(),
            }
    _name_the_weak(misfits, names)
    misfits += [10 ** (pose.residual_db / 10) for pose in measured]
    weights = weights_for(misfits)
    delays, ripple = (
        [_shrunk_mean(np.array(side), weights) for side in zip(*each, strict=True)]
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
    latencies_s = [pose.latency_s for pose in measured if pose.latency_s is not None]
    whole = Measurement(
        paths[int(np.argmin([abs(path.aoa_deg) for path in paths]))],
        responses,
        ripple,
        min(pose.snr_db for pose in measured),
        decibels(float(np.average(misfits, weights=weights))),
        float(noise_deg),
        max(*scatters_deg, echoes_deg * (len(paths) < AVERAGING_POSES)),
        float(np.median(latencies_s)) if latencies_s else None,
    )
    checked = [
        path.model_dump() | {key: values[n] for key, values in errors.items()}
        for n, path in enumerate(paths)
    ]
    return calibration_from(profile, whole, poses=checked, **more)
