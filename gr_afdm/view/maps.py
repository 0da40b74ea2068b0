"""The two power maps of a tensor. They are for the eye; no estimator uses them."""

from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, centred, cis, power
from gr_afdm.dsp.geometry import LIGHT_MPS, steering
from gr_afdm.estimation.response import guarded_doppler, responses
from gr_afdm.receiver.loops import LEAD
from gr_afdm.receiver.tensor import as_symbols
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile

SPAN_DB = 40.0
MOST_ELEMENTS = 512  # of a longer array, the middle is shown
STRONGEST = 12  # components of the array's covariance that are drawn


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


class Mapper:
    """Holds a profile's grids."""

    def __init__(self, profile: Profile) -> None:
        self._profile, wave = profile, profile.waveform
        self._delays = np.linspace(-1, wave.prefix, min(4 * wave.prefix + 5, 133))
        self._delays_s = (self._delays - LEAD * profile.free_running) / wave.bandwidth_hz
        most = min(guarded_doppler(profile), 2) if profile.frames == 1 else 0
        self._shifts = np.linspace(-1, 1, 41) * max(most, 1) if profile.frames == 1 else np.zeros(1)
        self._matched = responses(wave, self._delays, self._shifts).conj().astype(np.complex64)

        spare = max(profile.rx.elements - MOST_ELEMENTS, 0) // 2
        self._part = slice(spare, profile.rx.elements - spare)
        positions = profile.rx_positions_m[self._part]
        beams = 6 * np.ptp(positions) / wave.wavelength_m
        self._angles = np.linspace(-90, 90, int(np.clip(beams, 181, 721)))
        self._curved = profile.near_field_m > 10 * profile.min_range_m
        self._bends = (
            np.linspace(0, 0.25 / profile.min_range_m, 41) if self._curved else np.zeros(1)
        )
        sines = np.sin(np.radians(self._angles))
        self._beams = np.array(
            [
                steering(positions, wave.wavelength_m, sines, bend).conj().astype("c8")
                for bend in self._bends
            ]
        ).swapaxes(0, 1)

    def __call__(self, tensor: Array, report: Report) -> tuple[Map, Map]:
        """Return the delay-Doppler map and the angle-range map."""
        profile, symbols = self._profile, as_symbols(tensor)[:, :, self._part]
        symbols = (symbols / (np.abs(symbols[0]).max() or 1)).astype(np.complex64)
        if profile.frames == 1:
            dopplers_hz = self._shifts * profile.waveform.spacing_hz
            rows = symbols[0].reshape(-1, symbols.shape[3])
            cells = self._matched.reshape(-1, rows.shape[1])
            gram = rows.T @ rows.conj()
            powers = (
                ((cells @ gram) * cells.conj()).sum(axis=1).real.reshape(self._matched.shape[:2])
            )
            best = self._matched[np.arange(len(powers)), powers.argmax(axis=1)]
            by_delay = (symbols[0] @ best.T).transpose(2, 1, 0)
        else:
            dopplers_hz, powers, by_delay = self._across_frames(symbols, report)
        marks = [(t.delay_s * 1e9, t.doppler_hz) for t in report.targets]
        delay = "Delay past the direct path (ns)" if profile.free_running else "Delay (ns)"
        first = Map(
            "Delay and Doppler",
            delay,
            "Doppler (Hz)",
            self._delays_s * 1e9,
            dopplers_hz,
            _levels(powers),
            np.reshape(marks, (-1, 2)),
        )
        return first, self._angle_map(by_delay, report)

    def _across_frames(self, symbols: Array, report: Report) -> tuple[Array, Array, Array]:
        """Return the Dopplers, their powers, and [delay, rx, tx] at each delay's strongest one."""
        profile = self._profile
        matched = symbols @ self._matched[:, 0].T
        if profile.removes_static:
            matched -= matched.mean(axis=0)
        fastest = max((abs(target.doppler_hz) for target in report.targets), default=0)
        octaves = np.ceil(np.log2(max(1.3 * fastest * profile.interval_s, 8)))  # a steady axis
        most_hz = max(min(2**octaves / profile.interval_s, 0.5 / profile.frame_s), 1.3 * fastest)
        dopplers_hz = np.linspace(-most_hz, most_hz, 129)
        turns = cis(-2 * np.pi * np.outer(dopplers_hz * profile.frame_s, centred(profile.frames)))
        lines = np.tensordot(turns.astype(np.complex64), matched, 1)
        powers = power(lines).sum(axis=(1, 2)).T
        best = lines[powers.argmax(axis=1), :, :, np.arange(len(powers))]
        return dopplers_hz, powers, best.swapaxes(1, 2)

    def _angle_map(self, by_delay: Array, report: Report) -> Map:
        if self._curved:
            snapshots = by_delay[::3].swapaxes(0, 1).reshape(by_delay.shape[1], -1)
            left, values, _ = np.linalg.svd(snapshots, full_matrices=False)
            powers = power(self._beams @ (left * values)[:, :STRONGEST]).sum(axis=2)
            y, label = self._bends, "1 / range (1/m)"
            marks = [(t.aoa_deg, 1 / (t.range_m or np.inf)) for t in report.targets]
        else:  # a short array sees no curvature, so the delay stands for the range
            powers = power(self._beams[:, 0] @ by_delay).sum(axis=2).T
            y = self._delays_s * LIGHT_MPS
            label = (
                "Path past the direct one (m)" if self._profile.free_running else "Path length (m)"
            )
            marks = [(t.aoa_deg, t.delay_s * LIGHT_MPS) for t in report.targets]
        marked = np.reshape(marks, (-1, 2))
        return Map("Angle and range", "AoA (°)", label, self._angles, y, _levels(powers), marked)
