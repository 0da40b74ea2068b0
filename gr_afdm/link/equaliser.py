"""The linear minimum mean square error (LMMSE) equaliser, over the whole receive array.

It solves (Hᴴ N⁻¹ H + I) x = Hᴴ N⁻¹ y for each data slot. The DAFT is unitary, so the solution is
the same in every domain. It is found on the spectrum, where a fractional delay is a ramp and a
Doppler is a product between two FFTs, and is then demodulated.
"""

from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.link.channel import OF_SIGNAL, Channel
from gr_afdm.receiver.echo_basis import window_times
from gr_afdm.receiver.symbols import in_band, to_band, to_window, widened
from gr_afdm.settings.profile import Profile

# Conjugate gradients end when they add under 0.01 dB to the error. Deep fades on one antenna take
# some tens of steps, and an array takes a few.
SETTLED, MOST_STEPS = 2e-3, 100
STILL = np.sqrt(3 * OF_SIGNAL) / np.pi  # subcarriers: a Doppler that leaks no more than that share


class Equalised(NamedTuple):
    spectra: Array  # [frame, slot, M]
    gains: Array  # [frame, slot or 1, M]: how much of each bin has come through, from 0 to 1


def _slot_times(profile: Profile) -> Array:
    """Return when each data slot comes after its frame's first pilot, in symbols."""
    wave = profile.waveform
    return (profile.tx.elements + np.arange(profile.data_slots)) * wave.slot / wave.subcarriers


def equalise(profile: Profile, channel: Channel, spectra: Array, ramps: Array) -> Equalised:
    """Return data slots [frame, slot, channel, bin] as they were sent. `ramps` align them."""
    size = profile.waveform.subcarriers
    if len(channel.dopplers) == 1 and abs(channel.dopplers[0]) < STILL:  # each bin stands alone
        snrs = channel.snrs(size)[:, None]
        matched = channel.responses[0].conj() / in_band(channel.noise, size)
        weights = widened(matched / (1 + snrs), spectra.shape[3])
        combined = np.empty_like(ramps)
        for frame, out in enumerate(combined):  # which stays in the cache
            np.sum(spectra[frame] * weights[frame], axis=1, out=out)
            out *= ramps[frame]
        solved = in_band(combined, size)
        solved *= cis(-2 * np.pi * channel.dopplers[0] * _slot_times(profile)).astype(np.complex64)[
            :, None
        ]
    else:
        operator = Operator(profile, channel)
        solved, snrs = operator.solve(operator.matched(spectra * ramps[:, :, None])), operator.snrs
    return Equalised(solved, snrs / (1 + snrs))


def _diagonal(profile: Profile, channel: Channel) -> Array:
    """Return that of Hᴴ N⁻¹ H, [frame, slot, M]. Lines under a subcarrier apart fade each other."""
    noise = in_band(channel.noise, profile.waveform.subcarriers)
    pairs = np.einsum("kfcm,lfcm->klfm", channel.responses.conj() / noise, channel.responses)
    apart = (channel.dopplers - channel.dopplers[:, None])[..., None]
    overlaps = (np.sinc(apart) * cis(2 * np.pi * apart * _slot_times(profile))).astype("c8")
    return np.ascontiguousarray(np.einsum("kls,klfm->fsm", overlaps, pairs).real.clip(0))


def _dot(left: Array, right: Array) -> Array:
    return np.asarray((left.view(np.float32) * right.view(np.float32)).sum(axis=-1, keepdims=True))


class Operator:
    """H and Hᴴ N⁻¹ for all slots at once, without forming either."""

    def __init__(self, profile: Profile, channel: Channel) -> None:
        self._wave, self._weights = profile.waveform, 1 / channel.noise
        self.snrs = _diagonal(profile, channel)
        times = _slot_times(profile)[:, None, None] + window_times(self._wave)
        shifts = cis(2 * np.pi * channel.dopplers[:, None, None, None] * times).astype("c8")
        self._lines = list(zip(channel.responses[:, :, None], shifts, strict=True))

    def sent(self, spectra: Array) -> Array:
        wave = self._wave
        windows = sum(
            to_window(spectra[:, :, None] * response, wave, shift)
            for response, shift in self._lines
        )
        assert isinstance(windows, np.ndarray)
        shape = *windows.shape[:3], self._weights.shape[1]
        return to_band(windows, wave, out=np.empty(shape, np.complex64))

    def matched(self, heard: Array) -> Array:
        windows = to_window(heard * self._weights, self._wave)
        return np.asarray(
            sum(
                (to_band(windows, self._wave, shift.conj()) * response.conj()).sum(axis=2)
                for response, shift in self._lines
            )
        )

    def solve(self, pull: Array, priors: Array | float = 1.0, finely: bool = False) -> Array:
        """Return x of (prior × Hᴴ N⁻¹ H + I) x = pull, by conjugate gradients.

        Each bin's own SNR is the preconditioner. `finely` is for a pull that holds no signal.
        """
        scale = 1 / (1 + priors * self.snrs)
        solved, direction = np.zeros_like(pull), pull * scale
        size = _dot(pull, direction)
        enough = SETTLED * (size if finely else pull.shape[2])
        for _ in range(MOST_STEPS):
            if (size < enough).all():
                break
            image = priors * self.matched(self.sent(direction)) + direction
            length = size / (_dot(direction, image) + 1e-30)
            solved += length * direction
            pull = pull - length * image
            size, before = _dot(pull, pull * scale), size
            direction = pull * scale + size / (before + 1e-30) * direction
        return solved
