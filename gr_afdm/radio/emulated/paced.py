"""The air on the wall clock, which waits for nobody.

The channel emulator is slower than real time. So the scene's start is made beforehand, with the
pilot, and is heard over and over whenever the transmitter has kept up.
"""

import time
from collections import deque
from collections.abc import Callable

import numpy as np

from gr_afdm.channel.channel import Channel, Source, repeating
from gr_afdm.channel.impairments import quantise
from gr_afdm.dsp.arrays import Array
from gr_afdm.radio.emulated.air import Air
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.waveform.frame import pilot_frame

LOOP_S, LOOP_BYTES = 1.0, 256 << 20  # at most
# The share of the loop over which its end fades into its start. A mover that jumped back would look
# like lost samples. In 50 ms, a walker's echo changes as much by itself.
FADED = 0.05
SCALE = 2**15  # of sc16, in which the samples are kept, as UHD gets them
REFILLS = 4  # of the device's buffer while it empties once. UHD tops it up with every packet
# These would leave a seam in the loop.
ONE_CLOCK = {"clock_ppm": 0, "sample_clock_ppm": None, "phase_noise_hz": 0, "start_sample": 0}


class PacedAir(Air):
    paced = True

    def __init__(self, profile: Profile, scene: Scene) -> None:
        faults = scene.faults.model_dump(exclude_unset=True) | ONE_CLOCK
        super().__init__(profile, scene.changed(faults=faults))
        self._bursts: deque[list[int]] = deque(maxlen=8)  # each one's first sample and end
        self._began_s, self._dry = time.monotonic(), False

    def move(self, stop: int) -> None:
        super().move(stop)
        frame = pilot_frame(self._profile)
        samples = min(LOOP_S * self.rate_hz, LOOP_BYTES / 4 / self.channel.channels)
        self._signal = _made(self.channel, repeating(frame), int(samples))
        self._noise = _made(self.channel, repeating(0 * frame), int(samples / 32))

    def time(self) -> int:
        return int((time.monotonic() - self._began_s) * self.rate_hz)

    def wait_until(self, sample: int) -> None:
        time.sleep(max(sample - self.time(), 0) / self.rate_hz)

    def send(self, samples: Array, first: int | None, timeout: float, room: int) -> int | None:
        count = samples.shape[1]
        if first is not None:
            self.sending, self.sent_to, self._dry = True, first, False
            self._bursts.append([first, first])
        for done in range(0, count, step := room // REFILLS):
            parts = samples[:, done : done + step].view(np.float32)
            size = (parts * SCALE).astype(np.int16).shape[1] // 2  # as UHD must, packet by packet
            if (emptied := self.sent_to + size - room) > self._bursts[-1][0]:
                self.wait_until(emptied)
            self._dry |= self.time() > self.sent_to
            self.sent_to = max(self.sent_to, self.time()) + size
            if not self._dry:  # or the channels are out of step until the next timed start
                self._bursts[-1][1] = self.sent_to
        return None if self._dry else count

    def hear(
        self,
        first: int,
        count: int,
        bits: int,
        mixer: Callable[[Array], Array] | None = None,
        later: float = 0.0,
    ) -> Array:
        self.wait_until(first + count)
        heard, end = np.empty((len(self._signal), 2 * count), np.float32), first + count
        bursts = [[self._cycle_from, end]] if self._cycle is not None else self._bursts.copy()
        spans = [(max(a, first), min(b, end), a) for a, b in bursts if a < end and b > first]
        if sum(b - a for a, b, _ in spans) < count:
            _fill(heard, self._noise, first)
        for start, stop, began in spans:
            part = heard[:, 2 * (start - first) : 2 * (stop - first)]
            _fill(part, self._signal, start - began % self._profile.frame_samples)
        return heard.view(np.complex64).T


def _made(channel: Channel, source: Source, samples: int) -> Array:
    """Return whole frames of what is heard, as I and Q in turn: [channel, 2 × sample]."""
    chunks, size = max(samples // channel.chunk, 1), 2 * channel.chunk
    made = np.empty((channel.channels, chunks * size), np.int16)
    for index in range(chunks):  # the first of all would lack the echoes of the frame before
        heard = channel.analogue(index + 1, source).T
        if index < (faded := FADED * chunks):
            ramp = np.linspace(index, index + 1, channel.chunk, endpoint=False, dtype=np.float32)
            beyond = channel.analogue(chunks + index + 1, source).T
            heard = beyond + (heard - beyond) * np.minimum(ramp / faded, 1)
        heard = heard / np.float32(channel.full_scale)
        codes = quantise(heard, min(12, channel.scene.faults.bits or 12))
        made[:, index * size :][:, :size] = codes.view(np.float32) * SCALE
    return made


def _fill(room: Array, loop: Array, first: int) -> None:
    at = 2 * first % loop.shape[1]
    while count := min(room.shape[1], loop.shape[1] - at):
        np.multiply(loop[:, at : at + count], np.float32(1 / SCALE), out=room[:, :count])
        room, at = room[:, count:], 0
