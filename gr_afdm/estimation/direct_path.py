"""The direct path: which echo it is, and counting the others from it.

Free-running radios share no time or frequency, so their delays and Dopplers count from this path.
The receiver, the rail and the emulator's truth all take its definition from here.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.ml.estimator import MaximumLikelihood
from gr_afdm.receiver.loops import LEAD
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

# Two in-phase rays of the direct path's own strength, as from a floor and a wall, are 6 dB over it.
STRONG_DB = 6.0
SAME_SCENE = 0.999  # squared correlation: what is new in the static channel is then 30 dB down
SURVEYED_PATHS = 6  # the direct path, and as many echoes as a 4×4 array separates from it


def which_is_direct(levels_db: Sequence[float], delays_s: Sequence[float]) -> int:
    """Return the index of the direct path among some paths: the earliest of the strong ones."""
    strong = [n for n, level in enumerate(levels_db) if level > max(levels_db) - STRONG_DB]
    return min(strong, key=delays_s.__getitem__)


def direct_path(targets: list[Target]) -> Target | None:
    """Return the direct path among static targets."""
    levels_db, delays_s = [t.snr_db or 0 for t in targets], [t.delay_s for t in targets]
    return targets[which_is_direct(levels_db, delays_s)] if targets else None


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

        return replace(
            target,
            delay_s=target.delay_s - zero.delay_s,
            doppler_hz=target.doppler_hz - zero.doppler_hz,
            delay_std_s=both(target.delay_std_s, zero.delay_std_s),
            doppler_std_hz=both(target.doppler_std_hz, zero.doppler_std_hz),
        )

    return [counted(target) for target in targets]


class DirectPathFinder:
    """Fits the direct path in the static channel, since echoes pull the timing loop off it."""

    def __init__(self, profile: Profile) -> None:
        self._estimator = MaximumLikelihood(profile.frozen())
        self._static: Array | None = None
        self.found: Target | None = None

    def update(self, static: Array) -> bool:
        """Take an interval's mean tensor. Return whether it was new enough to be fitted."""
        unit = static.astype(complex) / (np.linalg.norm(static.astype(complex)) or 1)
        if self._static is not None and abs(np.vdot(self._static, unit)) ** 2 >= SAME_SCENE:
            return False
        self._static, self.found = unit, direct_path(self._estimator.survey(unit, SURVEYED_PATHS))
        return True
