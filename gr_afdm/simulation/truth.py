"""Setting reports beside a scene's truth. Estimators never import this."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.direct_path import which_is_direct
from gr_afdm.estimation.parts import beamwidths
from gr_afdm.estimation.position import with_positions
from gr_afdm.report import Body, Report, Target, Track, TrueEcho
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Path, Scene

# A track this near a body is that body's: a stride, or half a car, or half its own length.
TRACK_GATE_M, VEHICLE_GATE_M = 1.0, 2.5
LORRY_M = 7.0  # longer than any van


def _from_direct(profile: Profile, paths: list[Path]) -> list[Path]:
    if not (profile.free_running and paths):
        return paths
    direct = paths[which_is_direct([p.gain_db for p in paths], [p.delay_s for p in paths])]
    keys = ("delay_s", "doppler_hz")
    return [
        p.model_copy(update={k: getattr(p, k) - getattr(direct, k) for k in keys}) for p in paths
    ]


def visible(profile: Profile, scene: Scene) -> list[bool]:
    """Return which of a scene's echoes the receiver reports: all, or those that move."""
    paths = _from_direct(profile, scene.paths_at(profile, profile.interval_s / 2))
    return [bool(path.doppler_hz) or not profile.removes_static for path in paths]


def _middle_s(profile: Profile, scene: Scene, time_s: float) -> float:
    """Return the scene's time in the middle of the interval of the report at `time_s`."""
    late_s = scene.faults.start_sample / profile.waveform.sample_rate_hz
    return time_s + late_s + profile.interval_s / 2


def _with_kinds(profile: Profile, scene: Scene, time_s: float) -> list[tuple[Path, str]]:
    paths = _from_direct(profile, scene.paths_at(profile, _middle_s(profile, scene, time_s)))
    seen = visible(profile, scene)
    for number in range(len(paths) - len(scene.person), len(paths)):  # people stop and start
        seen[number] = bool(paths[number].doppler_hz) or not profile.removes_static
    kinds = [name.replace("target", "point").split("[")[0].split()[0] for name in scene.names()]
    return list(compress(zip(paths, kinds, strict=True), seen))


def expected(profile: Profile, scene: Scene, time_s: float) -> list[Path]:
    """Return the echoes that the report at `time_s` should hold, as it would state them."""
    return [path for path, _ in _with_kinds(profile, scene, time_s)]


def as_target(profile: Profile, path: Path) -> Target:
    """Return an `expected` echo as a faultless report would have it."""
    keys = path.model_dump(include={"aoa_deg", "range_m", "aod_deg", "delay_s", "doppler_hz"})
    keys |= {"aoa_deg": None} if profile.rx.elements == 1 else {}
    keys |= {"aod_deg": None} if profile.tx.elements == 1 else {}
    (target,) = with_positions(profile, [Target(**keys)])
    distance_m = target.distance_m and (path.range_m or target.distance_m)
    return replace(target, distance_m=distance_m, distance_std_m=None)


def true_tracks(profile: Profile, scene: Scene, time_s: float) -> list[Body]:
    """Return each person, each moving target, and the vehicles that are there, for a report.

    A person who stands still is listed too, so each keeps its place from report to report.
    """
    middle_s = _middle_s(profile, scene, time_s)
    states = [(person.route.state(middle_s), "person") for person in scene.person]
    states += [
        (mover.state(middle_s), "point") for mover in scene.target if any(mover.velocity_mps)
    ]
    bodies = [Body._make([*np.ravel(state).tolist(), None, None, kind]) for state, kind in states]
    for vehicle in scene.vehicle:
        if state := vehicle.state(middle_s):
            size = vehicle.length_m, vehicle.width_m
            kind = "lorry" if vehicle.length_m > LORRY_M else "car"
            bodies.append(Body._make([*np.ravel(state).tolist(), *size, kind]))
    return bodies


def with_truth(profile: Profile, scene: Scene, report: Report) -> Report:
    """Return a report with the scene's echoes and, between placed sites, its bodies."""
    echoes = tuple(
        TrueEcho(**path.model_dump(exclude={"phase_deg"}), kind=kind)
        for path, kind in _with_kinds(profile, scene, report.time_s)
    )
    is_placed = profile.rx.position_m is not None
    bodies = tuple(true_tracks(profile, scene, report.time_s)) if is_placed else None
    return replace(report, truth=echoes, true_tracks=bodies)


def _assigned(costs: Array, inside: Array) -> dict[int, int]:
    """Return each row's column in the cheapest assignment, of the pairs that are `inside`."""
    from scipy.optimize import linear_sum_assignment  # it is slow to import

    rows, columns = linear_sum_assignment(np.where(inside, costs, 1e6))
    return {int(r): int(c) for r, c in zip(rows, columns, strict=True) if inside[r, c]}


def pair_tracks(
    tracks: Sequence[Track] | Sequence[Target], bodies: Sequence[Body]
) -> dict[int, int]:
    """Return the index of each body's track: the best assignment of those that are on it."""
    true, seen = (np.reshape([(b.x_m, b.y_m) for b in side], (-1, 2)) for side in (bodies, tracks))
    apart = np.linalg.norm(true[:, None] - seen, axis=2)
    gates_m = [max(b.length_m / 2, VEHICLE_GATE_M) if b.length_m else TRACK_GATE_M for b in bodies]
    return _assigned(apart, apart <= np.reshape(gates_m, (-1, 1)))


def pair(
    profile: Profile, targets: list[Target], paths: list[Path], least_sine: float = 0.0
) -> dict[int, int]:
    """Return the target that belongs to each path: the best assignment within one resolution.

    The gate in the sine of the AoA is at least `least_sine`. A parameter that is NaN is left out.
    """
    wave, tx = profile.waveform, profile.tx
    gates = [
        max(beamwidths(profile)[0], least_sine),
        1 / (tx.elements * tx.spacing_wavelengths) if tx.elements > 1 else np.inf,
        1 / wave.bandwidth_hz,
        1 / profile.interval_s if profile.frames > 1 else wave.spacing_hz,
    ]

    def place(echo: Target | Path) -> list[float]:
        sines = np.sin(np.radians(np.array([echo.aoa_deg, echo.aod_deg], float)))
        return [*sines, echo.delay_s, echo.doppler_hz]

    true, seen = (
        np.array([place(echo) for echo in side]).reshape(-1, 4) for side in (paths, targets)
    )
    apart = np.abs(true[:, None] - seen[None]) / gates
    inside = ~(apart > 1).any(axis=2) & ~np.isnan(apart).all(axis=2)
    return _assigned(np.nansum(apart**2, axis=2), inside)
