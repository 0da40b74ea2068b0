"""From a stream's samples to the spectra of its slots: decode, mix and transform in one pass.

A few frames at a time stay in the processor's cache. The prefixes and the marker are never read.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.fourier import PIECE_VALUES, planned
from gr_afdm.dsp.stream import SC16, SC16_SCALE
from gr_afdm.system.compiled import kernel, reads, writes


def mix_windows(parts: Array, starts: Array, mixer: Array, out: Array) -> None:
    """Set each row of `out` to `parts` from a start on, times `mixer`. All are I and Q in turn."""
    for window in range(len(starts)):
        heard, row = parts[starts[window] :][: len(mixer)], out[window]
        for n in range(len(heard) // 2):
            i, q = np.float32(heard[2 * n]), np.float32(heard[2 * n + 1])
            row[2 * n] = i * mixer[2 * n] - q * mixer[2 * n + 1]
            row[2 * n + 1] = i * mixer[2 * n + 1] + q * mixer[2 * n]


_mix_integers, _mix_floats = (
    kernel(reads(dtype, 1), reads("i8", 1), reads("f4", 1), writes("f4", 2))(mix_windows)
    for dtype in ("i2", "f4")
)


@kernel(reads("i8", 2), writes("i8", 2))
def copy_band(spectra: Array, out: Array) -> None:
    """Do `keep_band` on rows. Each complex value is moved as one integer."""
    size = out.shape[1]
    for row in range(len(out)):
        for n in range(size - size // 2):
            out[row, n] = spectra[row, n]
        below, room = spectra[row, spectra.shape[1] - size // 2 :], out[row, size - size // 2 :]
        for n in range(len(room)):
            room[n] = below[n]


def as_one_stream(samples: Array, starts: Array) -> tuple[Array, Array]:
    """Return samples [n, channel] as a contiguous stream, and where windows start in that.

    A radio gives one channel after the other. Those are one stream of a single channel, in which
    each of the `starts` becomes one for each channel.
    """
    channels, size = samples.shape[1], samples.itemsize
    if channels == 1 or samples.strides[0] != size or samples.strides[1] <= 0:
        return np.ascontiguousarray(samples), starts
    apart = samples.strides[1] // size
    stream = as_strided(samples, (apart * (channels - 1) + len(samples), 1), (size, size))
    return stream, starts[..., None] + apart * np.arange(channels)


class WindowCutter:
    """Transforms windows of a stream times `mixer`, which is as long as one."""

    def __init__(self, mixer: Array) -> None:
        self._mixer = (mixer / len(mixer)).astype(np.complex64)

    def __call__(self, samples: Array, starts: Array, out: Array) -> Array:
        """Fill `out` [frame, slot, channel, bin] with the bins around zero, as `to_band` does.

        It must be contiguous. `starts` [frame, slot] counts from the first of the samples.
        """
        stream, starts = as_one_stream(samples, starts)
        self._transform(stream, starts.ravel(), out.reshape(-1, out.shape[3]).view(np.int64))
        return out

    def _transform(self, stream: Array, starts: Array, rows: Array) -> None:
        channels, length, whole = stream.shape[1], len(self._mixer), stream.dtype == SC16
        mix, parts = (_mix_integers, np.int16) if whole else (_mix_floats, np.float32)
        mixer = np.repeat(self._mixer * SC16_SCALE if whole else self._mixer, channels).view("f4")
        values, starts = stream.view(parts).ravel(), 2 * channels * starts
        step = max(PIECE_VALUES // 4 // (channels * length), 1)
        with planned((step, channels, length), (0, 2, 1)) as plan:  # as the channels lie
            mixed = plan.input_array.swapaxes(1, 2).reshape(step, -1).view(np.float32)
            spectra = plan.output_array.reshape(-1, length).view(np.int64)
            for at in range(0, len(starts), step):
                mix(values, starts[at : at + step], mixer, mixed)
                plan.execute()
                copy_band(spectra, rows[at * channels : (at + step) * channels])
