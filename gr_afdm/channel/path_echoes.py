"""The echoes that a scene gives one by one, with their levels: each costs a few FFTs a chunk."""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import chain
from operator import iadd

import numpy as np
from scipy import fft

from gr_afdm.channel.diffuse import Tail
from gr_afdm.channel.front_end import FrontEnd
from gr_afdm.channel.grid import Grid, faded, late_echo
from gr_afdm.channel.propagation import Echo, Leg, Propagation
from gr_afdm.channel.traffic import Traffic
from gr_afdm.dsp.arrays import Array, cis, phasor
from gr_afdm.dsp.fourier import transform
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Path, Scene, needs_ray_tracing
from gr_afdm.system.background import shared

TOGETHER = 64  # rays that are spread over the elements by one product: a limit of memory
# Radians at an array's end over one chunk. From here on, where leaving it out would err by -45 dB,
# a target's angle follows it through the chunk, to first order.
NOTABLE_TURN = 0.03


def _as_echo(path: Path, cycles: float, turn: float | None = None) -> Echo:
    """Return a path's two legs. Only a point on the floor plan has a `turn`, and a near source."""
    arrives, leaves = (math.sin(math.radians(angle)) for angle in (path.aoa_deg, path.aod_deg))
    out_m = None if turn is None else max(path.delay_s * LIGHT_MPS - (path.range_m or 0), 1e-3)
    gain = complex(10 ** (path.gain_db / 20) * cis(2 * np.pi * cycles))
    back = Leg(arrives, path.range_m, path.delay_s, path.doppler_hz, gain, turn or 0.0)
    return Echo([Leg(leaves, out_m)], [back])


def _product(waves: Array, gains: Array) -> Array:
    """Return the sum [sample, element] of waves [n, sample] under gains [n, element]."""
    heard = np.empty((waves.shape[1], gains.shape[1]), np.complex64)

    def fill(rows: slice) -> None:
        np.matmul(waves[:, rows].T, gains, out=heard[rows])

    shared(fill, len(heard), 8 * heard.size * len(waves))
    return heard


class PathEchoes:
    """Paths, targets with a `gain_db`, vehicles, dense multipath, and an untraced direct path."""

    def __init__(
        self,
        profile: Profile,
        scene: Scene,
        grid: Grid,
        tx: FrontEnd,
        rx: FrontEnd,
        seed: list[int],
    ) -> None:
        self._profile, self._scene, self._grid, self._tx, self._rx = profile, scene, grid, tx, rx
        self._bins = None if tx.plain and rx.plain else (tx.bins(grid.size), rx.bins(grid.size))
        tx_errors, rx_errors = (
            (np.ones(len(end.positions_m)), np.zeros(len(end.positions_m)))
            if self._bins
            else end.errors
            for end in (tx, rx)
        )
        self._propagation = Propagation(profile, rx.positions_m, tx_errors, rx_errors)
        paths, direct = scene.paths_at(profile, 0.0), int(scene.direct_path_db is not None)
        self._first_target = direct + bool(scene.leakage) + len(scene.path)
        self._numbers = [  # in `paths_at`
            *range(direct if needs_ray_tracing(scene) else 0, self._first_target),
            *(n for n, mover in enumerate(scene.target, self._first_target) if not mover.rcs_m2),
        ]
        self._phases = (rng := np.random.default_rng(seed)).random(len(paths))
        self._tails = [Tail(scene.diffuse, rng) for _ in paths] if scene.diffuse else []
        self._traffic = Traffic(profile, scene, rx.positions_m) if scene.vehicle else None
        self._echoes(0.0)  # which checks them
        self.is_empty = not (self._numbers or scene.vehicle or scene.diffuse or scene.trace)

    @property
    def power(self) -> float:
        """That of all its echoes, where each is loudest."""
        scene, paths = self._scene, self._scene.paths_at(self._profile, 0.0)
        power = sum(10 ** (paths[number].gain_db / 10) for number in self._numbers)
        if scene.diffuse:
            power += sum(10 ** ((path.gain_db + scene.diffuse.gain_db) / 10) for path in paths)
        power += self._traffic.power() if self._traffic else 0
        powers = [sum(10 ** (p.gain_db / 10) for p in trace.path) for trace in scene.trace]
        return float(power + max(powers, default=0))

    def _check(self, name: str, delay_s: float, doppler_hz: float, time_s: float) -> None:
        wave = self._profile.waveform
        if delay_s * wave.bandwidth_hz > wave.prefix * (1 + 1e-12):
            when = f" after {time_s:.3g} s" if time_s else ""
            raise late_echo(wave, f"{name} has delay_s {delay_s:.4g}{when}", delay_s)
        if abs(doppler_hz) > wave.bandwidth_hz / 2:
            raise AfdmError(f"scene: {name} has a doppler_hz outside the profile's bandwidth.")

    def _echoes(self, time_s: float) -> list[Echo]:
        profile, scene, wave = self._profile, self._scene, self._profile.waveform
        paths = scene.paths_at(profile, time_s)
        for name, path in zip(scene.names(), paths, strict=True):
            self._check(name, path.delay_s, path.doppler_hz, time_s)
        phases = [
            drawn if path.phase_deg is None else path.phase_deg / 360
            for path, drawn in zip(paths, self._phases, strict=True)
        ]
        turns: list[float | None] = [None] * self._first_target
        for at, velocity, _ in scene.points_at(profile, time_s):
            turns.append(float(scene.poses(profile)[1].rates(at, velocity)[0]))
        echoes = [_as_echo(paths[n], phases[n], turns[n]) for n in self._numbers]
        for n, tail in enumerate(self._tails):
            rays = tail.rays(paths[n], wave.prefix / wave.bandwidth_hz)
            echoes += [_as_echo(ray, phases[n] + cycles) for ray, cycles in rays]
        for name, echo in self._traffic.echoes(time_s) if self._traffic else ():
            delay_s = sum(max(leg.delay_s for leg in legs) for legs in (echo.out, echo.back))
            self._check(name, delay_s, echo.out[0].doppler_hz + echo.back[0].doppler_hz, time_s)
            echoes.append(echo)
        return echoes + (self._traced(time_s) if scene.trace else [])

    def _traced(self, time_s: float) -> list[Echo]:
        """Return the echoes of the trace that is nearest in time."""
        trace = min(self._scene.trace, key=lambda trace: abs(trace.time_s - time_s))
        for path in trace.path:
            self._check("a traced path", path.delay_s, path.doppler_hz, time_s)
        return [
            _as_echo(path, (path.phase_deg or 0) / 360 - path.doppler_hz * trace.time_s % 1)
            for path in trace.path
        ]

    def _spectra(self, sent: Array) -> Array:
        """Return the FFT of a span, its ends faded and its time axis on the receiver's clock."""
        pace, size, sent = self._grid.pace, self._grid.size, faded(sent)
        spectra = transform(sent)
        if pace == 1:
            return spectra
        slip = ((pace - 1) * (np.arange(size) - size / 2)).astype(np.float32)
        slope = (2j * np.pi * fft.fftfreq(size)).astype(np.complex64)
        order, term, weight = 0, np.pi * abs(slip[0]), np.ones_like(slip)
        while term > 1e-4:  # a Taylor series in the slip, a small part of a sample
            order += 1
            spectra, weight = spectra * slope, weight * slip / order
            sent += transform(spectra, 1 / size, weight, inverse=True)
            term *= np.pi * abs(slip[0]) / (order + 1)
        return transform(sent)

    def _sum(self, index: int, spectra: Array, before: int, count: int) -> Array:
        """Return `count` samples [sample, channel], from `before` samples ahead of a chunk."""
        grid, first = self._grid, self._grid.history - before
        advance = grid.advance(index, grid.size / 2 - grid.history)
        start_s = grid.time_s(index * grid.chunk - before)
        echoes = self._echoes(grid.time_s((index + 0.5) * grid.chunk))
        per_sine = 2 * np.pi / self._profile.waveform.wavelength_m * self._rx.positions_m.real
        ramp = (np.arange(count) - before - grid.chunk / 2).astype(np.float32)

        def factors(echo: Echo) -> Iterator[tuple[Array, Array]]:
            lit = self._propagation.lit(spectra, echo.out, start_s - first / grid.rate_hz)
            for leg in echo.back:
                waves, gains = self._propagation.heard(lit, leg, advance, echo.accuracy)
                shift_hz = echo.out[0].doppler_hz + leg.doppler_hz + grid.cfo_hz
                cycles = grid.carrier_cycles + shift_hz * start_s % 1
                shift = phasor(shift_hz * grid.pace / grid.rate_hz, count, cycles)
                yield (waves := waves[:, first : first + count] * shift), gains
                turns = per_sine * leg.turn / grid.rate_hz  # radians a sample
                if np.abs(turns).max() * grid.chunk >= NOTABLE_TURN:
                    yield waves * ramp, gains * (1j * turns).astype(np.complex64)

        def summed(some: list[Echo]) -> Array:
            pairs = chain.from_iterable(map(factors, some))
            return _product(*map(np.concatenate, zip(*pairs, strict=True)))

        if not echoes:
            return np.zeros((count, len(self._rx.positions_m)), np.complex64)
        step = max(TOGETHER // max(len(echo.back) for echo in echoes), 1)
        return reduce(iadd, (summed(echoes[at : at + step]) for at in range(0, len(echoes), step)))

    def heard(self, index: int, sent: Array) -> Array:
        """Return a chunk [sample, channel] from its span of what was sent."""
        grid, spectra = self._grid, self._spectra(sent)
        if self._bins is None:
            return self._sum(index, spectra, 0, grid.chunk)
        tx_bins, rx_bins = self._bins
        arriving = self._sum(index, self._tx.couple(spectra * tx_bins), grid.history, grid.size)
        spectra = transform(self._rx.couple(arriving.T.copy()), 1 / grid.size)
        filtered = transform(spectra, rx_bins, inverse=True)
        return filtered[:, grid.history : grid.history + grid.chunk].T.copy()
