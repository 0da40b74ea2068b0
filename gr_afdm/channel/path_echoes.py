"""The echoes that a scene gives one by one, with their levels: each costs a few FFTs a chunk."""

import numpy as np
from scipy import fft

from gr_afdm.channel.diffuse import Tail
from gr_afdm.channel.front_end import FrontEnd
from gr_afdm.channel.grid import Grid, faded
from gr_afdm.channel.propagation import Propagation
from gr_afdm.dsp.arrays import Array, phasor
from gr_afdm.dsp.fourier import transform
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Path, Scene, needs_ray_tracing

TOGETHER = 32  # echoes that are spread over the elements by one product: a limit of memory
MOMENT_S = 1e-6  # over which the rate of an angle is taken
# Radians at an array's end over one chunk. From here on, where leaving it out would err by -45 dB,
# a target's angle follows it through the chunk, to first order.
NOTABLE_TURN = 0.03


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
        self._first_target = direct + len(scene.path)
        self._numbers = [  # in `paths_at`
            *range(direct if needs_ray_tracing(scene) else 0, self._first_target),
            *(n for n, mover in enumerate(scene.target, self._first_target) if not mover.rcs_m2),
        ]
        self._phases = (rng := np.random.default_rng(seed)).random(len(paths))
        self._tails = [Tail(scene.diffuse, rng) for _ in paths] if scene.diffuse else []
        self._echoes(0.0)  # which checks them
        self.is_empty = not (self._numbers or scene.vehicle or scene.diffuse)
        self.power = sum(10 ** (paths[number].gain_db / 10) for number in self._numbers)
        if scene.diffuse:
            self.power += sum(10 ** ((path.gain_db + scene.diffuse.gain_db) / 10) for path in paths)
        for vehicle in scene.vehicle:  # each where it is loudest
            alone = scene.model_copy(update={"vehicle": (vehicle,)})
            times_s = np.linspace(vehicle.waypoints[0][0], vehicle.waypoints[-1][0], 32)
            self.power += max(
                sum(10 ** (path.gain_db / 10) for _, path in alone.glints_at(profile, time_s))
                for time_s in times_s
            )

    def _echoes(self, time_s: float) -> list[tuple[Path, float, bool]]:
        """Return each echo, its phase in cycles, and whether it is a point on the floor plan."""
        wave, scene = self._profile.waveform, self._scene
        paths, glints = (
            scene.paths_at(self._profile, time_s),
            scene.glints_at(self._profile, time_s),
        )
        latest = wave.prefix / wave.bandwidth_hz
        for name, path in (*zip(scene.names(), paths, strict=True), *glints):
            when = f" after {time_s:.3g} s" if time_s else ""
            if path.delay_s > latest:
                raise AfdmError(
                    f"scene: {name} has delay_s {path.delay_s:.4g}{when}, later than the prefix "
                    f"({latest:.4g} s). Bring it closer, or raise the profile's waveform.prefix."
                )
            if abs(path.doppler_hz) > wave.bandwidth_hz / 2:
                raise AfdmError(f"scene: {name} has a doppler_hz outside the profile's bandwidth.")
        phases = [
            drawn if path.phase_deg is None else path.phase_deg / 360
            for path, drawn in zip(paths, self._phases, strict=True)
        ]
        echoes = [(paths[n], phases[n], n >= self._first_target) for n in self._numbers]
        for n, tail in enumerate(self._tails):
            echoes += [(ray, phases[n] + turn, False) for ray, turn in tail.rays(paths[n], latest)]
        return echoes + [(path, (path.phase_deg or 0) / 360, True) for _, path in glints]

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
        echoes = self._echoes(middle_s := grid.time_s((index + 0.5) * grid.chunk))
        moves = self._scene.vehicle or any(placed for _, _, placed in echoes)
        later = self._echoes(middle_s + MOMENT_S) if moves else echoes
        later = later if len(later) == len(echoes) else echoes  # a vehicle is just coming or going
        per_sine = 2 * np.pi / self._profile.waveform.wavelength_m * self._rx.positions_m.real

        def factors(path: Path, cycles: float, placed: bool, then: Path) -> tuple[Array, Array]:
            tx_range = None
            if placed and path.range_m:
                tx_range = max(path.delay_s * LIGHT_MPS - path.range_m, 1e-3)
            waves, weights = self._propagation.echo(spectra, path, tx_range, advance)
            shift_hz = path.doppler_hz + grid.cfo_hz
            cycles += grid.carrier_cycles + shift_hz * start_s % 1
            shift = phasor(shift_hz * grid.pace / grid.rate_hz, count, cycles)
            gains = (weights * 10 ** (path.gain_db / 20)).astype(np.complex64)
            waves = waves[:, first : first + count] * shift
            sines = np.sin(np.radians([path.aoa_deg, then.aoa_deg]))
            turns = per_sine * (sines[1] - sines[0]) / (MOMENT_S * grid.rate_hz)  # radians a sample
            if np.abs(turns).max() * grid.chunk < NOTABLE_TURN:
                return waves, gains
            ramp = (np.arange(count) - before - grid.chunk / 2).astype(np.float32)
            slopes = gains * (1j * turns).astype(np.complex64)
            return np.vstack([waves, waves * ramp]), np.vstack([gains, slopes])

        heard = np.zeros((count, len(self._rx.positions_m)), np.complex64)
        moving = [(*echo, then) for echo, (then, _, _) in zip(echoes, later, strict=True)]
        for at in range(0, len(moving), TOGETHER):
            some = [factors(*echo) for echo in moving[at : at + TOGETHER]]
            waves, gains = map(np.concatenate, zip(*some, strict=True))
            heard += waves.T @ gains
        return heard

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
