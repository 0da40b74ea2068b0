"""Reporting static paths beside movers."""

import numpy as np

from gr_afdm.estimation.parts import beamwidths
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

MARGIN_DB = 6.0  # twice the amplitude that a mover's Doppler sidelobe has at zero


def _is_sidelobe(profile: Profile, static: Target, mover: Target) -> bool:
    """Return whether a static target is only what a mover leaves in the mean over frames."""
    beam = beamwidths(profile)[0]
    sines = np.sin(np.radians([static.aoa_deg or 0, mover.aoa_deg or 0]))
    apart = abs(static.delay_s - mover.delay_s) * profile.waveform.bandwidth_hz
    half_step = np.pi * mover.doppler_hz * profile.tensor_frame_s
    share = min(1 / (profile.tensor_frames * np.sin(half_step) + 1e-12) ** 2, 0.99)
    allowed_db = (mover.snr_db or 0) + 10 * np.log10(share / (1 - share)) + MARGIN_DB
    unresolved = max(abs(np.ptp(sines)) / beam, apart) < 0.5
    return bool(unresolved and (static.snr_db or 0) < allowed_db)


def with_static(profile: Profile, movers: list[Target], static: list[Target]) -> list[Target]:
    """Return the movers and the static paths that are not their sidelobes, strongest first."""
    real = [t for t in static if not any(_is_sidelobe(profile, t, mover) for mover in movers)]
    return sorted(movers + real, key=lambda target: -(target.snr_db or 0))
