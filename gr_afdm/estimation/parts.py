"""The assembly: from a profile to the arrays and the model that the mathematics takes."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.antennas import AntennaArray
from gr_afdm.estimation.model import Model
from gr_afdm.estimation.sounding import Sounding
from gr_afdm.settings.profile import Profile


def arrays(profile: Profile) -> tuple[AntennaArray, AntennaArray]:
    """Return the transmit array and the receive array."""
    wavelength_m = profile.waveform.wavelength_m
    tx, rx = (
        AntennaArray.uniform(site.elements, site.spacing_wavelengths, wavelength_m)
        for site in (profile.tx, profile.rx)
    )
    if profile.rx.positions_wavelengths is not None:
        rx = AntennaArray.along_x(profile.rx.offsets_wavelengths, wavelength_m)
    return tx, rx


def beamwidths(profile: Profile) -> Array:
    """Return the resolution in the sine of the AoA, and in that of the AoD."""
    tx, rx = arrays(profile)
    return np.array([rx.beamwidth, tx.beamwidth])


def model_of(profile: Profile, sounding: Sounding, zero_mean: bool = False) -> Model:
    return Model(
        *arrays(profile),
        sounding,
        profile.tensor_frames,
        profile.tensor_frame_s,
        profile.min_range_m,
        zero_mean,
    )
