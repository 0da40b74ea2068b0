"""The direct path among a receiver's echoes, and counting from it."""

from dataclasses import replace

import numpy as np

from gr_afdm.report import Target


def direct_path(targets: list[Target]) -> Target | None:
    """Return the earliest of the strong targets."""
    strongest = max((target.snr_db or 0 for target in targets), default=0)
    strong = [target for target in targets if (target.snr_db or 0) > strongest - 6]
    return min(strong, key=lambda target: target.delay_s, default=None)


def relative_to(origin: Target, target: Target) -> Target:
    """Return a target with its delay and Doppler counted from those of another."""

    def both(own: float | None, other: float | None) -> float | None:
        return own and float(np.hypot(own, 0 if target is origin else other or 0))

    return replace(
        target,
        delay_s=target.delay_s - origin.delay_s,
        doppler_hz=target.doppler_hz - origin.doppler_hz,
        delay_std_s=both(target.delay_std_s, origin.delay_std_s),
        doppler_std_hz=both(target.doppler_std_hz, origin.doppler_std_hz),
    )
