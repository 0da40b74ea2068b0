"""The time-division (TDM) antenna switch, and the frame that it makes."""

from functools import lru_cache

import numpy as np

from gr_afdm.dsp.arrays import Array, energy
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.daft import modulate
from gr_afdm.waveform.pilot import marker_symbol, pilot_symbol
from gr_afdm.waveform.prefix import add_cyclic_prefix, add_prefix
from gr_afdm.waveform.qam import fixed_bytes, to_symbols

# Data is clipped 9 dB over its mean power, so that a radio's drive can be fixed. Of a Gaussian
# signal that takes 3 samples in 10,000, and leaves an error 47 dB down.
DATA_PEAK = 10 ** (9 / 20)


def switch(slots: Array, profile: Profile) -> Array:
    """Return one stream per antenna, [antenna, sample], from whole frames of slots [slot, sample].

    Each antenna sends its own pilot's slot. Antenna 0 also sends the data slots, which come after
    the pilots, and for a free-running receiver the marker before them.
    """
    antennas, length = profile.tx.elements, profile.waveform.slot_samples
    frames = slots.reshape(-1, antennas + profile.data_slots, length)
    streams = np.zeros((antennas, len(frames), profile.frame_slots, length), np.complex64)
    for antenna in range(antennas):
        streams[antenna, :, antenna + profile.free_running] = frames[:, antenna]
    if profile.free_running:
        streams[0, :, 0] = add_prefix(marker_symbol(profile.waveform), profile.waveform)
    if profile.link:
        data = streams[0, :, profile.sensing_slots :]
        data[:] = frames[:, antennas:]
        over = np.abs(data) > DATA_PEAK
        data[over] *= DATA_PEAK / np.abs(data[over])
    return streams.reshape(antennas, -1)


@lru_cache(maxsize=4)
def idle_symbols(profile: Profile) -> Array:
    """Return the fixed symbols [data slot, M] of a frame without a packet."""
    size, each = profile.waveform.subcarriers, profile.link.bits_per_symbol if profile.link else 2
    count = profile.data_slots * size * each
    bits = np.unpackbits(fixed_bytes("afdm idle", -(-count // 8)), count=count)
    return to_symbols(bits, each).reshape(-1, size)


def data_frames(profile: Profile, symbols: Array) -> Array:
    """Return the frames [antenna, sample] that carry DAFT-domain symbols [frame, data slot, M]."""
    profile.require_pilot()
    wave, antennas = profile.waveform, profile.tx.elements
    slots = np.empty((len(symbols), antennas + profile.data_slots, wave.slot_samples), "c8")
    slots[:, :antennas] = add_prefix(pilot_symbol(wave), wave)
    if profile.link:
        slots[:, antennas:] = add_cyclic_prefix(modulate(symbols, wave.c1, wave.c2), wave)
    return switch(slots, profile)


def pilot_frame(profile: Profile) -> Array:
    """Return the frame that the transmitter repeats, [antenna, sample]. Symbols have unit power."""
    return data_frames(profile, idle_symbols(profile)[None])


def mean_power(profile: Profile) -> float:
    """Return the transmitted power that an SNR refers to: all antennas, over a whole frame."""
    return energy(pilot_frame(profile)) / profile.frame_samples
