"""Summing frames before their FFT, where `max_doppler_hz` says that little changes among them.

One receive channel, the witness, is still transformed in every frame. The loop follows it, and so
learns each frame's phase and timing and which slots bursts have hit. The other channels' samples
wait for that, and are then summed, each frame with its phase.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array, centred, cis, turn
from gr_afdm.dsp.stream import SC16, SC16_SCALE
from gr_afdm.receiver.gap_filling import fill_gaps
from gr_afdm.receiver.interference import Interference
from gr_afdm.receiver.replicas import replicas_of
from gr_afdm.receiver.shifts import Shifts, align, frame_phases
from gr_afdm.receiver.windows import WindowCutter, as_one_stream
from gr_afdm.settings.profile import Profile
from gr_afdm.system.compiled import kernel, reads, writes

GLIMPSED_FRAMES = 8  # of a block, in which all channels are searched for tones
LEAST_KEPT = 0.25  # of a sum's slots. With fewer it has over 6 dB more noise than its neighbours


def copy_windows(samples: Array, starts: Array, out: Array) -> None:
    """Set `out` [window, channel, n] to `samples` [n, channel] from each of the starts on."""

    def copy(channels: int) -> None:
        length = out.shape[2]
        for window in range(len(starts)):
            heard, rows = samples[starts[window] :].ravel(), out[window].ravel()
            for n in range(length):
                for channel in range(channels):
                    rows[channel * length + n] = heard[n * channels + channel]

    if out.shape[1] == 1:  # a count that the compiler knows is vectorised
        copy(1)
    elif out.shape[1] == 4:
        copy(4)
    else:
        copy(out.shape[1])


def sum_frames(parts: Array, weights: Array, out: Array) -> None:
    """Set `out` [sum, tx, channel, n] to the sum over k of `weights` [sum, k, tx] times `parts`.

    Those are [sum, k, tx, channel, 2 n], I and Q in turn. As real numbers they vectorise. Four
    frames go together, since waiting for memory takes longer than the arithmetic.
    """
    by_real, by_imag = np.empty(parts.shape[4], np.float32), np.empty(parts.shape[4], np.float32)
    count = parts.shape[1]
    own = np.zeros(count + 3, np.complex64)  # past the end, the last frame counts for nothing
    for group, tx, rx in np.ndindex(out.shape[:3]):
        by_real[:], by_imag[:], own[:count] = 0, 0, weights[group, :, tx]
        for k in range(0, count, 4):
            first, second = parts[group, k, tx, rx], parts[group, min(k + 1, count - 1), tx, rx]
            third = parts[group, min(k + 2, count - 1), tx, rx]
            fourth = parts[group, min(k + 3, count - 1), tx, rx]
            u, v, w, x = own[k], own[k + 1], own[k + 2], own[k + 3]
            for n in range(len(first)):
                a, b = np.float32(first[n]), np.float32(second[n])
                c, d = np.float32(third[n]), np.float32(fourth[n])
                by_real[n] += u.real * a + v.real * b + w.real * c + x.real * d
                by_imag[n] += u.imag * a + v.imag * b + w.imag * c + x.imag * d
        values = out[group, tx, rx].view(np.float32)
        for n in range(len(values) // 2):
            values[2 * n] = by_real[2 * n] - by_imag[2 * n + 1]
            values[2 * n + 1] = by_real[2 * n + 1] + by_imag[2 * n]


_copy = {  # by a sample's bytes, as each is moved as one integer
    size: kernel(reads(f"i{size}", 2), reads("i8", 1), writes(f"i{size}", 3))(copy_windows)
    for size in (4, 8)
}
_sum_integers, _sum_floats = (
    kernel(reads(dtype, 5), reads("c8", 3), writes("c8", 4))(sum_frames) for dtype in ("i2", "f4")
)


@kernel(writes("c8", 4), reads("c8", 3), reads("c8", 2), reads("c8", 2))
def align_sums(sums: Array, weights: Array, by_frame: Array, by_slot: Array) -> None:
    """Align the spectra [sum, tx, channel, M] of sums under `weights` [sum, k, tx], in place.

    Each frame was cut on a whole sample, so a sum holds a mean of delays: a known filter.
    """
    size, count = sums.shape[3], weights.shape[1]
    factor = np.empty(size, np.complex64)
    for group, tx in np.ndindex(sums.shape[:2]):
        factor[:] = 0
        for k in range(count):
            weight, ramp = weights[group, k, tx].conjugate(), by_frame[group * count + k]
            for m in range(size):
                factor[m] += weight * ramp[m]
        for m in range(size):
            i, q = factor[m].real, factor[m].imag
            factor[m] = by_slot[tx, m] * complex(i / (i * i + q * q), q / (i * i + q * q))
        for row in range(sums.shape[2]):
            for m in range(size):
                sums[group, tx, row, m] *= factor[m]


def _transformed(cutter: WindowCutter, windows: Array, out: Array) -> Array:
    """Fill `out` [..., M] with the spectra of contiguous windows [..., n]."""
    starts = np.arange(0, windows.size, windows.shape[-1])[:, None]
    cutter(windows.reshape(-1, 1), starts, out.reshape(-1, 1, 1, out.shape[-1]))
    return out


class FrameSums:
    """Holds one interval's windows, [frame, tx, channel, sample], and sums them at its end."""

    def __init__(self, profile: Profile, interference: Interference, witness: int) -> None:
        self._profile, self._interference, self.witness = profile, interference, witness
        self._held = np.empty(0, SC16)

    def hold(self, samples: Array, starts: Array, first: int) -> None:
        """Keep the windows at `starts` [frame, tx], from the interval's frame `first` on."""
        profile, wave, size = self._profile, self._profile.waveform, samples.itemsize
        channels, length = profile.rx.channels, wave.subcarriers * wave.oversampling
        if not self._held.size:
            shape = profile.frames, profile.tx.elements, channels, length
            self._held = np.empty(shape, samples.dtype)
        held = self._held[first : first + len(starts)].reshape(-1, channels, length)
        stream, firsts = as_one_stream(samples, starts)
        rows = held.reshape(-1, stream.shape[1], length)
        _copy[size](stream.view(f"i{size}"), firsts.ravel(), rows.view(f"i{size}"))

    def witnessed(self, cutter: WindowCutter, first: int, out: Array) -> None:
        """Fill `out` [frame, tx, 1, M] with the witness's spectra, from the frame `first` on."""
        held = self._held[first : first + len(out)]
        starts = np.arange(0, held.size, held.shape[3]).reshape(held.shape[:3])[..., self.witness]
        cutter(held.reshape(-1, 1), starts, out)

    def _spectra(self, cutter: WindowCutter, windows: Array) -> Array:
        shape = *windows.shape[:3], self._profile.waveform.subcarriers
        return _transformed(cutter, np.ascontiguousarray(windows), np.empty(shape, np.complex64))

    def glimpse(self, cutter: WindowCutter, first: int, count: int) -> Array:
        """Return all channels' spectra in a few of `count` frames."""
        return self._spectra(
            cutter, self._held[first : first + count : -(-count // GLIMPSED_FRAMES)]
        )

    def finish(
        self,
        cutter: WindowCutter,
        shifts: Shifts,
        hits: Array,
        noise: float,
        weights: Array | None,
        out: Array,
    ) -> None:
        """Fill `out` as `shift` would, with the mean of each few frames' slots but for `hits`.

        A sum that has too few slots is filled in from the others.
        """
        wave, count = self._profile.waveform, self._profile.summed
        kept = ~hits.reshape(len(out), count, -1)
        is_lost = kept.mean(axis=1) < LEAST_KEPT
        kept |= is_lost[:, None]
        shares = (kept / kept.sum(axis=1, keepdims=True)).astype(np.float32)  # [sum, k, tx]
        turned = shares * turn(shifts.cycles).reshape(-1, count, 1)
        self._interference.notch_out(_transformed(cutter, self._summed(turned), out))
        align_sums(out, turned, shifts.by_frame, shifts.by_slot)
        by_sum, by_channel = np.ones_like(out[:, 0, 0]), np.ones_like(out[0])
        if self._profile.follows_carrier:  # a mover pulls one channel's phase more than all's
            direct = replicas_of(wave).direct_path(out) * np.where(is_lost, 1e-6, 1)[..., None]
            by_sum[:] = cis(-frame_phases(direct))[:, None]
        if weights is not None and not hits.any():  # one pass does both
            by_channel[:], weights = weights, None
        align(out, by_sum, by_channel)
        if hits.any():
            fill_gaps(out, is_lost, noise / count / max(1 - hits.mean(), LEAST_KEPT), wave)
            # A sum that lacks some slots is early or late by so many sums. Move it back.
            offsets = (centred(count) / count @ shares).astype(np.float32)
            out -= offsets[..., None, None] * np.gradient(out, axis=0)
        if weights is not None:
            out *= weights

    def _summed(self, weights: Array) -> Array:
        """Return the held windows' sums under `weights` [sum, k, tx]."""
        held, is_whole = self._held, self._held.dtype == SC16
        sums = np.empty((len(weights), *held.shape[1:]), np.complex64)
        parts = held.view(np.int16 if is_whole else np.float32)
        (_sum_integers if is_whole else _sum_floats)(
            parts.reshape(*weights.shape, *parts.shape[2:]),
            weights * SC16_SCALE if is_whole else weights,
            sums,
        )
        return sums
