"""The power maps of a tensor. They are for the eye; no estimator uses them."""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.signal.windows import chebwin

from gr_afdm.dsp.arrays import Array, centred, cis, power
from gr_afdm.dsp.geometry import LIGHT_MPS, steering
from gr_afdm.estimation.response import guarded_doppler, responses
from gr_afdm.receiver.replicas import LEAD
from gr_afdm.receiver.tensor import as_symbols
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.view.micro_doppler import Spectrogram
from gr_afdm.waveform.daft import demodulate, modulate

SPAN_DB, SIDELOBES_DB = 40.0, 45.0
MOST_ELEMENTS = 512  # of a longer array, the middle is shown
STRONGEST = 12  # components of the array's covariance, or Doppler lines, that are drawn
FRAMED_DB = 20  # the axes span the targets down to this far under the strongest
PIXELS = 160  # along a side of the floor


class Map(NamedTuple):
    """Decibels under the peak, [x, y], on even grids, with the targets' places."""

    title: str
    x_label: str
    y_label: str
    x: Array
    y: Array
    levels_db: Array
    marks: Array  # [target, (x, y)]


def _levels(powers: Array) -> Array:
    return 10 * np.log10(np.maximum(powers / (powers.max() or 1), 10 ** (-SPAN_DB / 10)))


@lru_cache(maxsize=8)
def _taper(count: int) -> Array:
    """Return the Dolph-Chebyshev window: the narrowest peak whose sidelobes are off the scale."""
    return np.asarray(chebwin(count, SIDELOBES_DB), np.float32)


def _steady(value: float) -> float:
    """Return the next power of √2, so that an axis seldom changes."""
    return float(2 ** (np.ceil(2 * np.log2(value)) / 2))


def spectrogram_map(drawn: Spectrogram, step_s: float, columns: int = 2000) -> Map:
    """Return a spectrogram on an even grid of at most so many columns. Gaps are dark."""
    step_s = max(step_s, np.ptp(drawn.time_s) / columns)
    places = np.rint((drawn.time_s - drawn.time_s[0]) / step_s).astype(int)
    levels_db = np.full((max(places[-1], 1) + 1, len(drawn.doppler_hz)), -SPAN_DB)
    levels_db[places] = np.maximum(drawn.power_db.T - drawn.power_db.max(), -SPAN_DB)
    times_s = drawn.time_s[0] + step_s * np.arange(len(levels_db))
    labels = f"Micro-Doppler of {drawn.subject}", "Time (s)", "Doppler (Hz)"
    return Map(*labels, times_s, drawn.doppler_hz, levels_db, np.zeros((0, 2)))


class Mapper:
    """Holds a profile's grids."""

    def __init__(self, profile: Profile) -> None:
        self._profile, wave = profile, profile.waveform
        self._lead = LEAD * profile.free_running
        self._filters = lru_cache(maxsize=4)(self._matched_filters)
        most = max(min(guarded_doppler(profile), 2), 1)
        self._shifts = np.linspace(-most, most, 41) if profile.tensor_frames == 1 else np.zeros(1)

        spare = max(profile.rx.elements - MOST_ELEMENTS, 0) // 2
        self._part = slice(spare, profile.rx.elements - spare)
        positions = profile.rx_positions_m[self._part]
        beams = 6 * np.ptp(positions) / wave.wavelength_m
        self._angles = np.linspace(-90, 90, int(np.clip(beams, 181, 721)))
        self._curved = (
            profile.rx.position_m is None and profile.near_field_m > 10 * profile.min_range_m
        )
        self._bends = np.linspace(0, 0.25 / profile.min_range_m, 41 if self._curved else 1)
        sines = np.sin(np.radians(self._angles))
        taper = 1 if profile.rx.positions_wavelengths else _taper(len(positions))
        self._beams = np.array(
            [
                (taper * steering(positions, wave.wavelength_m, sines, bend)).conj().astype("c8")
                for bend in self._bends
            ]
        ).swapaxes(0, 1)

    def _matched_filters(self, latest: float) -> tuple[Array, Array]:
        """Return delays to `latest`, in samples, and their windowed filters [delay, Doppler, M]."""
        wave = self._profile.waveform
        delays = np.linspace(self._lead - 1, latest, int(np.clip(4 * latest, 48, 133)))
        samples = modulate(responses(wave, delays, self._shifts), wave.c1, wave.c2)
        taper = _taper(wave.subcarriers)
        samples = fft.ifft(fft.fft(samples) * fft.ifftshift(taper))
        if self._profile.tensor_frames == 1:  # the Doppler then comes from within a symbol
            samples *= taper
        return delays, demodulate(samples, wave.c1, wave.c2).conj().astype(np.complex64)

    def _latest(self, report: Report, corners: Array) -> float:
        """Return the end of the delay axis: past the floor, and the last echo that matters."""
        profile, wave, targets = self._profile, self._profile.waveform, report.targets
        least_db = max((target.snr_db or 0 for target in targets), default=0) - FRAMED_DB
        delays_s = [target.delay_s for target in targets if (target.snr_db or 0) >= least_db]
        if profile.rx.position_m is not None:
            places = np.array([*product(*corners.T, [profile.tracking.target_height_m])])
            length_m = np.add(*(site.seen(places)[1] for site in profile.poses())).max()
            delays_s.append(
                (length_m - profile.free_running * (profile.baseline_m or 0)) / LIGHT_MPS
            )
        last = max(np.nan_to_num(delays_s), default=wave.prefix) * wave.bandwidth_hz
        return min(self._lead + _steady(max(last, 0) + 1), wave.prefix)

    def __call__(self, tensor: Array, report: Report, corners: Array) -> tuple[Map, ...]:
        """Return the delay-Doppler map and, given angles, the floor or else angle and range."""
        profile, symbols = self._profile, as_symbols(tensor)[:, :, self._part]
        delays, matched = self._filters(self._latest(report, corners))
        delays_s = (delays - self._lead) / profile.waveform.bandwidth_hz
        matched = matched / np.float32(np.abs(symbols[0]).max() or 1)
        if profile.tensor_frames == 1:
            dopplers_hz, powers, snapshots = self._within_a_frame(symbols[0], matched)
        else:
            dopplers_hz, powers, snapshots = self._across_frames(symbols, matched, report)
        marks = np.reshape([(t.delay_s * 1e9, t.doppler_hz) for t in report.targets], (-1, 2))
        delay = "Delay past the direct path (ns)" if profile.free_running else "Delay (ns)"
        labels = "Delay and Doppler", delay, "Doppler (Hz)"
        first = Map(*labels, delays_s * 1e9, dopplers_hz, _levels(powers), marks)
        if profile.is_monostatic:
            start_m = profile.free_running * (profile.baseline_m or 0) / 2
            first = first._replace(
                title="Range and Doppler",
                x_label="Distance (m)",
                x=start_m + delays_s * LIGHT_MPS / 2,
                marks=marks * [LIGHT_MPS / 2e9, 1] + [start_m, 0],
            )
        if profile.rx.elements == 1:
            return (first,)
        if profile.rx.position_m is None:
            return first, self._angle_map(snapshots, delays_s, report)
        return first, self._floor_map(snapshots, delays_s, report, corners)

    def _within_a_frame(self, symbols: Array, matched: Array) -> tuple[Array, Array, Array]:
        """Return the Dopplers, their powers, and [delay, rx, 1, tx] at each delay's strongest.

        A Doppler this coarse would misdirect a transmit beam, so the antennas are only snapshots.
        """
        wave, rows = self._profile.waveform, symbols.reshape(-1, symbols.shape[2]).astype("c8")
        cells = matched.reshape(-1, rows.shape[1])
        gram = rows.T @ rows.conj()
        noise = np.linalg.eigvalsh(gram)[len(gram) // 2]  # summed over all channels, it would show
        powers = ((cells @ gram - noise * cells) * cells.conj()).sum(axis=1).real
        powers = powers.reshape(matched.shape[:2])
        best = matched[np.arange(len(powers)), powers.argmax(axis=1)]
        return self._shifts * wave.spacing_hz, powers, (symbols @ best.T).T[:, :, None]

    def _across_frames(
        self, symbols: Array, matched: Array, report: Report
    ) -> tuple[Array, Array, Array]:
        """Return the Dopplers, their powers, and [delay, rx, tx, line] of the strongest lines."""
        profile = self._profile
        heard = (symbols.reshape(-1, symbols.shape[3]) @ matched[:, 0].T).reshape(len(symbols), -1)
        if profile.removes_static:
            heard -= heard.mean(axis=0)
        fastest = max((abs(target.doppler_hz) for target in report.targets), default=0)
        bins = _steady(max(1.3 * fastest * profile.interval_s, 5))
        most_hz = max(min(bins / profile.interval_s, 0.5 / profile.tensor_frame_s), 1.3 * fastest)
        dopplers_hz = np.linspace(-most_hz, most_hz, 97)
        cycles = np.outer(dopplers_hz * profile.tensor_frame_s, centred(profile.tensor_frames))
        tones = cis(-2 * np.pi * cycles)
        lines = (tones.astype(np.complex64) * _taper(profile.tensor_frames)) @ heard
        lines = lines.reshape(len(lines), *symbols.shape[1:3], -1)
        powers = power(lines).sum(axis=(1, 2))
        best = 4 * np.argsort(-powers[::4].max(axis=1))[:STRONGEST]
        slots = np.outer(dopplers_hz[best] * profile.waveform.slot_s, centred(lines.shape[1]))
        return dopplers_hz, powers.T, (lines[best] * cis(-2 * np.pi * slots)[..., None, None]).T

    def _angle_map(self, snapshots: Array, delays_s: Array, report: Report) -> Map:
        by_delay = snapshots.reshape(*snapshots.shape[:2], -1).astype(np.complex64)
        if self._curved:
            some = by_delay[::3].swapaxes(0, 1).reshape(by_delay.shape[1], -1)
            left, values, _ = np.linalg.svd(some, full_matrices=False)
            powers = power(self._beams @ (left * values)[:, :STRONGEST]).sum(axis=2)
            y, label = self._bends, "1 / range (1/m)"
            marks = [(t.angles_deg[0], 1 / (t.range_m or np.inf)) for t in report.targets]
        else:  # a short array sees no curvature, so the delay stands for the range
            powers = power(self._beams[:, 0] @ by_delay).sum(axis=2).T
            y = delays_s * LIGHT_MPS
            label = (
                "Path past the direct one (m)" if self._profile.free_running else "Path length (m)"
            )
            marks = [(t.angles_deg[0], t.delay_s * LIGHT_MPS) for t in report.targets]
        marked = np.reshape(marks, (-1, 2))
        return Map("Angle and range", "AoA (°)", label, self._angles, y, _levels(powers), marked)

    def _floor_map(self, snapshots: Array, delays_s: Array, report: Report, corners: Array) -> Map:
        """Return the power at the delay and the two angles that each place would give."""
        profile, antennas = self._profile, snapshots.shape[2]
        sines = np.linspace(-1, 1, min(5 * antennas - 3, 65))
        tx = _taper(antennas) * steering(
            centred(antennas) * profile.tx.spacing_wavelengths, 1, sines
        )
        stride = 4 if profile.aperture_m < 4 * profile.waveform.wavelength_m else 1  # degrees
        steered = (tx.conj().astype("c8") @ snapshots.astype("c8")).reshape(
            *snapshots.shape[:2], -1
        )
        cube = power(self._beams[::stride, 0] @ steered)
        cube = cube.reshape(*cube.shape[:2], len(sines), -1).sum(axis=3)  # [delay, AoA, AoD]

        x, y = np.linspace(corners[0], corners[1], PIXELS).T
        grid = np.meshgrid(x, y, profile.tracking.target_height_m, indexing="ij")
        places, legs = np.concatenate(grid, axis=2), []
        for site in profile.poses()[::-1]:
            sine, distance = site.seen(places)
            legs.append((distance, sine, (places - site.centre_m) @ site.axes[1] > 0))
        (back, arrives, seen), (out, leaves, lit) = legs
        delay_s = (back + out - profile.free_running * (profile.baseline_m or 0)) / LIGHT_MPS
        at = [
            (delay_s - delays_s[0]) / (delays_s[1] - delays_s[0]),
            (np.arcsin(arrives) / np.pi + 0.5) * (cube.shape[1] - 1),
            (leaves + 1) / 2 * (len(sines) - 1),
        ]
        powers = ndimage.map_coordinates(cube, at, order=1) * (seen & lit)
        marks = np.reshape([(t.x_m, t.y_m) for t in report.targets if t.x_m is not None], (-1, 2))
        return Map("Echoes on the floor plan", "x (m)", "y (m)", x, y, _levels(powers), marks)
