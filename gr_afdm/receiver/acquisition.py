"""Finding the frame and the carrier frequency offset (CFO) from nothing, by the frame's marker."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import (
    Array,
    delay_ramp,
    energy,
    neg_log_pfa,
    parabola_peak,
    phasor,
    power,
    wrap,
)
from gr_afdm.dsp.fourier import transform
from gr_afdm.receiver.long_frames import ALIAS_SIGMAS, FRAMES, clock_offsets
from gr_afdm.receiver.symbols import cut_windows
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.pilot import marker_symbol
from gr_afdm.waveform.prefix import add_prefix

# Limits of cost on what is summed non-coherently. Empirical: `snr_db` in benchmarks/faults.py.
MOST_FRAMES = 8
MOST_CHANNELS = 4
OFFSET_STEP = 0.5  # subcarriers between the CFOs that are tried; half a step off loses 0.9 dB
# The SNR per marker and channel above which echoes matter more than noise. Empirical:
# benchmarks/faults.py.
CLEAR_SNR = 100.0
FALSE_LOCK_NATS = 6  # noise passes anywhere in the search with a chance of about e⁻⁶, or 0.25%
PEAK_RATIO = 1.5  # over the best peak at another delay. Empirical: test_no_signal_is_said
# The share of the strongest marker's power from which the signal has begun. Empirical:
# test_lock_from_anywhere_with_two_independent_clocks.
PRESENT = 0.2


# Limiters: groups of bins or samples may have so many times the power of the usual group. Both are
# over what the frame's own silences and spectrum give. A tone or a burst is cut down to that.
GROUP, TONE_LIMIT, BURST_LIMIT = 64, 5.0, 3.0


def _limited(values: Array, most: float, percent: float) -> Array:
    """Return [channel, n] with no group over `most` times that percentile of the groups' powers."""
    starts = np.arange(0, values.shape[1], GROUP)
    sizes = np.diff(starts, append=values.shape[1])
    powers = np.add.reduceat(power(values).sum(axis=0), starts) / sizes + 1e-30
    limit = max(most * np.percentile(powers, percent), 1e-6 * powers.max())
    return values * np.repeat(np.sqrt(np.minimum(limit / powers, 1)), sizes).astype(np.float32)


class Acquired(NamedTuple):
    position: float  # of the first whole frame's start, along the direct path
    carrier_offset_hz: float | None  # None if the signal starts too late here to measure it
    slip: float = 0.0  # of the sample clock, in samples per frame, where that is measured
    best_channel: int = 0  # which hears the marker most strongly


class Acquisition:
    """Searches `needed` samples for the marker, over every delay and carrier offset."""

    def __init__(self, profile: Profile) -> None:
        self._profile, wave = profile, profile.waveform
        error = profile.processing.max_clock_ppm * 1e-6
        # The frames over which the clock's error moves the marker by half a sample.
        steady = int(wave.oversampling / (2 * error * profile.frame_samples + 1e-9))
        self._frames = int(np.clip(steady, 1, min(MOST_FRAMES, profile.frames)))
        self._marker = cut_windows(add_prefix(marker_symbol(wave), wave), wave)
        self._lead = wave.prefix * wave.oversampling
        self._searched = self._frames * profile.frame_samples + self._lead + len(self._marker)
        self._size = fft.next_fast_len(self._searched)
        # The frames that give a link's offsets may start as late as the end of the second.
        self.needed = (FRAMES + 2) * profile.frame_samples if profile.link else self._searched
        self._matched = fft.fft(self._marker, self._size, norm="forward").conj()
        steps = np.ceil(error * wave.carrier_hz / wave.spacing_hz / OFFSET_STEP)
        self._offsets_hz = np.arange(-steps, steps + 1) * OFFSET_STEP * wave.spacing_hz
        delays = np.arange(-2, wave.prefix / 2, 0.5) * wave.oversampling
        echoes = fft.ifft(fft.fft(self._marker) * delay_ramp(delays, len(self._marker)))
        _, values, rows = np.linalg.svd(echoes, full_matrices=False)
        self._echoes = rows[values > 0.03 * values[0]]  # down to -30 dB; empirical

    def __call__(self, samples: Array, near_hz: float | None = None) -> Acquired | None:
        """Return where a frame starts in [sample, channel], or None if no marker is heard.

        If the CFO is known to be `near_hz`, the three nearest are all that is tried.
        """
        offsets_hz = self._offsets_hz
        if near_hz is not None:
            offsets_hz = offsets_hz[np.argsort(np.abs(offsets_hz - near_hz))[:3]]
        wave, length = self._profile.waveform, self._profile.frame_samples
        stride = -(-samples.shape[1] // MOST_CHANNELS)
        heard = samples[: self.needed, ::stride].T
        heard = heard - heard.mean(axis=1, keepdims=True)
        heard = heard / (np.abs(heard).max() or 1)
        heard = _limited(fft.ifft(_limited(fft.fft(heard), TONE_LIMIT, 75)), BURST_LIMIT, 30)
        spectra = fft.fft(heard[:, : self._searched], self._size)
        early = self._lead // 2  # a frame that lacks only some of its first prefix is whole enough
        folded = np.empty((len(offsets_hz), length))
        for row, offset_hz in zip(folded, offsets_hz, strict=True):
            matched = np.roll(self._matched, round(offset_hz / wave.sample_rate_hz * self._size))
            match = power(transform(spectra, matched, inverse=True)).sum(axis=0)
            row[:] = match[early:][: self._frames * length].reshape(-1, length).sum(axis=0)
        offset, lag = map(int, np.unravel_index(folded.argmax(), folded.shape))
        if not self._stands_out(folded, lag, self._frames * len(heard)):
            return None

        starts = early + lag + length * np.arange(self._frames)
        windows = heard[:, starts[:, None] + np.arange(len(self._marker))]
        windows = self._derotated(windows, offsets_hz[offset])
        by_channel = power(windows @ self._marker.conj())
        strengths, best = by_channel.sum(axis=0), stride * int(by_channel.sum(axis=1).argmax())
        first = int(np.argmax(strengths > PRESENT * strengths.max()))
        position = starts[first] - self._lead
        position += parabola_peak(folded[offset].take([lag - 1, lag, lag + 1], mode="wrap"), 1) - 1
        if first > 1:
            return Acquired(position, None)
        snr = folded[offset, lag] / folded.mean() - 1
        if self._profile.link:
            rough_hz = self._carrier(windows[:, first : first + 1], offsets_hz[offset], snr)
            offsets = clock_offsets(self._profile, heard, position, rough_hz or 0.0)
            return offsets and Acquired(position, *offsets)
        offset_hz = self._carrier(windows[:, first:], offsets_hz[offset], snr)
        return None if offset_hz is None else Acquired(position, offset_hz, best_channel=best)

    def _stands_out(self, folded: Array, lag: int, count: int) -> bool:
        """Return whether the peak passes a CFAR test, and is above what any other signal gives."""
        mean, peak = folded.mean(), folded.max()
        if (
            not mean
            or neg_log_pfa(peak / mean * count, count) < np.log(folded.size) + FALSE_LOCK_NATS
        ):
            return False
        apart = np.abs(wrap(np.arange(folded.shape[1]) - lag, folded.shape[1]))
        return bool(peak - mean > PEAK_RATIO * (folded[:, apart > self._lead].max() - mean))

    def _derotated(self, windows: Array, offset_hz: float) -> Array:
        rate_hz = self._profile.waveform.sample_rate_hz
        return windows * phasor(-offset_hz / rate_hz, windows.shape[-1])

    def _carrier(self, windows: Array, coarse_hz: float, snr: float) -> float | None:
        """Return the CFO of marker windows [channel, frame, sample].

        The phase step per frame is precise but repeats at the frame rate. The phase slope within
        a marker picks the alias, and the signal is too weak to use if it cannot do so safely.
        """
        spacing_hz, rate_hz = self._profile.waveform.spacing_hz, 1 / self._profile.frame_s
        shapes = self._echoes if snr > CLEAR_SNR else self._marker[None]
        grid = np.linspace(-0.4, 0.4, 33) * spacing_hz  # past the coarse step's ±0.25
        rows, filters = windows.reshape(-1, windows.shape[-1]), shapes.conj().T.astype(np.complex64)
        match = np.array([energy(self._derotated(rows, f) @ filters) for f in grid])
        fine_hz = grid[0] + parabola_peak(match, int(match.argmax())) * (grid[1] - grid[0])
        if windows.shape[1] == 1:
            return coarse_hz + fine_hz
        # The Cramér-Rao bound of a tone's frequency: 0.39 is √6 / 2π.
        deviation_hz = 0.39 * spacing_hz * np.sqrt((1 + 1 / snr) / (snr * windows[..., 0].size))
        if ALIAS_SIGMAS * deviation_hz > rate_hz and snr < CLEAR_SNR:
            return None
        peaks = self._derotated(windows, fine_hz) @ self._marker.conj()
        across_hz = np.angle(np.vdot(peaks[:, :-1], peaks[:, 1:])) / (2 * np.pi) * rate_hz
        return float(coarse_hz + fine_hz + wrap(across_hz - coarse_hz - fine_hz, rate_hz))
