"""An array of antennas: where its elements are, and its response to a wave.

Positions are in the array's own frame: x along it, y toward broadside, z up. A wave comes from the
plane of x and y. It is given by the sine of its angle from broadside and by its curvature,
1 / range, which is zero in the far field.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gr_afdm.dsp.arrays import Array, centred, wrap
from gr_afdm.system.compiled import helper, kernel, reads


@helper
def _turn(cycles: float) -> complex:
    """Return exp(j 2π cycles) to 1e-11. Unlike the library's sine, a series vectorises."""
    x = (cycles - np.rint(cycles)) * (np.pi / 2)  # a quarter of the angle
    y = x * x
    cosine = 1 - y / 2 * (1 - y / 12 * (1 - y / 30 * (1 - y / 56 * (1 - y / 90 * (1 - y / 132)))))
    sine = 1 - y / 6 * (1 - y / 20 * (1 - y / 42 * (1 - y / 72 * (1 - y / 110 * (1 - y / 156)))))
    half = complex(cosine, sine * x) * complex(cosine, sine * x)
    return half * half


@kernel(reads("f8", 2), "f8", *[reads("f8", 1, contiguous=False)] * 2)
def steering_with_slopes(
    positions_m: Array, wavelength_m: float, sines: Array, curvatures: Array
) -> Array:
    """Return the exact form of Eq. (5), and its derivatives by sine and by curvature."""
    count, wavenumber = len(positions_m), 2 * np.pi / wavelength_m
    result = np.empty((3, len(sines), count), np.complex128)
    xyz, parts = np.ascontiguousarray(positions_m.T), np.empty((4, count))  # real rows vectorise
    for wave in range(len(sines)):
        sine, curvature = sines[wave], curvatures[wave]
        cosine = np.sqrt(max(1 - sine**2, 1e-12))
        for n in range(count):
            x, y, z = xyz[0, n], xyz[1, n], xyz[2, n]
            square = x**2 + y**2 + z**2
            bend = curvature * square - 2 * (x * sine + y * cosine)
            path = bend / (1 + np.sqrt(max(1 + curvature * bend, 1e-12)))  # as in `extra_paths`
            response = _turn(-path / wavelength_m)
            scale = wavenumber / max(1 + curvature * path, 1e-6)
            parts[0, n], parts[1, n] = response.real, response.imag
            parts[2, n] = scale * (x - y * sine / cosine)  # the phase's slopes
            parts[3, n] = scale * (path**2 - square) / 2
        for n in range(count):
            result[0, wave, n] = response = complex(parts[0, n], parts[1, n])
            result[1, wave, n] = 1j * parts[2, n] * response
            result[2, wave, n] = 1j * parts[3, n] * response
    return result


@dataclass(frozen=True, eq=False)
class AntennaArray:
    """Elements at `positions_m` [element, 3]. Only an evenly spaced line has a `spacing`, in λ."""

    positions_m: Array
    wavelength_m: float
    spacing: float | None = None

    @classmethod
    def along_x(cls, offsets: Array, wavelength_m: float) -> "AntennaArray":
        """Return elements on a line, at `offsets` in wavelengths."""
        return cls(np.outer(offsets, [wavelength_m, 0, 0]), wavelength_m)

    @classmethod
    def uniform(cls, count: int, spacing: float, wavelength_m: float) -> "AntennaArray":
        """Return a uniform linear array about its centre."""
        return cls(np.outer(centred(count) * spacing, [wavelength_m, 0, 0]), wavelength_m, spacing)

    def __len__(self) -> int:
        return len(self.positions_m)

    @cached_property
    def aperture_m(self) -> float:
        return float(np.ptp(self.positions_m[:, 0]))

    @property
    def beamwidth(self) -> float:
        """λ over the aperture: the Rayleigh resolution in the sine."""
        return self.wavelength_m / self.aperture_m if self.aperture_m else np.inf

    @property
    def near_field_m(self) -> float:
        """The Rayleigh distance, 2 D² / λ."""
        return 2 * self.aperture_m**2 / self.wavelength_m

    @property
    def widest_sine(self) -> float:
        """The largest sine that the array tells from every smaller one."""
        return min(1.0, 0.5 / self.spacing) if self.spacing else 1.0

    @property
    def period(self) -> float:
        """The step in the sine after which its response repeats."""
        return 1 / self.spacing if self.spacing else np.inf

    def folded(self, sines: Array) -> Array:
        """Return the sines that are nearest to broadside and have the same response."""
        return wrap(sines, self.period) if self.spacing else sines

    def extra_paths(self, sines: Array, curvatures: Array) -> Array:
        """Return how much further, in metres, waves go to each element than to the origin.

        This is |r u - p| - r, arranged to stay exact as the curvature goes to zero.
        """
        toward = np.array([sines, np.sqrt(np.maximum(1 - sines**2, 1e-12))]).T
        bends = np.outer(curvatures, (self.positions_m**2).sum(axis=1))
        bends -= 2 * toward @ self.positions_m[:, :2].T
        return bends / (1 + np.sqrt(np.maximum(1 + curvatures[:, None] * bends, 1e-12)))

    def responses(self, sines: Array, curvatures: Array) -> Array:
        """Return the responses and their derivatives by sine and curvature: [3, wave, element]."""
        return steering_with_slopes(self.positions_m, self.wavelength_m, sines, curvatures)
