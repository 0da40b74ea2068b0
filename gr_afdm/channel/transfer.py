"""The sum of a room's rays: each antenna pair's transfer function over a stretch of time.

It is tabulated at Chebyshev nodes in time and in frequency. An echo is the product of its two legs'
sums, so the work grows with the number of surfaces, not with its square.
"""

import math
from typing import NamedTuple

import numpy as np

from gr_afdm.channel import chebyshev
from gr_afdm.channel.grid import late_echo
from gr_afdm.channel.rays import Antennas, Rays
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.errors import AfdmError
from gr_afdm.settings import limits
from gr_afdm.settings.link_budget import SKIN_M
from gr_afdm.settings.sections import Waveform
from gr_afdm.system.outputs import byte_size

TIME_ACCURACY = 1e-4  # -80 dB of a mover's echo
FREQUENCY_ACCURACY = 1e-6  # -120 dB of the direct path, near single precision's rounding
_BATCH = 1 << 18  # phases worked out at once, which bounds the memory


class Transfer(NamedTuple):
    table: Array  # [time node, frequency node, rx, tx], without `delay`
    delay: float  # samples, in the middle of the rays'
    spread: float  # samples: no ray is further than this from `delay`
    rate_rad_s: float  # no ray's phase changes faster


def phase_rate_rad_s(wave: Waveform, speed_mps: float) -> float:
    """Return the fastest change of an echo: by both legs' Doppler or, in long waves, by a fade."""
    return 4 * np.pi * speed_mps / min(wave.wavelength_m, SKIN_M)


def _reach_m(rays: Rays, points: Array) -> list[float]:
    """Return the shortest and the longest way by each of the points, between the centres."""
    shortest, longest = np.zeros((2, *points.shape[:-1]))
    for array in (rays.tx, rays.rx):
        amplitudes, images = rays.amplitudes(array, points)
        lengths = np.linalg.norm(images - array.centre, axis=-1)
        shortest += lengths[..., 0]
        longest += (lengths * (amplitudes != 0)).max(axis=-1)
    return [shortest.min(), longest.max()] if shortest.size else []


class _Sums:
    """Sums of rays at some frequencies, in cycles per sample, with `delay` samples taken out."""

    def __init__(self, rays: Rays, wave: Waveform, frequencies: Array, delay: float) -> None:
        self._rays, self._wave, self._delay = rays, wave, delay
        self._slopes = (-2 * np.pi * frequencies).astype(np.float32)

    def of(self, amplitudes: Array, lengths_m: Array, legs: int = 1) -> Array:
        """Sum amplitudes [..., ray] of lengths [..., ray, element] to [frequency, ..., element]."""
        cycles = lengths_m / self._wave.wavelength_m
        delays = lengths_m * (self._wave.sample_rate_hz / LIGHT_MPS) - self._delay / legs
        phases = np.multiply.outer(self._slopes, np.moveaxis(delays, -2, 0).astype("f4", "C"))
        phases -= np.moveaxis(2 * np.pi * (cycles - np.rint(cycles)), -2, 0).astype("f4", "C")
        scale = np.moveaxis(amplitudes, -1, 0)[..., None].astype("f4").repeat(phases.shape[-1], -1)
        total = np.empty((len(phases), *phases.shape[2:]), np.complex64)
        total.real, total.imag = ((part(phases) * scale).sum(axis=1) for part in (np.cos, np.sin))
        return total

    def _legs(self, array: Antennas, points: Array, strengths: Array | float) -> Array:
        amplitudes, images = self._rays.amplitudes(array, points)
        return self.of(amplitudes * strengths, array.distances_m(images), legs=2)

    def add_echoes(self, table: Array, points: Array, strengths: Array) -> None:
        """Add the echoes of points [time, point, 3] to a table. One time stands for all."""
        rays = self._rays
        each = len(points) * len(self._slopes) * rays.surfaces.rays * max(table.shape[2:])
        step = max(_BATCH // each, 1)
        for first in range(0, len(strengths), step):
            some = points[:, first : first + step]
            out = self._legs(rays.tx, some, strengths[first : first + step, None])
            back = self._legs(rays.rx, some, 1.0)
            table += (back.swapaxes(-1, -2) @ out).swapaxes(0, 1)


def transfer(rays: Rays, wave: Waveform, start_s: float, end_s: float) -> Transfer:
    """Return the transfer function between two times, across the sampled band."""
    half_s = (end_s - start_s) / 2
    count = chebyshev.count_for(phase_rate_rad_s(wave, rays.fastest_mps) * half_s, TIME_ACCURACY)
    amplitudes, lengths_m = rays.between_sites()
    pairs = len(rays.rx.offsets), len(rays.tx.offsets)
    _check_size(count * math.prod(pairs))
    times_s = start_s + half_s * (1 + chebyshev.nodes(count))
    movers = rays.movers(times_s)
    speeds = np.linalg.norm(np.diff(movers, axis=0), axis=-1) / np.diff(times_s)[:, None]

    ways_m = [lengths_m[:, 0].min(), lengths_m[:, amplitudes != 0].max(initial=lengths_m.min())]
    ways_m += _reach_m(rays, movers) + _reach_m(rays, rays.furniture)
    if (latest_s := max(ways_m) / LIGHT_MPS) > wave.prefix / wave.bandwidth_hz:
        when = f" after {start_s:.3g} s" if start_s > 0 else ""
        raise late_echo(wave, f"a ray is {max(ways_m):.4g} m long{when}", latest_s)
    apertures_m = sum(np.linalg.norm(a.offsets, axis=1).max() for a in (rays.tx, rays.rx))
    per_m = wave.sample_rate_hz / LIGHT_MPS
    # In half samples, so that the nodes, and with them the error on still rays, seldom change.
    first = math.floor(2 * per_m * (min(ways_m) - apertures_m)) / 2
    last = math.ceil(2 * per_m * (max(ways_m) + apertures_m)) / 2
    delay, spread = (first + last) / 2, (last - first) / 2
    frequencies = chebyshev.nodes(chebyshev.count_for(np.pi * spread, FREQUENCY_ACCURACY)) / 2
    _check_size(count * len(frequencies) * math.prod(pairs))

    sums, shadow = _Sums(rays, wave, frequencies, delay), rays.shadow(times_s)
    table = np.zeros((count, len(frequencies), *pairs), np.complex64)
    for tx, lengths in enumerate(lengths_m):
        table[..., tx] = sums.of(amplitudes[1:], lengths[1:])
        table[..., tx] += shadow[:, None, None] * sums.of(amplitudes[:1], lengths[:1])
    sums.add_echoes(table, rays.furniture[None], rays.furniture_strengths)
    sums.add_echoes(table, movers, rays.mover_strengths)
    return Transfer(table, delay, spread, phase_rate_rad_s(wave, speeds.max(initial=0)))


def _check_size(entries: int) -> None:
    if 8 * entries > limits.ROOM_BYTES:
        raise AfdmError(
            f"scene: its rays would take {byte_size(8 * entries)} on these arrays, over the limit "
            f"of {byte_size(limits.ROOM_BYTES)}. Use fewer elements, or a smaller or slower scene."
        )
