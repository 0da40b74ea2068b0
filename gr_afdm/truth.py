"""Setting reports beside a scene's truth. Estimators never import this."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from gr_afdm.profile import Profile
from gr_afdm.report import Target
from gr_afdm.scene import Path, Scene


def expected(profile: Profile, scene: Scene, time_s: float) -> list[Path]:
    """Return the echoes that the report at `time_s` should hold, as it would state them."""
    late_s = scene.faults.start_sample / profile.waveform.sample_rate_hz
    paths = scene.paths_at(profile, time_s + late_s + profile.interval_s / 2)
    if profile.free_running and paths:
        direct = max(paths, key=lambda path: (path.gain_db, -path.delay_s))
        paths = [
            path.model_copy(
                update={
                    "delay_s": path.delay_s - direct.delay_s,
                    "doppler_hz": path.doppler_hz - direct.doppler_hz,
                }
            )
            for path in paths
        ]
    return [path for path in paths if path.doppler_hz or not profile.removes_static]


def pair(profile: Profile, targets: list[Target], paths: list[Path]) -> dict[int, int]:
    """Return the target that belongs to each path: the best assignment within one resolution."""
    wave, aperture = profile.waveform, profile.aperture_m
    beams = [aperture, profile.tx.elements * profile.tx.spacing_wavelengths * wave.wavelength_m]
    scale = [*np.divide(beams, wave.wavelength_m), wave.bandwidth_hz, 1 / wave.spacing_hz]
    if profile.frames > 1:
        scale[3] = profile.interval_s
    scale[1] *= profile.tx.elements > 1

    def place(echo: Target | Path) -> list[float]:
        sines = np.sin(np.radians([echo.aoa_deg, echo.aod_deg or 0]))
        return [*sines, echo.delay_s, echo.doppler_hz]

    true, seen = (
        np.array([place(echo) for echo in side]).reshape(-1, 4) for side in (paths, targets)
    )
    apart = np.abs(true[:, None] - seen[None]) * scale
    cost = np.where(apart.max(axis=2, initial=0) <= 1, (apart**2).sum(axis=2), 1e6)
    return {
        int(p): int(t)
        for p, t in zip(*linear_sum_assignment(cost), strict=True)
        if cost[p, t] < 1e6
    }
