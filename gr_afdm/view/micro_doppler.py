"""One track's micro-Doppler: a beam that follows it, then a short-time Fourier transform (STFT)."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from gr_afdm.dsp.arrays import Array, centred, cis, delay_ramp, energy, power
from gr_afdm.dsp.geometry import LIGHT_MPS, steering
from gr_afdm.errors import AfdmError
from gr_afdm.estimation.bistatic import Sites
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.replicas import LEAD
from gr_afdm.report import Target, Track
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.pilot import pilot_symbol

FEWEST_FRAMES = 16
# The window lasts while a path grows by so many wavelengths at 1 m/s: 0.13 s at 5.8 GHz, a quarter
# of a step, with a resolution of 0.6 m/s.
WINDOW_WAVELENGTHS, HOPS, BINS = 2.5, 8, 193
SPAN_MPS = 10.0  # of a path's rate. A walker's foot reaches 4 m/s, and the path twice that
CLUTTER_S = 2.0  # the memory of the static channel: a few steps
SAME_LOCK = 0.5  # squared correlation with that, under which the receiver has locked anew
LOADING = 1e-2  # diagonal. It makes each null about 40 dB deep, and bounds the noise that it costs


class Spectrogram(NamedTuple):
    track_id: int  # 0 without angles, where it follows the strongest target
    time_s: Array  # of each window's middle. Those that a gap would cut are left out
    doppler_hz: Array
    power_db: Array  # [Doppler, time]

    @property
    def subject(self) -> str:
        return f"track {self.track_id}" if self.track_id else "the strongest target"


def has_micro_doppler(profile: Profile) -> bool:
    return (
        profile.rx.elements == 1 or not profile.no_tracks
    ) and profile.tensor_frames >= FEWEST_FRAMES


class Beam:
    """Turns intervals into one track's signal, with nulls on the clutter and the other tracks."""

    def __init__(self, profile: Profile) -> None:
        self._profile, self._pilot = profile, fft.fft(pilot_symbol(profile.waveform))
        self._static: Observation | None = None
        self._intervals = 0

    def _signature(self, track: Track | Target) -> tuple[Array, float]:
        """Return a track's steering vector [tx × rx], and its delay in samples."""
        profile, wave = self._profile, self._profile.waveform
        if isinstance(track, Target):
            sine = np.sin(np.radians(track.aod_deg or 0))
            delay = track.delay_s * wave.bandwidth_hz + LEAD * profile.free_running
            return steering(profile.tx_positions_m, wave.wavelength_m, sine), delay
        place, sites = np.array([[track.x_m, track.y_m]]), Sites.of(profile)
        arrives, leaves, length_m, curvature = sites.predicted(place)[0][0]
        rate_mps = sites.gradients(place)[0][0] @ [track.vx_mps, track.vy_mps]
        rx = steering(profile.rx_positions_m, wave.wavelength_m, arrives, curvature)
        tx = steering(profile.tx_positions_m, wave.wavelength_m, leaves)
        tx *= cis(-2 * np.pi * rate_mps / wave.wavelength_m * wave.slot_s * centred(len(tx)))
        length_m -= profile.free_running * (profile.baseline_m or 0)
        delay = length_m / LIGHT_MPS * wave.bandwidth_hz + LEAD * profile.free_running
        return np.outer(tx, rx).ravel(), delay

    def _clutter(self, mean: Observation) -> Observation:
        """Return the static channel, averaged for far longer than the estimator's."""
        new, old = mean.values, (self._static or mean).values
        match = np.vdot(old, new)
        if abs(match) ** 2 < SAME_LOCK * energy(old) * energy(new):
            self._intervals = 0
        self._intervals += 1
        share = max(1 / self._intervals, min(self._profile.interval_s / CLUTTER_S, 1))
        old = old * complex(np.exp(1j * np.angle(match)))
        self._static = Observation(mean.wave, old + share * (new - old), mean.stage)
        return self._static

    def __call__(
        self, observed: Observation, track: Track | Target, others: Sequence[Track]
    ) -> Array:
        """Return a sample for each frame."""
        wanted, delay = self._signature(track)
        matched = (self._pilot * delay_ramp(delay, len(self._pilot))).conj()
        matched /= energy(matched) / len(matched)  # so that an echo of the pilot gives its gain
        static = self._clutter(observed.mean()).filtered(matched).ravel()
        heard = observed.filtered(matched).reshape(len(observed.values), -1) - static
        nulls = [static] * self._profile.follows_carrier  # its phase noise, and the loop's wobble
        nulls += [self._signature(other)[0] for other in others]
        weights = wanted
        if nulls := nulls[: len(wanted) // 4]:  # minimum variance, distortionless (MVDR)
            units = np.array([null / (np.linalg.norm(null) or 1) for null in nulls]).T
            gram = units.conj().T @ units + LOADING * np.eye(len(nulls))
            weights = wanted - units @ np.linalg.solve(gram, units.conj().T @ wanted)
        return np.asarray(heard @ weights.conj() / np.vdot(weights, wanted))


class MicroDoppler:
    """The spectrogram of the track `wanted`, or else of the first. `seconds` limits its memory."""

    def __init__(self, profile: Profile, wanted: int | None, seconds: float | None = None) -> None:
        if profile.no_tracks and (wanted or profile.rx.elements > 1):
            raise AfdmError(profile.no_tracks)
        if profile.tensor_frames < FEWEST_FRAMES:
            raise AfdmError(
                f"a spectrogram needs {FEWEST_FRAMES} frames in an interval, but the profile's "
                f"processing.frames_per_estimate is {profile.tensor_frames}."
            )
        self._profile, self._beam, self.track_id = profile, Beam(profile), wanted
        frames = WINDOW_WAVELENGTHS * profile.waveform.wavelength_m / profile.tensor_frame_s
        frames = min(frames, profile.tensor_frames) if profile.in_bursts else frames
        self._window = np.hanning(max(round(frames), FEWEST_FRAMES) + 2)[1:-1]
        self._hop = len(self._window) // HOPS
        self._hop_s, self._kept_s = self._hop * profile.tensor_frame_s, seconds or np.inf
        # From one column of a picture to the next. A burst's column fills the pause after it.
        period_s = (profile.period_samples or 0) / profile.waveform.sample_rate_hz
        self.step_s = period_s or self._hop_s
        self._strongest: Target | None = None
        self._columns: deque[tuple[float, Array]] = deque()
        self._held, self._end_s = np.zeros(0, complex), -np.inf
        self._dopplers_hz, self._transform = np.zeros(0), np.zeros((0, 0))

    def _choose_axis(self, track: Track | Target) -> None:
        profile = self._profile
        if isinstance(track, Track):
            speed_mps = np.hypot(track.vx_mps, track.vy_mps)
        else:
            speed_mps = abs(track.doppler_hz) * profile.waveform.wavelength_m / 2
        most_hz = max(SPAN_MPS, 3 * speed_mps) / profile.waveform.wavelength_m
        self._dopplers_hz = np.linspace(-1, 1, BINS) * min(most_hz, 0.5 / profile.tensor_frame_s)
        cycles = np.outer(centred(len(self._window)), self._dopplers_hz * profile.tensor_frame_s)
        weights = self._window[:, None] / self._window.sum()
        self._transform = (cis(-2 * np.pi * cycles) * weights).astype(np.complex64)

    def add(
        self,
        time_s: float,
        observed: Observation,
        tracks: Sequence[Track],
        targets: Sequence[Target] = (),
    ) -> None:
        """Take the interval that starts at `time_s`. It is only on loan."""
        if self._profile.no_tracks and targets:
            self.track_id, self._strongest = 0, targets[0]
        if self.track_id is None and tracks:
            self.track_id = min(track.id for track in tracks)
        track = next((track for track in tracks if track.id == self.track_id), self._strongest)
        if track is None:
            return
        if not len(self._dopplers_hz):
            self._choose_axis(track)
        frame_s, size = self._profile.tensor_frame_s, len(self._window)
        earlier = self._held if abs(time_s - self._end_s) < frame_s else self._held[:0]
        if self._profile.in_bursts and not self._profile.period_samples and self._columns:
            self.step_s = time_s - self._end_s + self._profile.interval_s  # as fast as they come
        signal = self._beam(observed, track, [other for other in tracks if other is not track])
        self._held, self._end_s = np.append(earlier, signal), time_s + self._profile.interval_s
        if len(self._held) >= size:
            windows = sliding_window_view(self._held.astype(np.complex64), size)[:: self._hop]
            first_s = self._end_s - (len(self._held) - size / 2) * frame_s
            for number, column in enumerate(power(windows.copy() @ self._transform)):  # for BLAS
                self._columns.append((first_s + number * self._hop_s, column))
            while self._columns[0][0] < self._columns[-1][0] - self._kept_s:
                self._columns.popleft()
            self._held = self._held[len(windows) * self._hop :]

    def spectrogram(self) -> Spectrogram | None:
        """Return it so far. Another thread may be adding meanwhile."""
        if self.track_id is None or not (columns := self._columns.copy()):
            return None
        times_s, powers = map(np.array, zip(*columns, strict=True))
        levels_db = 10 * np.log10(np.maximum(powers.T, 1e-30))
        return Spectrogram(self.track_id, times_s, self._dopplers_hz, levels_db)
