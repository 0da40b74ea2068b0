"""The receiver for `sync = "shared_clock"`: the stream starts on a frame, so it only counts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from gr_afdm.dsp.arrays import Array, delay_ramp
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError, NoInterval, log
from gr_afdm.receiver.gap_filling import FEWEST_FRAMES, fill_gaps
from gr_afdm.receiver.interference import Interference
from gr_afdm.receiver.interval import Interval
from gr_afdm.receiver.levels import glance, levels_db
from gr_afdm.receiver.link_slots import LinkSlots
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.replicas import LEAD
from gr_afdm.receiver.symbols import cut_windows, to_band
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile


class Framer:
    """Cuts a stream into intervals. `weights` are a calibration's, [tx, channel, M]."""

    locked = True

    def __init__(
        self,
        profile: Profile,
        weights: Array | None = None,
        link: LinkSlots | None = None,
        latency_s: float = 0.0,
    ) -> None:
        self._profile, self._calibrated, self._link = profile, weights, link
        self.delay_by(latency_s)
        self._flags: tuple[str, ...] | None = None
        self._pieces: list[Array] = []
        self._held = 0
        self._position = 0  # of the next sample, counting lost ones
        self._intervals = 0

    def delay_by(self, latency_s: float) -> None:
        """Take out a delay that all channels share: whole samples by counting, the rest by a ramp.

        With a cyclic prefix the windows open early, so that they hold a near echo's precursors.
        """
        wave, self._weights = self._profile.waveform, self._calibrated
        late = latency_s * wave.sample_rate_hz
        lead = min(LEAD, wave.prefix // 4) * wave.oversampling * (wave.cyclic and bool(late))
        whole, idle = round(late) - lead, wave.slot - wave.prefix - wave.subcarriers
        # A slot's spare samples take what they can, so that the last frame of a file stays whole.
        self._shift = int(np.clip(whole, *wave.oversampling * np.array([-wave.prefix, idle])))
        self._start = int(whole) - self._shift
        if abs(rest := (late - whole) / wave.oversampling) > 1e-6:
            ramp = delay_ramp(-rest, wave.subcarriers).astype(np.complex64)
            self._weights = ramp if self._weights is None else self._weights * ramp
        if self._start and self._profile.period_samples and not self._profile.radio:
            raise AfdmError(
                f"the calibration's latency of {latency_s:.3g} s does not fit in a burst. Raise "
                "waveform.slot by as much, or leave processing.report_every_s out."
            )

    def push(self, samples: Array) -> Iterator[Interval]:
        whole = self._profile.interval_samples
        while len(samples):
            skip = 0 if self._held else (self._start - self._position) % self._profile.frame_samples
            piece = samples[: skip or whole - self._held]
            samples = samples[len(piece) :]
            self._position += len(piece)
            if skip:
                continue
            self._held += len(piece)
            self._pieces.append(piece if self._held == whole else piece.copy())
            if self._held == whole:
                joined = np.concatenate(self._pieces) if len(self._pieces) > 1 else piece
                self._pieces, self._held = [], 0
                self._intervals += 1
                yield self._interval(joined)

    def _interval(self, samples: Array) -> Interval:
        profile, wave = self._profile, self._profile.waveform
        time_s = (self._position - len(samples)) / wave.sample_rate_hz
        raw = glance(samples)
        header = Report(time_s=time_s, targets=(), levels_db=levels_db(raw), flags=self._flags)
        windows = self._windows(samples)
        self._to_link(windows)
        observed = Observation(wave, windows[:, : profile.tx.elements], "windows")
        if profile.frames >= FEWEST_FRAMES:
            observed, share = self._without_interference(observed.spectra())
            header = replace(header, interference=share)
        if self._weights is not None:
            observed = Observation(wave, observed.spectra() * self._weights, "spectra")
        return Interval(header, observed, raw)

    def _windows(self, samples: Array) -> Array:
        """Return a view [frame, slot, channel, sample] of the whole frames in some samples."""
        profile, wave = self._profile, self._profile.waveform
        shape = len(samples) // profile.frame_samples, profile.frame_slots, wave.slot_samples
        slots = samples[: shape[0] * profile.frame_samples].reshape(*shape, samples.shape[1])
        return cut_windows(slots.swapaxes(2, 3), wave, self._shift)

    def _to_link(self, windows: Array) -> None:
        if link := self._link:
            for first in range(0, len(windows), link.frames):
                some = windows[first : first + link.frames]
                to_band(some, self._profile.waveform, out=link.room(len(some)))
                if link.is_due(first + link.frames >= len(windows)):
                    link.hand_over()

    def _flush(self) -> None:
        """Give the link the frames of a torn interval."""
        if self._link:
            if self._pieces:
                self._to_link(self._windows(np.concatenate(self._pieces)))
            self._link.hand_over()

    def _without_interference(self, spectra: Array) -> tuple[Observation, float]:
        """Return an interval with its tones notched and its bursts filled in, and their share."""
        self._interference.find_tones(spectra)
        noise, _ = self._interference.clean(spectra)
        wave, hits = self._profile.waveform, self._interference.hits(noise)
        if not hits.all():
            fill_gaps(spectra, hits, float(noise[~hits].mean()), wave)
        return Observation(wave, spectra, "spectra"), round(float(hits.mean()), 4)

    @cached_property
    def _interference(self) -> Interference:
        return Interference(self._profile.waveform)

    def gap(self, gap: Gap) -> None:
        lost, at_s = gap.lost, self._position / self._profile.waveform.sample_rate_hz
        if lost is None and self._position % self._profile.frame_samples:
            self._flags = ("out_of_step",)
            log.warning(
                f"the stream breaks at {at_s:.6f} s, inside a frame, by an unknown count. That "
                "interval is dropped; later ones are right only if whole frames or none were lost."
            )
        elif (lost or self._held) and not gap.planned:
            log.warning(f"samples were lost at {at_s:.6f} s. The torn interval is dropped.")
        self._flush()
        self._pieces, self._held = [], 0
        self._position += lost or 0

    def finish(self) -> None:
        self._flush()
        if not self._intervals:
            raise NoInterval(
                f"the stream ended after {self._position} samples, without one whole interval of "
                f"{self._profile.interval_samples}. Record longer, or lower the profile's "
                "processing.frames_per_estimate."
            )
        if self._held > self._profile.frame_samples * bool(self._profile.radio):  # its spare one
            use = "give no report" if self._link else "were not used"
            log.warning(f"the last {self._held} samples make no whole interval and {use}.")
