"""Glints: the bright spots of a body that a long array resolves in angle, and in nothing else."""

import numpy as np

from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

BODY_M = 4.0  # across the beam: a car's length
ONE_CELL = 0.25  # squared correlation in delay, Doppler and AoD: under 0.6 of a resolution apart
FEWEST = 3  # two points that move alike are still two targets
MOVING_SIGMAS = 4  # of the Doppler. Static points at one delay are as likely a wall
LEAST_APERTURE = 16  # wavelengths. A shorter array's beam is wider than a body at 60 m


def with_glints(profile: Profile, targets: list[Target]) -> list[Target]:
    """Return targets with the glints among them marked. The sites must be placed to size a body."""
    wave, tx = profile.waveform, profile.tx
    is_long = profile.aperture_m > LEAST_APERTURE * wave.wavelength_m
    if len(targets) < FEWEST or profile.baseline_m is None or not is_long:
        return targets
    keys = "aoa_deg", "aod_deg", "delay_s", "doppler_hz", "doppler_std_hz"
    aoa, aod, delay_s, doppler_hz, std_hz = np.array(
        [[getattr(target, key) or 0.0 for target in targets] for key in keys]
    )
    sine, leaving = np.sin(np.radians([aoa, aod]))
    cell = [
        leaving * tx.elements * tx.spacing_wavelengths,
        delay_s * wave.bandwidth_hz,
        doppler_hz / wave.spacing_hz,
    ]
    distance_m = (delay_s * LIGHT_MPS + profile.free_running * profile.baseline_m) / 2
    near = np.prod([np.sinc(value[:, None] - value) ** 2 for value in cell], axis=0) > ONE_CELL
    near &= np.abs(sine[:, None] - sine) * distance_m < BODY_M
    moves = np.abs(doppler_hz) > MOVING_SIGMAS * std_hz
    are_glints = near[(near.sum(axis=1) >= FEWEST) & moves].any(axis=0)
    return [
        target.changed(glint=True, range_m=None, range_std_m=None, near_field=False)
        if is_glint
        else target
        for target, is_glint in zip(targets, are_glints, strict=True)
    ]
