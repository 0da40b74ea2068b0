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
from gr_afdm.receiver.link_slots import Batch
from gr_afdm.receiver.symbols import in_band, to_band, to_window
from gr_afdm.settings.profile import Profile
from gr_afdm.system.compiled import kernel, reads, writes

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


@kernel(reads("c8", 3), reads("c8", 2), reads("c8", 2), reads("c8", 1), writes("c8", 2))
def combine(spectra: Array, weights: Array, ramps: Array, turns: Array, out: Array) -> None:
    """Set `out` [slot, M] to the band of spectra [slot, channel, bin], summed under `weights`.

    Each slot is also multiplied by its row of `ramps` [slot, M], and by its turn.
    """
    size, guard = out.shape[1], spectra.shape[2] - out.shape[1]
    for slot in range(len(out)):
        for low, high, skip in ((0, size - size // 2, 0), (size - size // 2, size, guard)):
            half, ramp, turn = out[slot, low:high], ramps[slot, low:], turns[slot]
            half[:] = 0
            for channel in range(len(weights)):
                heard, weight = spectra[slot, channel, low + skip :], weights[channel, low:]
                for m in range(len(half)):
                    half[m] += heard[m] * weight[m]
            for m in range(len(half)):
                half[m] *= ramp[m] * turn


def equalise(profile: Profile, channel: Channel, data: Batch) -> Equalised:
    """Return data slots as they were sent."""
    size = profile.waveform.subcarriers
    if len(channel.dopplers) == 1 and abs(channel.dopplers[0]) < STILL:  # each bin stands alone
        snrs = channel.snrs(size)[:, None]
        matched = channel.responses[0].conj() * (1 / in_band(channel.noise, size))
        weights = (matched * (in_band(data.by_frame, size)[:, None] / (1 + snrs))).astype("c8")
        turns = data.phases * cis(-2 * np.pi * channel.dopplers[0] * _slot_times(profile))
        ramps, solved = in_band(data.by_slot, size), np.empty((*turns.shape, size), np.complex64)
        for spectra, own, turn, out in zip(data.spectra, weights, turns, solved, strict=True):
            combine(np.ascontiguousarray(spectra), own, ramps, turn.astype(np.complex64), out)
    else:
        operator = Operator(profile, channel)
        solved, snrs = operator.solve(operator.matched(data.aligned())), operator.snrs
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
