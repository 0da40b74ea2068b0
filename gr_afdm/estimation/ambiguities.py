"""Warnings of the ways in which a profile makes two different targets look alike."""

import math

import numpy as np

from gr_afdm.dsp.arrays import decibels
from gr_afdm.settings.profile import Profile

WALKER_MPS = 1.7  # a brisk pace


def ambiguities(profile: Profile) -> list[str]:
    """Return a warning for each way in which two different targets look alike."""
    warnings = []
    fastest_mps = profile.waveform.wavelength_m / (4 * profile.frame_s)
    if profile.radio and profile.radio.switch and fastest_mps < WALKER_MPS:
        warnings.append(
            f"the frames are so long that speeds over {fastest_mps:.2g} m/s are ambiguous, and a "
            "walker's angle of departure may be wrong. Lower waveform.slot or tx.elements."
        )
    for name, angle, site in (("rx", "AoA", profile.rx), ("tx", "AoD", profile.tx)):
        listed = getattr(site, "positions_wavelengths", None)
        # Half a wavelength is the spatial Nyquist limit; past it there are grating lobes.
        if listed is None and site.elements > 1 and site.spacing_wavelengths > 0.5 + 1e-9:
            limit = math.degrees(math.asin(0.5 / site.spacing_wavelengths))
            warnings.append(
                f"{name}.spacing_wavelengths is over 0.5, so an {angle} beyond ±{limit:.0f}° is "
                "ambiguous and is reported inside that span."
            )
        # Empirical: test_a_spacing_typed_in_metres_is_warned_of.
        if site.elements > 1 and site.spacing_wavelengths < 0.1:
            meant = site.spacing_wavelengths / profile.waveform.wavelength_m
            warnings.append(
                f"{name}.spacing_wavelengths is only {site.spacing_wavelengths:g}, so all angles "
                f"look much alike. If that is in metres, write {meant:.3g}."
            )
    if profile.rx.positions_wavelengths is not None:
        offsets = profile.rx.offsets_wavelengths
        # From the main lobe's edge to 90% of the span of a sine, at 20 points per beamwidth.
        apart = np.arange(1 / np.ptp(offsets), 1.8, 0.05 / np.ptp(offsets))
        lobes = np.abs(sum(np.exp(2j * np.pi * apart * offset) for offset in offsets)) / len(
            offsets
        )
        # Both numbers are empirical, and only decide a warning.
        if profile.rx.elements < 6 and profile.near_field_m > 8 * profile.min_range_m:
            warnings.append(
                "with so few rx.positions_wavelengths, a near target and one at another angle are "
                "ambiguous. The higher processing.min_range_m can be, the rarer that is."
            )
        if len(lobes) and lobes.max() ** 2 > 0.5:  # a sidelobe within 3 dB of the main lobe
            warnings.append(
                f"rx.positions_wavelengths give a lobe only {-decibels(lobes.max() ** 2):.1f} dB "
                f"down, {apart[lobes.argmax()]:.2f} away in the sine of the AoA. A weak target's "
                "AoA is ambiguous by that much."
            )
    return warnings
