"""The fixed grid of chunks in which output is made, and the receiver's clock on it."""

import math

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.settings import limits
from gr_afdm.settings.faults import Faults
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import Waveform

CHUNK_SAMPLES = 8192  # at least, where an interval is as long
MARGIN = 128  # samples each side of a chunk for the tails of a fractional delay, half of it a ramp
_RAMP = np.sin(np.linspace(0, np.pi / 2, MARGIN // 2, dtype=np.float32)) ** 2


class Grid:
    """Each chunk is made from a span of `size` samples, in which it starts at `history`."""

    def __init__(self, profile: Profile, faults: Faults, start: int, carrier_cycles: float) -> None:
        wave = profile.waveform
        frames = min(profile.frames, math.ceil(CHUNK_SAMPLES / profile.frame_samples))
        self.chunk = frames * profile.frame_samples
        self.history = wave.prefix * wave.oversampling + MARGIN
        self.size = fft.next_fast_len(self.history + self.chunk + MARGIN + 1)
        self.rate_hz = wave.sample_rate_hz
        ppm = faults.clock_ppm if faults.sample_clock_ppm is None else faults.sample_clock_ppm
        self.pace = 1 / (1 + ppm * 1e-6)  # transmitted samples per received one
        self.start, self._late = start, faults.latency_s * wave.sample_rate_hz
        self.cfo_hz = -faults.clock_ppm * 1e-6 * wave.carrier_hz
        self.carrier_cycles = carrier_cycles  # the phase between the oscillators at time zero

    def time_s(self, sample: float) -> float:
        """Return the scene's time at a received sample."""
        return (sample * self.pace + self.start) / self.rate_hz

    def span(self, index: int) -> tuple[int, int]:
        """Return the first and the count of the transmitted samples that a chunk is made from."""
        first = math.floor(index * self.chunk * self.pace - self._late) + self.start
        return first - self.history, self.size

    def advance(self, index: int, sample: float) -> float:
        """Return by how much of a sample the transmitter is ahead, at a sample of a chunk."""
        return (index * self.chunk * self.pace - self._late) % 1 + (self.pace - 1) * sample


def late_echo(wave: Waveform, what: str, delay_s: float) -> AfdmError:
    """Return the refusal of an echo past the prefix. It offers only a remedy that is allowed."""
    prefix = math.ceil(delay_s * wave.bandwidth_hz)
    remedy = f"raise the profile's waveform.prefix to {prefix}"
    if prefix > limits.PREFIX:
        remedy = f"lower the profile's bandwidth_hz: no prefix may be over {limits.PREFIX}"
    elif prefix > min(wave.subcarriers // 2, wave.slot - wave.subcarriers):
        remedy += ", with subcarriers of twice that and a slot that holds both"
    return AfdmError(
        f"scene: {what}, later than the prefix ({wave.prefix / wave.bandwidth_hz:.4g} s). "
        f"Bring it closer, or {remedy}."
    )


def faded(span: Array, size: int = 0) -> Array:
    """Return a span [..., sample] with faded ends, which an FFT may wrap, and zeros to `size`."""
    count = span.shape[-1]
    padded = np.zeros((*span.shape[:-1], size or count), np.complex64)
    padded[..., :count] = span
    padded[..., : len(_RAMP)] *= _RAMP
    padded[..., count - len(_RAMP) : count] *= _RAMP[::-1]
    return padded
