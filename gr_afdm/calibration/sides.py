"""One array in several poses: a fit that weighs them, and whether they agree with their angles.

Multipath differs from pose to pose, and the array's errors do not. So each pose's signature is the
array's response plus an error of its own, whose size is not known beforehand.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gr_afdm.calibration.coupling import Coupled, fit_coupling
from gr_afdm.dsp.arrays import Array, cis, energy, parabola_peak, power
from gr_afdm.errors import AfdmError

FEWEST_ANGLES, DISTINCT_SINE = 3, 0.1  # two would only trade coupling against the gains
LEAST_SPAN = 0.8  # of the sines, ±24°: a neighbour's phase then turns by 140°
MOST_LEFT_OUT = 2000  # poses times elements: a limit of cost
REWEIGHTINGS = 3
SOUND_MISFIT = 10 ** (-17 / 10)  # what one reference may leave, and what coupling of -20 dB does
# An angle was typed wrongly if another explains this much more of the signal, which is 4° on four
# elements, and lies so many deviations off. Multipath has long tails.
OTHER_ANGLE, MISTYPED_SIGMAS = 0.05, 6


def distinct(sines: Array) -> int:
    count, last = 0, -np.inf
    for sine in np.sort(sines):
        if sine - last >= DISTINCT_SINE:
            count, last = count + 1, sine
    return count


def shortcoming(sines: Array) -> str:
    """Return why an array's angles cannot give its coupling, or nothing if they can."""
    if len(sines) < FEWEST_ANGLES:
        return f"too few: {len(sines)}"
    if distinct(sines) < FEWEST_ANGLES or np.ptp(sines) < LEAST_SPAN:
        low, high = np.degrees(np.arcsin([sines.min(), sines.max()]))
        return f"too alike: {distinct(sines)} distinct, from {low:.0f}° to {high:.0f}°"
    return ""


def weights_for(misfits: Array) -> Array:
    """Return each pose's weight, as under Student's t: a usual one's is 1."""
    usual = np.median(misfits) + 1e-6
    return np.asarray(2 * usual / (misfits + usual))


def _gains_alone(signatures: Array, waves: Array, weights: Array) -> Coupled:
    ratios = signatures / waves
    ratios /= np.linalg.norm(ratios, axis=1, keepdims=True)
    gains = np.linalg.svd(ratios * np.sqrt(weights)[:, None], full_matrices=False)[2][0]
    return Coupled(gains, np.eye(len(gains)), np.maximum(1 - power(ratios @ gains.conj()), 0))


class Side(NamedTuple):
    name: str
    angle: str
    offsets: Array  # in wavelengths
    sines: Array
    waves: Array  # [pose, element]
    signatures: Array

    def fitted(self, without: int | None = None) -> Coupled:
        """Return the fit of the poses. If they cannot give the coupling, it has the gains alone."""
        kept = np.arange(len(self.sines)) != without
        has_coupling = len(self.offsets) > 1 and not shortcoming(self.sines[kept])
        weights = np.ones(kept.sum())
        for _ in range(REWEIGHTINGS):
            parts = self.signatures[kept], self.waves[kept], weights
            fit = (fit_coupling if has_coupling else _gains_alone)(*parts)
            weights = weights_for(fit.misfits)
        return fit

    def left_out(self, whole: Coupled) -> dict[int, Coupled]:
        """Return the fits without each pose in turn. A large array has a few, and the worst's."""
        poses = list(range(len(self.sines))) if min(self.waves.shape) > 1 else []
        if poses and self.signatures.size > MOST_LEFT_OUT:
            poses = sorted({0, len(poses) // 2, int(whole.misfits.argmax())})
        return {pose: self.fitted(pose) for pose in poses}

    def _match(self, pose: int, undone: Array, offs: Array) -> Array:
        """Return the share of a corrected signature at sines that are `offs` from its pose's."""
        beams = cis(-2 * np.pi * np.outer(offs, self.offsets))
        return np.asarray(
            power(beams @ (undone / self.waves[pose])) / (len(undone) * energy(undone))
        )

    def error_deg(self, pose: int, undone: Array) -> float:
        """Return by how much the angle of a corrected signature is off."""
        offs = np.linspace(-0.5, 0.5, 201) / np.ptp(self.offsets)
        match = self._match(pose, undone, offs)
        off = np.interp(parabola_peak(match, int(match.argmax())), range(len(offs)), offs)
        angles = np.degrees(np.arcsin(np.clip([self.sines[pose] + off, self.sines[pose]], -1, 1)))
        return round(float(angles[0] - angles[1]), 3)

    def phase_std_deg(self, whole: Coupled, left_out: dict[int, Coupled]) -> float:
        """Return the jackknife's deviation of the fitted phases, at the poses' angles."""
        if not left_out:
            return 0.0
        own, *others = (
            fit.gains * (self.waves @ fit.matrix) for fit in (whole, *left_out.values())
        )
        turns = np.array(others) * own.conj()
        errors = np.angle(turns * turns.sum(axis=2, keepdims=True).conj(), deg=True)
        return float(np.sqrt((len(self.sines) - 1) * np.mean(errors**2)))

    def _mistyped(self, pose: int, others: Coupled) -> tuple[float, float]:
        """Return by how many deviations a pose's angle is off the best one, and that angle."""
        undone, count = others.undo(self.signatures[pose]), len(self.offsets)
        sines = np.linspace(-1, 1, int(64 * np.ptp(self.offsets)) + 181)
        match = self._match(pose, undone, np.append(sines - self.sines[pose], 0))
        gain = match[:-1].max() - match[-1]
        unfitted = SOUND_MISFIT * np.array_equal(others.matrix, np.eye(count))
        level = max(1 - match.max(), float(np.median(others.misfits)), unfitted, 1e-9) / (count - 1)
        best_deg = float(np.degrees(np.arcsin(sines[match[:-1].argmax()])))
        return float(np.sqrt(2 * gain / level)) if gain > OTHER_ANGLE else 0.0, best_deg

    def check(self, whole: Coupled, left_out: dict[int, Coupled], names: Sequence[str]) -> None:
        """Refuse poses that contradict their stated angles, or each other."""
        usual = float(np.median(whole.misfits))
        mirrored = self._replace(waves=self.waves[:, ::-1])
        if whole.misfits.mean() > max(SOUND_MISFIT, 4 * mirrored.fitted().misfits.mean()):
            raise AfdmError(
                f"the poses fit only if the {self.name} array's cables are in the opposite order, "
                f"or every {self.angle}_deg has the opposite sign. An angle is positive toward the "
                "higher index."
            )
        verdicts = [(*self._mistyped(pose, fit), pose) for pose, fit in left_out.items()]
        sigmas, best_deg, pose = max(verdicts, default=(0, 0, 0))
        if sigmas > MISTYPED_SIGMAS:
            which = f"pose {names[pose]} does not fit the others"
            raise AfdmError(
                f"{which if len(names) > 2 else 'the poses do not fit each other'}: its signal has "
                f"an {self.angle}_deg near {best_deg:.0f}. Check that angle, or leave the pose out."
            )
        if usual > (1 - 1 / len(self.offsets)) / 2:  # half of what random phases leave
            raise AfdmError(
                f"the poses do not fit each other: {min(usual, 1):.0%} of the {self.name} array's "
                f"signal is unexplained. Check {self.angle}_deg and the cables' order, keep the "
                "radios on from pose to pose, and keep the arrays in sight of each other."
            )
