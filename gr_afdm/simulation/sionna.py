"""A scene from the paths that Sionna RT has traced. Sionna itself is never imported.

Its `a` is a passband gain, without the carrier's phase over `tau`. Its angles are a zenith and an
azimuth in the scene's frame, and at both ends they point away from the antenna. Its Doppler has
the sign of ours.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.dsp.geometry import LIGHT_MPS, Pose
from gr_afdm.errors import AfdmError, log
from gr_afdm.settings import limits
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.settings.scene import Scene
from gr_afdm.settings.sections import Site
from gr_afdm.system.files import PathLike

NEW_WAVEFRONT = 2 | 8 | 16  # its flags for diffuse scattering, diffraction and a sensing target
MISPLACED_M = 0.05
NOTABLE_SHARE = 1e-3  # of the power, in paths that are left out


def _pose(site: Site, name: str, traced: Any) -> Pose:
    """Return an array where Sionna had it, which the profile must not contradict."""
    centre_m = np.asarray(traced, float).ravel()
    stated = np.array([*(site.position_m or [None] * 2), site.height_m], float)
    if (np.abs(stated - centre_m) > MISPLACED_M).any():
        raise AfdmError(
            f"Sionna's {name} stands at {centre_m.round(2).tolist()}, but the profile's does not. "
            f"Give that position_m and height_m under [{name}]."
        )
    return Pose(centre_m, site.facing_deg)


def _angles_deg(pose: Pose, zenith: Array, azimuth: Array) -> Array:
    sines = np.sin(zenith) * (
        np.column_stack([np.cos(azimuth), np.sin(azimuth)]) @ pose.axes[0, :2]
    )
    return np.asarray(np.degrees(np.arcsin(sines.clip(-1, 1))))


def _ranges_m(paths: Any, source_m: Array, target_m: Array) -> Array:
    """Return each wavefront's radius: the path from where it last began anew, mirrors unfolded."""
    kinds = np.asarray(paths.interactions)
    kinds = kinds.reshape(len(kinds), -1)
    vertices = np.asarray(paths.vertices, float).reshape(*kinds.shape, 3)
    last, ranges_m = np.tile(source_m, (kinds.shape[1], 1)), np.zeros(kinds.shape[1])
    for kind, vertex in zip(kinds, vertices, strict=True):
        vertex = np.where(kind[:, None] != 0, vertex, last)
        ranges_m = (ranges_m + np.linalg.norm(vertex - last, axis=1)) * (kind & NEW_WAVEFRONT == 0)
        last = vertex
    return np.asarray(ranges_m + np.linalg.norm(target_m - last, axis=1))


def _paths(paths: Any, profile: Profile) -> tuple[list[dict[str, float]], float]:
    """Return one moment's paths, the strongest first, and the share of the power that is not."""
    wave, (real, imag) = profile.waveform, map(np.asarray, paths.a)
    if real.size != real.shape[-1]:
        raise AfdmError(
            "Sionna's paths are those of several antennas. Trace one transmitter and one receiver, "
            "each with one element and one polarisation: the emulator adds the profile's arrays."
        )
    if not real.size:
        return [], 0.0
    tx, rx = _pose(profile.tx, "tx", paths.sources), _pose(profile.rx, "rx", paths.targets)
    tau, doppler, theta_t, phi_t, theta_r, phi_r = (
        np.asarray(getattr(paths, key), float).ravel()
        for key in ("tau", "doppler", "theta_t", "phi_t", "theta_r", "phi_r")
    )
    direct_m = max(float(np.linalg.norm(tx.centre_m - rx.centre_m)), 1.0)
    gains = (real + 1j * imag).ravel() * np.asarray(paths.valid).ravel()
    gains = gains * np.exp(-2j * np.pi * wave.carrier_hz * tau)
    gains *= 4 * np.pi * direct_m * wave.carrier_hz / LIGHT_MPS  # 0 dB is the path in free space
    powers = power(gains)
    usable = np.flatnonzero((powers > 1e-19) & (tau * wave.bandwidth_hz <= wave.prefix))
    kept = usable[np.argsort(-powers[usable])][: limits.PATHS]
    columns = {
        "aoa_deg": _angles_deg(rx, theta_r, phi_r),
        "range_m": _ranges_m(paths, tx.centre_m, rx.centre_m).clip(1e-3),
        "aod_deg": _angles_deg(tx, theta_t, phi_t),
        "delay_s": tau,
        "doppler_hz": doppler,
        "gain_db": 10 * np.log10(powers + 1e-300),
        "phase_deg": np.angle(gains, deg=True),
    }
    rows = [{key: float(values[n]) for key, values in columns.items()} for n in kept]
    return rows, 1 - float(powers[kept].sum() / powers.sum()) if powers.any() else 0.0


def scene_from_sionna(
    paths: Any, profile: PathLike | Profile, time_s: Sequence[float] | None = None
) -> Scene:
    """Return the scene of one `sionna.rt.Paths`, or of a list of them that were traced at `time_s`.

    It has no noise until it is given an `snr_db`.
    """
    profile, moments = load_profile(profile), paths if isinstance(paths, Sequence) else [paths]
    profile.require_pilot()
    if len(moments) != (1 if time_s is None else len(time_s)) or not moments:
        raise AfdmError(f"give one time_s for each of Sionna's {len(moments)} sets of paths.")
    try:
        traced, lost = zip(*(_paths(moment, profile) for moment in moments), strict=True)
    except AttributeError as error:
        raise AfdmError(f"these are no paths of Sionna RT 1 or 2: {error}.") from None
    if max(lost) > NOTABLE_SHARE:
        log.warning(
            f"up to {max(lost):.1%} of the power is left out: it comes later than waveform.prefix, "
            f"or is not among the strongest {limits.PATHS} paths."
        )
    if time_s is None:
        return Scene().changed(path=traced[0])
    pairs = zip(time_s, traced, strict=True)
    return Scene().changed(trace=[{"time_s": float(at), "path": own} for at, own in pairs])
