"""The time-division (TDM) antenna switch, and the frame that it makes."""

import numpy as np

from gr_afdm.dsp.arrays import Array, energy
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.pilot import marker_symbol, pilot_symbol
from gr_afdm.waveform.prefix import add_prefix


def switch(slots: Array, profile: Profile) -> Array:
    """Return one stream per antenna, [antenna, sample], from whole frames of slots [slot, sample].

    Each antenna sends its own slot and is silent otherwise. For a free-running receiver, antenna 0
    sends the marker before each frame's first slot.
    """
    antennas, length = profile.tx.elements, profile.waveform.slot_samples
    frames = slots.reshape(-1, antennas, length)
    streams = np.zeros((antennas, len(frames), profile.frame_slots, length), np.complex64)
    for antenna in range(antennas):
        streams[antenna, :, antenna + profile.free_running] = frames[:, antenna]
    if profile.free_running:
        streams[0, :, 0] = add_prefix(marker_symbol(profile.waveform), profile.waveform)
    return streams.reshape(antennas, -1)


def pilot_frame(profile: Profile) -> Array:
    """Return the frame that the transmitter repeats, [antenna, sample]. Symbols have unit power."""
    slot = add_prefix(pilot_symbol(profile.waveform), profile.waveform)
    return switch(np.tile(slot, (profile.tx.elements, 1)), profile)


def mean_power(profile: Profile) -> float:
    """Return the transmitted power that an SNR refers to: all antennas, over a whole frame."""
    return energy(pilot_frame(profile)) / profile.frame_samples
