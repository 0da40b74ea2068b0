"""The receiver for a channel's frequency responses: from snapshots at any times to intervals."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import fft

from gr_afdm.dsp.alignment import match
from gr_afdm.dsp.arrays import Array, delay_ramp, energy, power, wrap
from gr_afdm.errors import NoInterval, log
from gr_afdm.receiver.gap_filling import FEWEST_FRAMES
from gr_afdm.receiver.interval import Interval
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.regridding import regridded
from gr_afdm.receiver.replicas import LEAD
from gr_afdm.receiver.tensor import symbols_shape
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile

LEAST_SHARE = 0.5  # of an interval's snapshots. With fewer, Dopplers have aliases
SAME_SCENE = 0.5  # a squared correlation of two static channels
STEPS = 8  # of the search for a delay, in one sample
STRONG = 1 / 4  # of the highest peak: the direct path is the earliest within 6 dB of it
DRIFT = 0.25  # samples, by which that peak may stray before it is put back


def soundings(time_s: Array, profile: Profile) -> Array:
    """Return records of a `time_s`, its `flags` and an empty `response` [tx, rx, bin]."""
    fields = [("time_s", "f8"), ("flags", "O"), ("response", "c8", symbols_shape(profile)[1:])]
    made = np.zeros(len(time_s), fields)
    made["time_s"], made["flags"] = time_s, ""
    return made


def _aligned(responses: Array, static: Array) -> Array:
    """Return [snapshot, tx, rx, bin] without each one's own gain and delay against `static`."""
    size = static.shape[-1]
    cross = np.einsum("strk,trk->sk", responses, static.conj())
    lags = np.arange(STEPS * size) / STEPS
    rough = lags[power(fft.ifft(fft.fftshift(cross, axes=1), len(lags))).argmax(axis=1)]
    responses = responses * delay_ramp(-rough, size)[:, None, None]
    gains, delays = match(responses.reshape(len(rough), -1, size), static.reshape(1, -1, size))
    return np.asarray(responses * (delay_ramp(-delays, size) / gains[:, None])[:, None, None])


def _first_arrival(static: Array, prefix: int) -> float:
    """Return the delay, in samples, of the earliest strong peak of a channel [tx, rx, bin]."""
    size = static.shape[-1]
    rows = fft.fftshift(static.reshape(-1, size)[:: static[..., 0].size // 64 + 1], axes=1)
    powers = power(fft.ifft(rows, STEPS * size)).sum(axis=0)
    before = np.arange(-STEPS * prefix // 2, 1) + powers.argmax()
    is_peak = (powers >= np.roll(powers, 1)) & (powers >= np.roll(powers, -1))
    is_strong = is_peak & (powers >= STRONG * powers.max())
    return float(wrap(before[is_strong[before].argmax()] / STEPS, size))


class SoundingReceiver:
    """With `direct_path`, each snapshot is aligned on the static channel, as a Wi-Fi card needs."""

    def __init__(
        self,
        profile: Profile,
        weights: Array | None,
        decoupling: tuple[Array, Array] | None,
        latency_s: float | None,
    ) -> None:
        self._profile, self._decoupling, wave = profile, decoupling, profile.waveform
        late = 0.0 if profile.free_running else (latency_s or 0) * wave.bandwidth_hz
        self._weights = delay_ramp(-late, wave.subcarriers) * (1 if weights is None else weights)
        self._static: Array | None = None

    def _on_the_direct_path(self, responses: Array) -> Array:
        before, wave = self._static, self._profile.waveform
        static = _aligned(responses, responses[0]).mean(axis=0)
        if before is not None:
            moved = _aligned(static[None], before)[0]
            if abs(np.vdot(moved, before)) ** 2 > SAME_SCENE * energy(moved) * energy(before):
                static = moved * (energy(before) / energy(moved)) ** 0.5
        if abs(late := _first_arrival(static, wave.prefix) - LEAD) > DRIFT or before is None:
            static = static * delay_ramp(-late, wave.subcarriers)
        self._static = static
        return _aligned(responses, static)

    def _interval(self, start_s: float, heard: Array) -> Interval | None:
        profile = self._profile
        places = (heard["time_s"] - start_s) / profile.frame_s
        share = len(np.unique(places.round())) / profile.frames
        if share < (LEAST_SHARE if profile.frames >= FEWEST_FRAMES else 1):
            return None
        responses = heard["response"] * self._weights
        if profile.free_running:
            responses = self._on_the_direct_path(responses)
        values = regridded(places, responses, profile.frames).astype(np.complex64)
        observed = Observation(profile.waveform, values, "spectra", 1 / share**2)
        observed = observed.mixed(*self._decoupling) if self._decoupling else observed
        flags = tuple(sorted(set(" ".join(heard["flags"]).split()))) or None
        header = Report(time_s=float(start_s), targets=(), flags=flags)
        return Interval(header, observed, values[:0, 0, :, 0])

    def _groups(self, stream: Iterable[Array]) -> Iterator[tuple[float, Array]]:
        """Yield each interval's start and its snapshots. After a pause, it starts on a snapshot."""
        frames, period_s = self._profile.frames, self._profile.frame_s
        held, start_s = soundings(np.zeros(0), self._profile), -np.inf
        for piece in stream:
            held = np.concatenate([held, piece])
            while len(held):
                if held["time_s"][0] - start_s > (frames // 8 + 0.5) * period_s or frames == 1:
                    start_s = held["time_s"][0]
                end_s = start_s + (frames - 0.5) * period_s
                count = int(np.searchsorted(held["time_s"], end_s)) if frames > 1 else 1
                if count == len(held) and held["time_s"][-1] < end_s - period_s:
                    break
                yield start_s, held[:count]
                held, start_s = held[count:], start_s + frames * period_s
        if len(held) > frames - frames // 8:  # only its last snapshots are missing
            yield start_s, held

    def intervals(self, stream: Iterable[Array]) -> Iterator[Interval]:
        """Yield the intervals of pieces of `soundings`."""
        made = dropped = 0
        for group in self._groups(stream):
            interval = self._interval(*group)
            made, dropped = made + bool(interval), dropped + (not interval)
            if interval:
                yield interval
        if not made:
            raise NoInterval(
                f"the channels have no run of {self._profile.frames} snapshots about "
                f"{self._profile.frame_s:.3g} s apart. Lower processing.frames_per_estimate, or "
                "keep one snapshot of each burst."
            )
        if dropped:
            log.warning(f"{dropped} intervals lacked too many snapshots, and gave no report.")
