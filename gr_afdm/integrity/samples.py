"""Monitors of the raw samples: their range, dead and copied channels, and gaps of zeros."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import SC16
from gr_afdm.errors import named
from gr_afdm.integrity.monitor import Finding
from gr_afdm.integrity.remedies import dead
from gr_afdm.receiver.levels import clipping, mean_powers, weak
from gr_afdm.settings.profile import Profile
from gr_afdm.system.compiled import kernel, reads

# Under the median channel. Empirical: test_clipping_and_a_dead_channel_are_warned_of.
DEAD_DB = 30
RIM = 0.02  # of full scale. At an SNR of 30 dB, a tail thins by more than half over so much
FEWEST_AT_RIM = 16
COPIES_APART = 4  # channels: a limit of cost
COPY_LOG_CHANCE = -15  # for each place: a false flag in a year of reports
STRIDE = 32  # every so many samples one is looked at. Any run of twice as many zeros is found
MOST_CHANNELS = 32  # that are watched for zeros: a limit of cost
# Runs of zeros per slot, from which they are a coarse converter's view of the slots' own silences.
REGULAR_RUNS = 1 / 8


class Stretch(NamedTuple):
    """A part of the stream."""

    first: int
    end: int
    raw: Array  # a few of its samples in order, [sample, channel]
    has_noise: bool = False  # for certain


def _wraps(parts: Array) -> bool:
    """Return whether integers fill their range to its end, where a signal's tail would thin."""
    sizes = np.abs(parts).ravel()
    full = 2 ** np.ceil(np.log2(sizes.max() + 1e-30))
    near = sizes[sizes > (1 - 2 * RIM) * full] / full
    last = np.count_nonzero(near > 1 - RIM)
    return last >= max(FEWEST_AT_RIM, len(near) / 3) and not (near * 2**15 % 1).any()


def _copies(stretch: Stretch) -> Iterator[Finding]:
    """Find two channels that agree for longer than their noises would by chance."""
    raw = stretch.raw
    for apart in range(1, min(raw.shape[1], COPIES_APART + 1)):
        same = raw[:, apart:] == raw[:, :-apart]
        if not same.any():
            continue
        same &= raw[:, apart:] != 0
        if same.all() and not stretch.has_noise:  # an emulated wave from broadside
            return
        for first in np.flatnonzero(same.sum(axis=0) > 2).tolist():
            run = int(np.diff(np.flatnonzero(np.r_[True, ~same[:, first], True])).max()) - 1
            chance = (same[:, first].sum() - run + 1) / (len(raw) - run + 2)
            if run * np.log10(chance) < COPY_LOG_CHANCE:
                yield Finding(
                    "copied_channel",
                    f"receive channels {first} and {first + apart} have the same samples. One is a "
                    "copy: check the source's list of channels, and the flowgraph's connections.",
                )
                return


def levels(stretch: Stretch) -> Iterator[Finding]:
    powers = mean_powers(stretch.raw)
    if not powers.any():
        yield Finding("zeros", "no signal: every sample is zero. Check the source.", "all")
    parts = np.ascontiguousarray(stretch.raw.T).view(stretch.raw.real.dtype)
    if parts.min() >= 0 < parts.std():
        yield Finding(
            "datatype",
            "no sample is below zero, so their sign is not extended, or they are unsigned. Check "
            "the datatype, and the count of bits in the recorder.",
        )
    elif channels := clipping(stretch.raw):
        yield Finding("clipping", f"{named('receive channel', channels)} clipping. Lower the gain.")
    elif _wraps(parts):
        yield Finding(
            "clipping", "the samples pass full scale, and wrap round. Lower the gain.", "wrap"
        )
    yield from _copies(stretch)
    if channels := weak(powers, DEAD_DB):
        yield dead("receive channel", channels)


def zero_strides(strides: Array) -> Array:
    """Return which of [stride, sample, channel] are zero throughout. One sample mostly tells."""
    count, length, channels = strides.shape
    are_zero = np.empty((count, channels), np.bool_)
    for at in range(count):
        for channel in range(channels):
            n = 0
            while n < length and strides[at, n, channel] == 0:
                n += 1
            are_zero[at, channel] = n == length
    return are_zero


_zero_strides = {
    np.dtype(kind): kernel(reads(kind, 3, contiguous=False))(zero_strides) for kind in ("i4", "c8")
}


class Zeros:
    """Finds runs of exact zeros, which no receiver's noise gives. `see` takes the whole stream."""

    def __init__(self, profile: Profile) -> None:
        wave = self._wave = profile.waveform
        self._silence = (
            wave.slot - wave.subcarriers + wave.prefix
        ) * wave.oversampling  # any delay
        self._channels = np.arange(profile.rx.channels)[:: -(-profile.rx.channels // MOST_CHANNELS)]
        self._step = int(self._channels[1]) if len(self._channels) > 1 else 1
        self._tail = np.ones((0, len(self._channels)), np.complex64)  # from the last probe on
        self._starts = np.zeros(0, int)  # of the strides that are all zero on some channel
        self._which = np.zeros((0, len(self._channels)), bool)

    def see(self, samples: Array, first: int) -> None:
        is_whole = samples.dtype == SC16  # as one integer, that is zero where I and Q are
        samples = samples.view(np.int32) if is_whole else samples.astype(np.complex64, copy=False)
        samples, skip = samples[:, :: self._step], -first % STRIDE
        if len(self._tail) + skip == STRIDE and len(samples) >= skip:
            joined = np.concatenate([self._tail, samples[:skip]], dtype=np.complex64)
            self._note(joined[None], first + skip - STRIDE)
        whole = max(len(samples) - skip, 0) // STRIDE
        self._note(
            samples[skip:][: whole * STRIDE].reshape(whole, STRIDE, -1 if whole else 1),
            first + skip,
        )
        rest = samples[skip + whole * STRIDE :]
        self._tail = rest.copy() if len(samples) >= skip else np.concatenate([self._tail, samples])

    def _note(self, strides: Array, first: int) -> None:
        which = _zero_strides[strides.dtype](strides)
        if which.any():
            at = np.flatnonzero(which.any(axis=1))
            self._starts = np.concatenate([self._starts, first + STRIDE * at])
            self._which = np.concatenate([self._which, which[at]])

    def forget(self, before: int) -> None:
        kept = self._starts + STRIDE > before
        self._starts, self._which = self._starts[kept], self._which[kept]

    def __call__(self, stretch: Stretch) -> Iterator[Finding]:
        inside = (self._starts + STRIDE > stretch.first) & (self._starts < stretch.end)
        if not inside.any():
            return
        alive = stretch.raw[:, self._channels].any(axis=0)  # a silent channel is a dead one
        inside &= (self._which & alive).any(axis=1)
        starts, which = self._starts[inside], self._which[inside] & alive
        runs = np.flatnonzero(np.diff(starts, prepend=-2 * STRIDE) > STRIDE)
        lengths = STRIDE * np.diff(runs, append=len(starts))
        slots = (stretch.end - stretch.first) / self._wave.slot_samples
        # In the symbols' own silences, only a longer run is a gap.
        regular = np.count_nonzero(lengths <= self._silence) >= max(REGULAR_RUNS * slots, 2)
        if not len(runs) or lengths.max() <= self._silence * (regular or slots < 3):
            return
        run = runs[lengths.argmax()]
        channels = self._channels[which[run]].tolist()
        where = "all channels are" if which[run].all() else named("receive channel", channels)
        yield Finding(
            "zeros",
            f"{where} filled with zeros for about {lengths.max()} samples, at "
            f"{starts[run] / self._wave.sample_rate_hz:.6f} s. The recorder has probably lost "
            "samples there. Lower the rate, or write to a faster disk.",
        )
