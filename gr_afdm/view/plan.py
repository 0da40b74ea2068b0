"""The scene from above, as lines and points in metres. Both kinds of picture draw the same ones."""

from collections import deque
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import direction
from gr_afdm.report import Report, Target
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.simulation.truth import expected
from gr_afdm.view import BLUE, GREEN, GREY, ORANGE, RED

TRAIL = 400  # positions
SIGMAS = 2
_CIRCLE = direction(np.linspace(0, 360, 49))
_BREAK = np.full((1, 2), np.nan)


class Layer(NamedTuple):
    name: str
    points: Array  # [n, 2]; NaN breaks a line
    colour: str
    marker: str = ""  # "" for a line, else one of "o", "s", "^", "+" and "."
    dashed: bool = False


def _joined(lines: list[Array]) -> Array:
    return np.concatenate([_BREAK[:0], *(part for line in lines for part in (line, _BREAK))])


class Plan:
    """Remembers where targets have been. Without placed sites, the receiver is the origin."""

    def __init__(self, profile: Profile, scene: Scene | None = None) -> None:
        self._profile, self._scene = profile, scene
        self._rx = np.array(profile.rx.position_m or (0.0, 0.0))
        self._trail: deque[Array] = deque(maxlen=TRAIL)
        self._reach = max(profile.baseline_m or 0, 2 * profile.aperture_m, 1.0)

    def _along(self, aoa_deg: float, distance_m: float) -> Array:
        return self._rx + distance_m * direction(self._profile.rx.facing_deg + aoa_deg)

    def _place(self, target: Target) -> tuple[Array, Array] | None:
        """Return a target's position, and the matrix that turns a circle into its 1σ ellipse."""
        if target.x_m is not None and target.x_std_m and target.y_std_m:
            lean = float(np.clip(target.xy_correlation or 0, -1, 1))
            shape = [
                [target.x_std_m, 0],
                [lean * target.y_std_m, np.sqrt(1 - lean**2) * target.y_std_m],
            ]
            return np.array([target.x_m, target.y_m]), np.array(shape)
        if target.range_m is None:
            return None
        axes = direction(self._profile.rx.facing_deg + target.aoa_deg + np.array([0, 90])).T
        sizes = [target.range_std_m or 0, target.range_m * np.radians(target.aoa_std_deg or 0)]
        return self._along(target.aoa_deg, target.range_m), axes * sizes

    def add(self, report: Report) -> None:
        for placed in filter(None, map(self._place, report.targets)):
            self._trail.append(placed[0])

    def layers(self, report: Report) -> tuple[list[Layer], Array]:
        """Return what to draw, and the two corners of a square that shows it."""
        profile = self._profile
        places = [self._place(target) for target in report.targets]
        placed = [place for place in places if place]
        paths = expected(profile, self._scene, report.time_s) if self._scene else []
        truth = [self._along(path.aoa_deg, path.range_m) for path in paths if path.range_m]
        sites = [self._rx, *([np.array(profile.tx.position_m)] if profile.tx.position_m else [])]
        shown = np.array([*sites, *truth, *self._trail, *(point for point, _ in placed)])
        self._reach = max(self._reach, np.linalg.norm(shown - self._rx, axis=1).max())
        rays = [
            np.array([self._rx, self._along(target.aoa_deg, self._reach)])
            for target, place in zip(report.targets, places, strict=True)
            if place is None
        ]
        shown = np.concatenate([shown, *rays, [self._along(0, self._reach / 2)]])
        low, high = shown.min(axis=0), shown.max(axis=0)
        corners = (low + high) / 2 + np.outer([-0.62, 0.62], [1, 1]) * (high - low).max()

        bars = []
        for site, centre, offsets in zip(
            (profile.rx, profile.tx),
            sites,
            (profile.rx_positions_m, profile.tx_positions_m),
            strict=False,
        ):
            half = max(offsets[-1], 0.04 * self._reach)  # long enough to show which way it faces
            bars.append(centre + np.outer([-half, half], direction(site.facing_deg + 90)))
        arc = self._rx + profile.near_field_m * direction(
            profile.rx.facing_deg + np.arange(-90, 91, 3)
        )
        return [
            Layer("near-field boundary", arc, GREY, dashed=True),
            Layer("", _joined(bars), GREY),
            Layer("receiver", np.array(sites[:1]), BLUE, "s"),
            Layer("transmitter", np.reshape(sites[1:], (-1, 2)), GREEN, "^"),
            Layer("trail", np.reshape(self._trail, (-1, 2)), ORANGE, "."),
            Layer("bearing only", _joined(rays), RED, dashed=True),
            Layer("", _joined([at + SIGMAS * _CIRCLE @ shape.T for at, shape in placed]), RED),
            Layer(
                f"target, {SIGMAS}σ ellipse",
                np.reshape([at for at, _ in placed], (-1, 2)),
                RED,
                "o",
            ),
            Layer("truth", np.reshape(truth, (-1, 2)), "#000000", "+"),
        ], corners
