"""The signal model: from an echo's six parameters to its four factors."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import LIGHT_MPS, extra_path, steering_with_slopes
from gr_afdm.estimation.factors import Factors
from gr_afdm.estimation.response import Subspace
from gr_afdm.settings.profile import Profile
from gr_afdm.system.compiled import kernel, reads

# An echo's parameters. The two phase steps, in radians per slot and per frame, are left free of
# the Doppler within a symbol while fitting, and are tied to it afterwards.
SINE, CURVATURE, DELAY, DOPPLER, SLOT_STEP, FRAME_STEP = range(6)


def curvature_limit(profile: Profile) -> float:
    """Return how far a fit may bend. On a uniform array it follows a target past the search."""
    nearest_m = profile.min_range_m
    if profile.rx.positions_wavelengths is None:
        # Within half an aperture a source could lie on the array itself. The 5 λ, half the default
        # `min_range_m`, is empirical: test_a_target_nearer_than_the_search_is_still_one_target.
        nearest_m = min(
            nearest_m, max(0.52 * profile.aperture_m, 5 * profile.waveform.wavelength_m)
        )
    return 1 / nearest_m


@kernel(reads("f8", 1, contiguous=False), "i8")
def tones(steps: Array, count: int) -> Array:
    """Return exp(j step n) over centred n, and its derivative by the step: [2, echo, count]."""
    waves = np.empty((2, len(steps), count), np.complex128)
    for echo in range(len(steps)):
        turn, value = np.exp(1j * steps[echo]), np.exp(-0.5j * steps[echo] * (count - 1))
        for n in range(count):
            waves[0, echo, n], waves[1, echo, n] = value, 1j * (n - (count - 1) / 2) * value
            value *= turn
    return waves


class Model:
    """A profile's echoes. With `zero_mean`, the mean over frames is missing from each."""

    def __init__(self, profile: Profile, space: Subspace, zero_mean: bool = False) -> None:
        self.profile, self.space, self.zero_mean = profile, space, zero_mean
        self.positions_m = profile.rx_positions_m
        self.wavelength_m = profile.waveform.wavelength_m
        frames, antennas, aperture = profile.frames, profile.tx.elements, profile.aperture_m
        spread = profile.waveform.bandwidth_hz * self.positions_m.std() / LIGHT_MPS
        self.squint = (2 * np.pi * spread) ** 2 / 12  # the most of an echo's energy that it moves
        self.free = np.array(
            [True, profile.rx.elements > 2, True, space.most_doppler > 0, antennas > 1, frames > 1]
        )
        bend = curvature_limit(profile)
        self.low = np.array([-np.inf, -bend, space.delay.low, space.doppler.low, -np.inf, -np.inf])
        self.high = np.array([np.inf, bend, space.delay.high, space.doppler.high, np.inf, np.inf])
        # How far each parameter moves before the echo no longer resembles itself: the Rayleigh
        # resolution, and for the curvature one cycle at the array's ends.
        beam = self.wavelength_m / aperture
        self.resolution = np.array(
            [beam, 8 * beam / aperture, 1, 1, 2 * np.pi / antennas, 2 * np.pi / frames]
        )

    def element_delays(self, parameters: Array) -> Array:
        """Return how much later, in samples, each echo reaches each element than the centre."""
        paths_m = extra_path(self.positions_m, parameters[:, [SINE]], parameters[:, [CURVATURE]])
        return paths_m * (self.profile.waveform.bandwidth_hz / LIGHT_MPS)

    def factors(self, parameters: Array) -> Factors:
        """Return the factors of echoes [echo, 6]: Eq. (9), with a fourth mode for the frames."""
        sine, curvature, delay, doppler, slot_step, frame_step = parameters.T
        frame = tones(frame_step, self.profile.frames)
        if self.zero_mean:
            frame -= frame.mean(axis=2, keepdims=True)
        return Factors(
            (
                frame,
                tones(slot_step, self.profile.tx.elements),
                steering_with_slopes(self.positions_m, self.wavelength_m, sine, curvature),
                self.space.coordinates(delay, doppler),
            )
        )
