"""Monitors of the raw samples: clipping, dead channels, and gaps filled with zeros."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.dsp.stream import SC16
from gr_afdm.errors import named
from gr_afdm.integrity.monitor import Finding
from gr_afdm.integrity.remedies import dead
from gr_afdm.receiver.levels import clipping, weak
from gr_afdm.settings.profile import Profile

# Under the median channel. Empirical: test_clipping_and_a_dead_channel_are_warned_of.
DEAD_DB = 30
STRIDE = 32  # every so many samples one is looked at. Any run of twice as many zeros is found
MOST_CHANNELS = 32  # that are watched for zeros: a limit of cost
# Runs of zeros per slot, from which they are a coarse converter's view of the slots' own silences.
REGULAR_RUNS = 1 / 8


class Stretch(NamedTuple):
    """A part of the stream."""

    first: int
    end: int
    raw: Array  # a few of its samples, [sample, channel]


def levels(stretch: Stretch) -> Iterator[Finding]:
    powers = power(stretch.raw).mean(axis=0)
    if not powers.any():
        yield Finding("zeros", "no signal: every sample is zero. Check the source.", "all")
    if channels := clipping(stretch.raw):
        yield Finding("clipping", f"{named('receive channel', channels)} clipping. Lower the gain.")
    if channels := weak(powers, DEAD_DB):
        yield dead("receive channel", channels)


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
        if samples.dtype == SC16:
            samples = samples.view(np.int32)  # which is zero where I and Q are
        samples, skip = samples[:, :: self._step], -first % STRIDE
        if len(self._tail) + skip == STRIDE and len(samples) >= skip:
            self._note(np.concatenate([self._tail, samples[:skip]])[None], first + skip - STRIDE)
        whole = max(len(samples) - skip, 0) // STRIDE
        self._note(
            samples[skip:][: whole * STRIDE].reshape(whole, STRIDE, -1 if whole else 1),
            first + skip,
        )
        rest = samples[skip + whole * STRIDE :]
        self._tail = rest.copy() if len(samples) >= skip else np.concatenate([self._tail, samples])

    def _note(self, strides: Array, first: int) -> None:
        probes = np.equal(strides[:, 0].real.T, 0, order="C")  # in long rows, which are quicker
        at = np.flatnonzero(probes.any(axis=0))
        if not (len(at) and len(at := at[(strides[at, STRIDE // 2] == 0).any(axis=1)])):
            return
        which = ~strides[at].any(axis=1)
        zero = which.any(axis=1)
        self._starts = np.concatenate([self._starts, first + STRIDE * at[zero]])
        self._which = np.concatenate([self._which, which[zero]])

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
