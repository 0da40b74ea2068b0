"""The scene from above, as lines and points in metres. Both kinds of picture draw the same ones."""

from collections import deque
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.dsp.geometry import direction
from gr_afdm.report import Report, Target, Track
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.simulation.truth import expected, true_tracks
from gr_afdm.view import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SILVER, SKY

TRAIL = 400  # positions
TRAIL_S = 4.0  # of a track
AHEAD_S = 1.0  # a velocity is drawn as the way made in this time
SIGMAS = 2
NARROWEST = 0.4  # of the box, against its longer side
_CIRCLE = direction(np.linspace(0, 360, 49))
_SQUARE = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j, 1 + 1j]) / 2
_BREAK = np.full((1, 2), np.nan)


class Layer(NamedTuple):
    name: str
    points: Array  # [n, 2]; NaN breaks a line
    colour: str
    marker: str = ""  # "" for a line, else one of "o", "s", "^", "+", "x" and "."
    dashed: bool = False
    labels: tuple[str, ...] = ()  # of the points


class Ellipse(NamedTuple):
    centre: Array
    shape: Array  # turns the unit circle into the 1σ ellipse

    def outline(self) -> Array:
        return self.centre + SIGMAS * _CIRCLE @ self.shape.T


def _joined(lines: list[Array]) -> Array:
    return np.concatenate([_BREAK[:0], *(part for line in lines for part in (line, _BREAK))])


def _points(points: object) -> Array:
    return np.array(points, float).reshape(-1, 2)


def _ellipse(placed: Target | Track) -> Ellipse | None:
    if placed.x_m is None or not (placed.x_std_m and placed.y_std_m):
        return None
    lean = float(np.clip(placed.xy_correlation or 0, -1, 1))
    shape = [[placed.x_std_m, 0], [lean * placed.y_std_m, np.sqrt(1 - lean**2) * placed.y_std_m]]
    return Ellipse(np.array([placed.x_m, placed.y_m]), np.array(shape))


def _arrow(track: Track) -> Array:
    start, way = complex(track.x_m, track.y_m), AHEAD_S * complex(track.vx_mps, track.vy_mps)
    head = 0.2 / max(abs(way) / 8, 1)  # of the arrow: on a road it stays within its lane
    corners = start + way * np.array([0, 1, 1 - head * (1 - 0.5j), 1, 1 - head * (1 + 0.5j)])
    return np.column_stack([corners.real, corners.imag])


def _outline(track: Track) -> Array:
    corners = (track.length_m or 0) * _SQUARE.real + 1j * (track.width_m or 0) * _SQUARE.imag
    corners = complex(track.x_m, track.y_m) + corners * cis(np.radians(track.heading_deg or 0))
    return np.column_stack([corners.real, corners.imag])


class Plan:
    """Remembers where things have been. Without placed sites, the receiver is the origin."""

    def __init__(self, profile: Profile, scene: Scene | None = None) -> None:
        self._profile, self._scene = profile, scene
        self._rx = np.array(profile.rx.position_m or (0.0, 0.0))
        self._sites = _points([self._rx, *filter(None, [profile.tx.position_m])])
        self._walls = [np.array([w.from_m, w.to_m]) for w in scene.walls] if scene else []
        lanes = scene.lane if scene else ()
        self._lanes = [np.array(edge) for lane in lanes for edge in lane.edges]
        self._area = _points([])
        if profile.tracking.area_m:
            (x1, y1), (x2, y2) = profile.tracking.area_m
            self._area = _points([(x1, y1), (x2, y1), (x2, y2), (x1, y2), (x1, y1)])
        self._trail: deque[Array] = deque(maxlen=TRAIL)  # of targets, where there is no tracker
        self._trails: dict[int, deque[tuple[float, float, float]]] = {}  # time, x, y
        self._tracked = self._sites  # two corners round all that has been tracked
        self._has_tracked = False
        self._reach = max(profile.baseline_m or 0, 2 * profile.aperture_m, 1.0)

    def _along(self, aoa_deg: float, distance_m: float) -> Array:
        return self._rx + distance_m * direction(self._profile.rx.facing_deg + aoa_deg)

    def _place(self, target: Target) -> Ellipse | None:
        range_m, std_m = (target.range_m, target.range_std_m)
        if range_m is None:
            range_m, std_m = target.distance_m, target.distance_std_m
        if (placed := _ellipse(target)) or range_m is None or target.aoa_deg is None:
            return placed
        axes = direction(self._profile.rx.facing_deg + target.aoa_deg + np.array([0, 90])).T
        sizes = [std_m or 0, range_m * np.radians(target.aoa_std_deg or 0)]
        return Ellipse(self._along(target.aoa_deg, range_m), axes * sizes)

    def _arc(self, radius_m: float) -> Array:
        return self._rx + radius_m * direction(self._profile.rx.facing_deg + np.arange(-90, 91, 3))

    def add(self, report: Report) -> None:
        if report.tracks is None:
            self._trail += (p.centre for p in filter(None, map(self._place, report.targets)))
            return
        self._trails = {t.id: self._trails.get(t.id, deque(maxlen=TRAIL)) for t in report.tracks}
        for track in report.tracks:
            trail = self._trails[track.id]
            trail.append((report.time_s, track.x_m, track.y_m))
            while trail[0][0] < report.time_s - TRAIL_S:
                trail.popleft()
        self._has_tracked |= bool(report.tracks)
        ahead_s = AHEAD_S * (not self._walls and not self._lanes)  # or those frame the arrows
        ends = [
            (t.x_m + seconds * t.vx_mps, t.y_m + seconds * t.vy_mps)
            for t in report.tracks
            for seconds in (0, ahead_s)
        ]
        seen = _points([*self._tracked, *ends])
        self._tracked = np.array([seen.min(axis=0), seen.max(axis=0)])

    def _truth(self, time_s: float) -> Array:
        profile, scene = self._profile, self._scene
        if scene is None:
            return _points([])
        paths = expected(profile, scene.model_copy(update={"person": (), "target": ()}), time_s)
        bodies = true_tracks(profile, scene, time_s)
        points = [self._along(path.aoa_deg, path.range_m) for path in paths if path.range_m]
        if not profile.removes_static:
            points += [np.array(m.position_m) for m in scene.target if not any(m.velocity_mps)]
        return _points([*points, *(body[:2] for body in bodies)])

    def _arrays(self) -> Array:
        profile, bars = self._profile, []
        offsets = profile.rx_positions_m, profile.tx_positions_m
        for centre, site, own in zip(self._sites, (profile.rx, profile.tx), offsets, strict=False):
            half = max(own[-1], 0.04 * self._reach)  # long enough to show which way it faces
            bars.append(centre + np.outer([-half, half], direction(site.facing_deg + 90)))
        return _joined(bars)

    def layers(self, report: Report) -> tuple[list[Layer], Array]:
        """Return what to draw, and the two corners of a box that shows it."""
        profile, tracks, truth = self._profile, report.tracks or (), self._truth(report.time_s)
        places = [self._place(target) for target in report.targets]
        placed = [place for place in places if place]
        # Beside tracks, walls or lanes, targets are raw material, and wall echoes lie far outside.
        raw = bool(self._walls or self._lanes or len(self._area) or self._has_tracked)
        shown = np.concatenate([self._tracked, truth, self._area, *self._walls, *self._lanes])
        if not raw:
            shown = _points([*shown, *self._trail, *(place.centre for place in placed)])
        self._reach = max(self._reach, np.linalg.norm(shown - self._rx, axis=1).max())
        rays = [
            np.array([self._rx, self._along(target.aoa_deg, self._reach)])
            for target, place in zip(report.targets, places, strict=True)
            if place is None and target.aoa_deg is not None and not raw
        ]
        arcs = [
            self._arc(t.distance_m) for t in report.targets if t.distance_m and t.aoa_deg is None
        ]
        shown = np.concatenate([shown, *rays, *arcs[: not raw], [self._along(0, self._reach / 2)]])
        low, high = shown.min(axis=0), shown.max(axis=0)
        sides = np.maximum(high - low, NARROWEST * (high - low).max())
        corners = (low + high) / 2 + np.outer([-0.58, 0.58], sides)

        arc = self._arc(profile.near_field_m)
        visible = profile.near_field_m > 0.05 * self._reach  # or the receiver's mark hides it
        centres, nothing = _points([place.centre for place in placed]), _points([])
        ellipses = [ellipse.outline() for ellipse in filter(None, map(_ellipse, tracks))]
        return [
            Layer("wall", _joined(self._walls), BLACK),
            Layer("lane", _joined(self._lanes), SILVER),
            Layer("tracked area", self._area, SKY, dashed=True),
            Layer("near-field boundary", arc if visible else nothing, GREY, dashed=True),
            Layer("", self._arrays(), GREY),
            Layer("receiver", self._sites[:1], BLUE, "s"),
            Layer("transmitter", self._sites[1:], GREEN, "^"),
            Layer("trail", _points(self._trail), ORANGE, "."),
            Layer("bearing only", _joined(rays), RED, dashed=True),
            Layer("distance only", _joined(arcs), RED, dashed=True),
            Layer("", _joined([] if raw else [place.outline() for place in placed]), RED),
            Layer(f"target, {SIGMAS}σ ellipse", nothing if raw else centres, RED, "o"),
            Layer("target", centres if raw else nothing, ORANGE, "x"),
            Layer("outline", _joined([*map(_outline, tracks)]), BLUE),
            Layer("", _joined([np.array(trail)[:, 1:] for trail in self._trails.values()]), PURPLE),
            Layer("", _joined([*ellipses, *map(_arrow, tracks)]), RED),
            Layer(
                f"track, {SIGMAS}σ, next {AHEAD_S:g} s",
                _points([(track.x_m, track.y_m) for track in tracks]),
                RED,
                "o",
                labels=tuple(str(track.id) for track in tracks),
            ),
            Layer("truth", truth, BLACK, "+"),
        ], corners
