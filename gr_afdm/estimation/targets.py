"""From an estimator's own parameters to a target in the units of a report."""

import math
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, decibels, wrap
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

# A curvature must be this many deviations above zero to give a range. A plane wave passes 0.13% of
# the time, the Gaussian tail.
RANGE_SIGMAS = 3
ALIAS_CHI_SQUARED = 14  # twice the log of a likelihood ratio of e⁷, about 1,100


class Echo(NamedTuple):
    """The five parameters, or their standard deviations."""

    rx_sine: float
    curvature: float  # 1 / range, in 1/m
    tx_sine: float
    delay_s: float
    doppler_hz: float


def remove_doppler(step: float, doppler_hz: float, profile: Profile) -> float:
    """Return the sine of the AoD from the phase step between two slots: Eq. (24).

    Antennas send in turn, so a moving target adds 2π ν T_slot to each step. That is taken off
    and the rest is wrapped before it is scaled; the paper's formula adds a frequency to a sine.
    """
    spatial_step = wrap(step - 2 * np.pi * doppler_hz * profile.waveform.slot_s)
    return float(spatial_step / (2 * np.pi * profile.tx.spacing_wavelengths))


def widest_sine(profile: Profile) -> float:
    """Return the largest sine of an AoA that the receive array tells from every smaller one."""
    if profile.rx.positions_wavelengths is not None:
        return 1.0
    return min(1.0, 0.5 / profile.rx.spacing_wavelengths)


def beamwidths(profile: Profile) -> Array:
    """Return λ over the aperture, the resolution in the sine, of the rx array and the tx array."""
    tx = (profile.tx.elements - 1) * profile.tx.spacing_wavelengths
    return np.array([profile.waveform.wavelength_m / profile.aperture_m, 1 / tx if tx else np.inf])


def _angle(sine: float, deviation: float) -> tuple[float, float]:
    """Return an angle and its deviation in degrees. Near endfire the slope is not finite."""
    sine = min(max(sine, -1.0), 1.0)
    cosine = math.sqrt(max(1 - sine**2, min(deviation / 2, 1), 1e-30))
    return math.degrees(math.asin(sine)), min(math.degrees(deviation / cosine), 90.0)


def make_target(profile: Profile, echo: Echo, deviation: Echo, snr: float) -> Target:
    """Return the target with these parameters and deviations; `snr` is a power ratio.

    The angles and the range are the inverse of Eq. (6).
    """
    echo, deviation = Echo(*map(float, echo)), Echo(*map(float, deviation))
    aoa, aoa_std = _angle(echo.rx_sine, deviation.rx_sine)
    aod, aod_std = _angle(echo.tx_sine, deviation.tx_sine)
    curved = echo.curvature > RANGE_SIGMAS * deviation.curvature
    steered = profile.tx.elements > 1
    return Target(
        aoa_deg=aoa,
        range_m=1 / echo.curvature if curved else None,
        aod_deg=aod if steered else None,
        delay_s=echo.delay_s,
        doppler_hz=echo.doppler_hz,
        snr_db=decibels(snr),
        aoa_std_deg=aoa_std,
        range_std_m=deviation.curvature / echo.curvature**2 if curved else None,
        aod_std_deg=aod_std if steered else None,
        delay_std_s=deviation.delay_s,
        doppler_std_hz=deviation.doppler_hz,
        near_field=curved and echo.curvature * profile.near_field_m > 1,
    )


def resolve_doppler(
    profile: Profile, within_hz: float, within_std_hz: float, across_hz: float
) -> float:
    """Return the alias of the Doppler across frames that agrees with the Doppler within a symbol.

    The first is precise but repeats at the frame rate. Most targets are slow, so a faster alias
    has to be about a thousand times likelier than the slowest before it is believed.
    """
    rate = 1 / profile.frame_s
    slowest = wrap(across_hz, rate)
    nearest = slowest + round((within_hz - slowest) / rate) * rate
    gain = (within_hz - slowest) ** 2 - (within_hz - nearest) ** 2
    return float(nearest if gain > ALIAS_CHI_SQUARED * within_std_hz**2 else slowest)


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
