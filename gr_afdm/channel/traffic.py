"""Vehicles' glints as echoes: each leg goes straight or by way of one surface."""

import numpy as np

from gr_afdm.channel.propagation import Echo, Leg
from gr_afdm.channel.rays import Antennas, Rays
from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.road import Vehicle
from gr_afdm.settings.scene import Scene

ACCURACY = 1e-3  # -60 dB of a glint's echo, as for a person's limbs
UNHEARD = 1e-5  # of a leg's amplitude in free space: behind a wall of 100 dB


class Traffic:
    def __init__(self, profile: Profile, scene: Scene, rx_positions_m: Array) -> None:
        self._vehicles, self._wavelength_m = scene.vehicle, profile.waveform.wavelength_m
        self._rays = Rays(profile, scene, rx_positions_m)
        self._sites_m = np.array([profile.tx.position_m, profile.rx.position_m])

    def _legs(
        self, array: Antennas, glints: Array, time_s: float, scales: Array
    ) -> list[list[Leg]]:
        """Return the legs between an array and each of a vehicle's glints."""
        points, velocities = glints[:, :3], glints[:, 3:6]
        amplitudes, images = self._rays.amplitudes(array, points)
        sines, lengths_m = array.pose.seen(images)
        turns, rates = array.pose.rates(
            images, self._rays.surfaces.images(points + velocities) - images
        )
        cycles = (lengths_m - rates * time_s) / self._wavelength_m % 1
        gains = amplitudes * scales[:, None] * cis(-2 * np.pi * cycles)
        columns = sines, lengths_m, lengths_m / LIGHT_MPS, -rates / self._wavelength_m, gains, turns
        return [
            list(map(Leg, *(column[glint, heard].tolist() for column in columns)))
            for glint, heard in enumerate(np.abs(amplitudes) * lengths_m > UNHEARD)
        ]

    def _of(self, vehicle: Vehicle, time_s: float) -> list[Echo]:
        rays, glints = self._rays, vehicle.glints(time_s, self._sites_m)
        out = self._legs(rays.tx, glints, time_s, rays.strengths(glints[:, 6]))
        back = self._legs(rays.rx, glints, time_s, np.ones(len(glints)))
        return [Echo(*legs, ACCURACY) for legs in zip(out, back, strict=True) if all(legs)]

    def echoes(self, time_s: float) -> list[tuple[str, Echo]]:
        """Return the echo of each glint that is there, with its vehicle's name."""
        return [
            (f"vehicle[{number}]", echo)
            for number, vehicle in enumerate(self._vehicles, 1)
            for echo in self._of(vehicle, time_s)
        ]

    def power(self) -> float:
        """Return the sum of all echoes' powers, with each vehicle where it is loudest."""

        def of(legs: list[Leg]) -> float:
            return sum(abs(leg.gain) ** 2 for leg in legs)

        return sum(
            max(
                sum(of(echo.out) * of(echo.back) for echo in self._of(vehicle, time_s))
                for time_s in np.linspace(vehicle.waypoints[0][0], vehicle.waypoints[-1][0], 32)
            )
            for vehicle in self._vehicles
        )
