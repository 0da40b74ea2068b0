"""The two clock offsets of frames with data, which are too long for the marker alone to give them.

Data slots lower the frame rate, at which the carrier's phase step from frame to frame repeats, and
they let the sample clock slip further between two frames. So the pilots of several frames are used.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, cis, delay_ramp, parabola_peak, phasor, wrap
from gr_afdm.receiver.echo_basis import echo_basis
from gr_afdm.receiver.symbols import to_band
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.prefix import bins

FRAMES = 8  # a limit of cost. With 20 data slots, four elements then lock from -6 dB
ALIAS_SIGMAS = 7  # in the frame rate: the wrong alias needs an error of 3.5, a chance of 0.05%
PADDING = 8  # of the cross-correlation, whose peak a parabola then gives to 0.001 samples


class Offsets(NamedTuple):
    carrier_hz: float
    slip: float  # samples per frame


def _pilots(profile: Profile, heard: Array, starts: Array, offset_hz: float) -> Array:
    """Return the aligned spectra [channel, frame, tx, M] of frames at fractional `starts`."""
    wave, whole = profile.waveform, np.rint(starts).astype(int)
    slots = wave.slot_samples * np.arange(1, profile.sensing_slots)
    first = whole[:, None] + slots + (wave.prefix - 2) * wave.oversampling
    length, rate = wave.subcarriers * wave.oversampling, offset_hz / wave.sample_rate_hz
    spectra = to_band(heard[:, first[..., None] + np.arange(length)], wave, phasor(-rate, length))
    late = (whole - starts)[:, None] / wave.oversampling
    return np.asarray(spectra * delay_ramp(late, wave.subcarriers, -rate * first))


def clock_offsets(profile: Profile, heard: Array, start: float, rough_hz: float) -> Offsets | None:
    """Return the offsets of frames from `start` on in [channel, sample], if they are safe."""
    wave, rate_hz, frames = profile.waveform, 1 / profile.frame_s, np.arange(FRAMES)
    basis = echo_basis(wave, 0.0, wave.subcarriers)
    spectra = _pilots(profile, heard, start + profile.frame_samples * frames, rough_hz)
    cross = np.zeros(PADDING * wave.subcarriers, complex)
    cross[bins(wave.subcarriers)] = (spectra[:, :-1].conj() * spectra[:, 1:]).sum(axis=(0, 1, 2))
    near = np.arange(-PADDING * wave.prefix // 4, PADDING * wave.prefix // 4 + 1)
    match = np.abs(fft.ifft(cross)[near])
    slip = (near[0] + parabola_peak(match, int(match.argmax()))) / PADDING * wave.oversampling

    starts, offset_hz = start + (profile.frame_samples + slip) * frames, rough_hz
    for _ in range(2):  # the second round takes up what the first leaves, at second order
        spectra = _pilots(profile, heard, starts, offset_hz)
        echoes = spectra @ basis.reader
        step = np.angle(np.vdot(echoes[:, :-1], echoes[:, 1:]))
        static = np.tensordot(cis(-step * frames), spectra, (0, 1)).astype(np.complex64)
        inside = static @ basis.reader
        error, deviation = basis.doppler_error(inside, static - inside @ basis.rows)
        within_hz = error * wave.spacing_hz
        offset_hz += within_hz + wrap(step / (2 * np.pi) * rate_hz - within_hz, rate_hz)
    safe = ALIAS_SIGMAS * deviation * wave.spacing_hz < rate_hz
    return Offsets(float(offset_hz), float(slip)) if safe else None
