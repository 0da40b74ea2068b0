"""Ray tracing by the image method: the direct path and each leg of an echo bounce at most once."""

import numpy as np

from gr_afdm.channel import gait
from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.dsp.geometry import Pose
from gr_afdm.settings.link_budget import (
    EDGE_M,
    SKIN_M,
    Obstacles,
    fade,
    scattering,
    spreading,
)
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene

BODY_M = 0.25  # half the width of the shoulders
SHADOW_RAD_PER_DB = 0.07  # a choice: 40° of lag in a shadow of 10 dB, for the way round the body


class Surfaces:
    """The walls, floor and ceiling, as planes."""

    def __init__(self, scene: Scene, carrier_hz: float) -> None:
        room, rows, self._obstacles = scene.room, [], Obstacles(scene.walls, carrier_hz)
        for wall in scene.walls:
            start, end = np.append(wall.from_m, 0), np.append(wall.to_m, 0)
            length = np.linalg.norm(end - start)
            x, y, _ = (end - start) / length
            rows.append([*(start + end) / 2, -y, x, 0, x, y, 0, length / 2, wall.loss_db])
        for height, loss_db in ((0, room.floor_loss_db), (room.ceiling_m, room.ceiling_loss_db)):
            if height is not None and loss_db is not None:
                rows.append([0, 0, height, 0, 0, 1, 0, 0, 0, np.inf, loss_db])
        table = np.array(rows).reshape(-1, 11)
        self._middles, self._normals, self._alongs = table[:, :3], table[:, 3:6], table[:, 6:9]
        self._halves_m = table[:, 9]
        self._coefficients = -(10 ** (-table[:, 10] / 20))  # a denser medium inverts the field
        self.rays = len(table) + 1

    def _coordinate(self, points: Array, axes: Array) -> Array:
        return points @ axes.T - (self._middles * axes).sum(axis=1)

    def images(self, points: Array) -> Array:
        """Return points [..., 3] and their mirror images, [..., ray, 3]."""
        off = self._coordinate(points, self._normals)[..., None]
        points = points[..., None, :]
        return np.concatenate([points, points - 2 * off * self._normals], axis=-2)

    def coefficients(self, source: Array, points: Array) -> Array:
        """Return what each ray [..., ray] keeps at its surface, and through walls on its way."""
        near, far = (self._coordinate(end, self._normals) for end in (source, points))
        share = (abs(near) / np.maximum(abs(near) + abs(far), 1e-9))[..., None]
        hits = source + share * (self.images(points)[..., 1:, :] - source)
        aside_m = ((hits - self._middles) * self._alongs).sum(axis=-1)
        kept = self._coefficients * fade(far * np.sign(near) / SKIN_M)
        kept *= fade((self._halves_m - abs(aside_m)) / EDGE_M + 0.5)
        passed, points = self._obstacles.passed, points[..., None, :]
        hits = np.where(kept[..., None] != 0, hits, source)  # those that miss need no test
        kept *= passed(source, hits) * passed(hits, points)
        return np.concatenate([passed(source, points), kept], axis=-1)


class Antennas:
    """An array in the room. A position is complex: along it, and off its line toward broadside."""

    def __init__(self, pose: Pose, positions_m: Array) -> None:
        self.pose, self.centre = pose, pose.centre_m
        self.offsets = np.column_stack([positions_m.real, positions_m.imag]) @ pose.axes

    def distances_m(self, points: Array) -> Array:
        """Return how far points [..., 3] are from each element, [..., element]."""
        toward = points - self.centre
        squares = (toward**2).sum(axis=-1, keepdims=True) + (self.offsets**2).sum(axis=-1)
        squares -= 2 * (toward.reshape(-1, 3) @ self.offsets.T).reshape(squares.shape)
        return np.sqrt(np.maximum(squares, 0))


class Rays:
    """A scene's geometry. Amplitudes count from the direct path in free space."""

    def __init__(self, profile: Profile, scene: Scene, rx_positions_m: Array) -> None:
        self._scene, self._wavelength_m = scene, profile.waveform.wavelength_m
        self._targets = [mover for mover in scene.target if mover.rcs_m2]
        self._heights_m = [scene.height_of(mover, profile) for mover in self._targets]
        tx, rx = scene.poses(profile)
        self._free_space = scene.zero_db(tx, rx)
        self.surfaces = Surfaces(scene, profile.waveform.carrier_hz)
        self.tx, self.rx = Antennas(tx, profile.tx_positions_m), Antennas(rx, rx_positions_m)
        self.furniture = np.reshape([(*f.position_m, f.height_m) for f in scene.furniture], (-1, 3))
        self.furniture_strengths = self.strengths([piece.rcs_m2 for piece in scene.furniture])
        self.mover_strengths = self.strengths(
            [
                *(mover.rcs_m2 for mover in self._targets),
                *(part for person in scene.person for part in gait.cross_sections_m2(person)),
            ]
        )
        speeds = [float(np.hypot(*mover.velocity_mps)) for mover in self._targets]
        self.fastest_mps = max([0.0, *speeds, *map(gait.fastest_mps, scene.person)])

    def strengths(self, cross_sections_m2: Array | list[float | None]) -> Array:
        return scattering(np.array(cross_sections_m2, float)) / self._free_space

    def movers(self, times_s: Array) -> Array:
        """Return where the targets and the parts of each body are, [time, point, 3]."""
        targets = list(zip(self._targets, self._heights_m, strict=True))
        points = [[(*m.state(time_s)[0], z) for m, z in targets] for time_s in times_s]
        bodies = (gait.body(person, times_s) for person in self._scene.person)
        return np.concatenate([np.reshape(points, (len(times_s), -1, 3)), *bodies], axis=1)

    def amplitudes(self, array: Antennas, points: Array) -> tuple[Array, Array]:
        """Return each leg's amplitude [..., ray], and the image [..., ray, 3] that it aims at."""
        images = self.surfaces.images(points)
        coefficients = self.surfaces.coefficients(array.centre, points)
        return coefficients * spreading(array.pose, images), images

    def between_sites(self) -> tuple[Array, Array]:
        """Return the amplitudes [ray] and lengths [tx, ray, rx] of the rays that meet no scatterer.

        The first is the direct path, without its shadows.
        """
        leaving, images = self.amplitudes(self.tx, self.rx.centre)
        arriving = spreading(self.rx.pose, self.surfaces.images(self.tx.centre))
        amplitudes = leaving * arriving * np.linalg.norm(images - self.tx.centre, axis=-1)
        partition_db = self._scene.direct_path_db
        amplitudes[0] *= 0 if partition_db is None else 10 ** (partition_db / 20)
        lengths_m = self.rx.distances_m(self.surfaces.images(self.tx.centre + self.tx.offsets))
        return amplitudes / self._free_space, lengths_m

    def shadow(self, times_s: Array) -> Array:
        """Return what people leave of the direct path, as a complex factor at each time.

        The loss in decibels is a Gaussian in the distance from the path, as wide as a body and the
        first Fresnel zone together.
        """
        start, (line, rise_m) = self.tx.centre, np.split(self.rx.centre - self.tx.centre, [2])
        loss_db = np.zeros(len(times_s))
        for person in self._scene.person:
            at = person.route.state(times_s)[0] - start[:2]
            share = np.clip(at @ line / max(line @ line, 1e-9), 0, 1)
            zone_m2 = self._wavelength_m * np.linalg.norm(line) * share * (1 - share)
            off_m2 = ((at - share[:, None] * line) ** 2).sum(axis=1)
            off_m2 += np.maximum(start[2] + share * rise_m - gait.STATURE_M, 0) ** 2
            loss_db += person.shadow_db * np.exp(-off_m2 / (BODY_M**2 + zone_m2))
        return 10 ** (-loss_db / 20) * cis(-SHADOW_RAD_PER_DB * loss_db)

    def power(self) -> float:
        """Return the sum of all rays' powers, with each mover where it is loudest."""

        def echoes(points: Array, strengths: Array) -> Array:
            out, back = (self.amplitudes(array, points)[0] for array in (self.tx, self.rx))
            return strengths**2 * (out**2).sum(axis=-1) * (back**2).sum(axis=-1)

        times_s = [0.0]
        for person in self._scene.person:
            times_s += list(np.linspace(person.waypoints[0][0], person.waypoints[-1][0], 32))
        moving = [echoes(points, self.mover_strengths) for points in self.movers(np.array(times_s))]
        still = echoes(self.furniture, self.furniture_strengths).sum()
        return float((self.between_sites()[0] ** 2).sum() + still + np.max(moving, axis=0).sum())
