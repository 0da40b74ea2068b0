"""The direct path: which echo it is, and counting the others from it.

Free-running radios share no time or frequency, so their delays and Dopplers count from this path.
The receiver, the rail and the emulator's truth all take its definition from here.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from gr_afdm.dsp.alignment import match
from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.ml.estimator import MaximumLikelihood
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.replicas import LEAD
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

# Two in-phase rays of the direct path's own strength, as from a floor and a wall, are 6 dB over it.
STRONG_DB = 6.0
SAME_SCENE = 0.999  # squared correlation: what is new in the static channel is then 30 dB down
SIMILAR_SCENE = 0.5  # under this it is another room, or another lock
SURVEY_EVERY_S = 1.0  # a limit of cost, while slow movers keep changing the mean
BLOCKED_DB = 25.0  # under the strongest path: two brick walls. Weaker ones are the fit's own error
LEAKAGE_DB = 15.0  # the same for leakage, over the echoes of 25 dB that a filter's ripple makes
# A path's two angles off the baseline, together. With one bounce it is then under 16% longer.
GRAZING_RAD = np.radians(60)
ON_BASELINE_RAD = np.radians(2)  # what surveying the sites and a calibration leave
BLEND_SAMPLES = 0.04  # the error of a blend's delay, in twelve emulated rooms with a partition
SURVEYED_PATHS = 6  # the direct path, and as many echoes as a 4×4 array separates from it


def which_is_direct(levels_db: Sequence[float], delays_s: Sequence[float]) -> int:
    """Return the index of the direct path among some paths: the earliest of the strong ones."""
    strong = [n for n, level in enumerate(levels_db) if level > max(levels_db) - STRONG_DB]
    return min(strong, key=delays_s.__getitem__)


def from_direct_path(
    profile: Profile, origin: Target | None, targets: list[Target]
) -> list[Target]:
    """Return targets with delay and Doppler counted from `origin`, if the radios run free.

    Without an `origin` they count from where the timing loop holds the static channel's peak.
    """
    if not profile.free_running:
        return targets
    lead_s = LEAD / profile.waveform.bandwidth_hz
    zero = origin or Target(aoa_deg=0, range_m=None, aod_deg=0, delay_s=lead_s, doppler_hz=0)

    def counted(target: Target) -> Target:
        def both(own: float | None, other: float | None) -> float | None:
            return own and float(np.hypot(own, 0 if target is zero else other or 0))

        return target.changed(
            delay_s=target.delay_s - zero.delay_s,
            doppler_hz=target.doppler_hz - zero.doppler_hz,
            delay_std_s=both(target.delay_std_s, zero.delay_std_s),
            doppler_std_hz=both(target.doppler_std_hz, zero.doppler_std_hz),
        )

    return [counted(target) for target in targets]


def surveyed_angles(profile: Profile) -> Array | None:
    """Return the direct path's AoA and AoD in degrees, if the profile states them or the sites."""
    if profile.direct_path:
        return np.array([profile.direct_path.aoa_deg, profile.direct_path.aod_deg])
    if profile.rx.position_m is None or profile.is_monostatic:  # leakage comes from anywhere
        return None
    tx, rx = profile.poses()
    return np.array([rx.angle_deg(tx.centre_m), tx.angle_deg(rx.centre_m)])


def _off_baseline(target: Target, surveyed: Array) -> Array:
    """Return the angles, in radians, between a path's two ends and the line through the sites."""
    return np.radians(np.nan_to_num(np.abs(surveyed - target.angles_deg)))


def direct_path(profile: Profile, targets: list[Target]) -> Target | None:
    """Return the direct path among static targets.

    Behind a partition it is not strong. An earlier path along the baseline then stands for it. So
    does any earlier one between antennas that stand side by side.
    """
    if not targets:
        return None
    levels_db, delays_s = [t.snr_db or 0 for t in targets], [t.delay_s for t in targets]
    candidates = [targets[which_is_direct(levels_db, delays_s)]]
    if (surveyed := surveyed_angles(profile)) is not None:
        candidates += [
            target
            for target, level_db in zip(targets, levels_db, strict=True)
            if level_db > max(levels_db) - BLOCKED_DB
            and _off_baseline(target, surveyed).sum() < GRAZING_RAD
        ]
    elif profile.is_monostatic:
        candidates += compress(targets, (db > max(levels_db) - LEAKAGE_DB for db in levels_db))
    return min(candidates, key=lambda target: target.delay_s)


def stands_out(found: Target, targets: list[Target]) -> bool:
    """Return whether a path has most of the static power, as a leakage that gives the time must."""
    powers = {target: 10 ** ((target.snr_db or 0) / 10) for target in targets}
    return powers[found] > sum(powers.values()) / 2


def _with_doubt(profile: Profile, found: Target, targets: list[Target]) -> Target:
    """Return the direct path with a wider deviation if it blends with a room's, as leakage does."""
    surveyed = surveyed_angles(profile)
    is_blend = profile.is_monostatic
    if surveyed is not None and not stands_out(found, targets):
        is_blend |= bool(_off_baseline(found, surveyed).max() >= ON_BASELINE_RAD)
    if not is_blend:
        return found
    doubt_s = BLEND_SAMPLES / profile.waveform.bandwidth_hz
    return found.changed(delay_std_s=float(np.hypot(found.delay_std_s or 0, doubt_s)))


class DirectPathFinder:
    """Fits the direct path in the static channel, since echoes pull the timing loop off it."""

    def __init__(self, profile: Profile) -> None:
        self._profile, self._estimator = profile, MaximumLikelihood(profile.frozen())
        self._surveyed: tuple[float, Array, Target | None] | None = None
        self.found: Target | None = None
        self.stands_out = True

    def update(self, time_s: float, mean: Observation) -> None:
        """Take an interval's mean. It is fitted anew only if aligning it will not do."""
        wave, spectra = self._profile.waveform, mean.spectra().astype(complex)
        spectra = spectra.reshape(1, -1, wave.subcarriers) / (np.linalg.norm(spectra) or 1)
        if self._surveyed:
            surveyed_s, before, found = self._surveyed
            (gain,), (delay,) = match(spectra, before)
            recent = 0 <= time_s - surveyed_s < SURVEY_EVERY_S
            if abs(gain) ** 2 >= (SIMILAR_SCENE if recent else SAME_SCENE):
                shift_s = float(delay) / wave.bandwidth_hz
                self.found = found and found.changed(delay_s=found.delay_s + shift_s)
                return
        tensor = mean.tensor().astype(complex)
        targets = self._estimator.survey(tensor / (np.linalg.norm(tensor) or 1), SURVEYED_PATHS)
        found = direct_path(self._profile, targets)
        self.found = found and _with_doubt(self._profile, found, targets)
        self.stands_out = found is None or stands_out(found, targets)
        self._surveyed = time_s, spectra, self.found
