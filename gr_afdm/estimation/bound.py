"""The Cramér-Rao bound (CRB) of the tensor, for exact spheres and unknown complex gains."""

from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.errors import AfdmError
from gr_afdm.estimation import model as m
from gr_afdm.estimation.ml.algebra import normal_table
from gr_afdm.estimation.parts import model_of
from gr_afdm.estimation.response import subspace
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.settings.scene import Path, Scene, load_scene
from gr_afdm.system.files import PathLike
from gr_afdm.waveform.frame import mean_power


class Bound(NamedTuple):
    """The least standard deviation of each parameter. It is infinite where none can be had."""

    aoa_deg: float
    curvature_per_m: float  # of 1 / range; times range² it is that of the range
    aod_deg: float
    delay_s: float
    doppler_hz: float


def _information(model: m.Model, echoes: Array, gains: Array) -> Array:
    """Return half the Fisher information at unit noise, by parameter and echo. Gains are free."""
    factors, count = model.factors(echoes), len(echoes)
    slow = factors.frame * gains[:, None]
    gram = factors.gram(np.empty((6 * count, 0), complex))
    table = np.pad(gram, ((0, 0), (0, model.frames)))  # which matches no data
    normal = normal_table(slow, table, factors.owners, 1 + m.PARAMETERS)
    own, cross = normal[:count, :count], normal[count:, :count]
    return (normal[count:, count:-1] - cross @ np.linalg.solve(own, cross.conj().T)).real


def _tie(profile: Profile) -> Array:
    """Return the model's parameters per unit of (sine, curvature, tx sine, delay, Doppler)."""
    wave, tie = profile.waveform, np.zeros((m.PARAMETERS, 5))
    tie[m.SINE, 0] = tie[m.CURVATURE, 1] = tie[m.TX_SINE, 2] = 1
    tie[m.DELAY, 3] = wave.bandwidth_hz
    tie[m.DOPPLER, 4] = 1 / wave.spacing_hz
    tie[m.TX_SINE, 4] = wave.slot_s / profile.tx.spacing_wavelengths
    tie[m.STEP, 4] = 2 * np.pi * profile.tensor_frame_s
    return tie


def _vector(path: Path) -> list[float]:
    sines = np.sin(np.radians([path.aoa_deg, path.aod_deg]))
    return [sines[0], 1 / (path.range_m or np.inf), sines[1], path.delay_s, path.doppler_hz]


def cramer_rao_bound(profile: PathLike | Profile, scene: PathLike | Scene) -> list[Bound]:
    """Return the joint bound of each of a scene's echoes at its start, for one interval (CPI).

    It assumes a shared clock, and the scene's faults play no part. An echo without `phase_deg`
    has phase zero, which matters only where echoes overlap in every parameter.
    """
    profile, scene = load_profile(profile), load_scene(scene)
    wave, paths = profile.waveform, scene.paths_at(profile, 0.0)
    if scene.snr_db is None:
        raise AfdmError("the scene has no snr_db, and without noise there is no bound.")
    if not paths:
        return []
    tie = _tie(profile)
    parameters = np.array([_vector(path) for path in paths]) @ tie.T
    most_doppler = np.ceil(np.abs(parameters[:, m.DOPPLER]).max() + 0.1)
    # The Doppler's limit is one of cost: the subspace grows with it.
    if parameters[:, m.DELAY].max() > wave.prefix or most_doppler > 9:
        raise AfdmError(
            "the scene has a delay_s past the prefix or a doppler_hz over 8 subcarriers."
        )
    model = model_of(profile, subspace(wave, most_doppler, 1e-12))

    others = profile.free_running - profile.data_slots  # slots before the pilots, less those after
    middle_s = (profile.interval_s - wave.slot_s + others * wave.slot_s) / 2
    middle_s += (wave.prefix + (wave.subcarriers - 1 / wave.oversampling) / 2) / wave.bandwidth_hz
    phases = [np.radians(p.phase_deg or 0) + 2 * np.pi * p.doppler_hz * middle_s for p in paths]
    gains = 10 ** (np.array([path.gain_db for path in paths]) / 20) * cis(np.array(phases))
    noise = mean_power(profile) * 10 ** (-scene.snr_db / 10)

    known = np.array(
        [profile.rx.elements < 2, profile.rx.elements < 3, profile.tx.elements < 2, False, False]
    )
    chain = np.kron(tie[:, ~known], np.eye(len(paths)))
    try:
        fisher = chain.T @ _information(model, parameters, gains) @ chain * (2 / noise)
        size = np.sqrt(np.abs(np.diag(fisher))) + 1e-150
        inverse = np.linalg.inv(fisher / np.outer(size, size) + 1e-14 * np.eye(len(size)))
    except np.linalg.LinAlgError:
        raise AfdmError("two of the scene's paths are the same, so they have no bound.") from None
    deviations = np.full((5, len(paths)), np.inf)
    deviations[~known] = (np.sqrt(np.abs(np.diag(inverse))) / size).reshape(-1, len(paths))
    for row, angles in ((0, [p.aoa_deg for p in paths]), (2, [p.aod_deg for p in paths])):
        deviations[row] = np.degrees(deviations[row] / np.cos(np.radians(angles)))
    return [Bound(*column) for column in deviations.T.tolist()]
