"""The paper's own model of the tensor, for sweeps that need no samples."""

import numpy as np

from gr_afdm.dsp.arrays import Array, centred, cis, complex_noise
from gr_afdm.dsp.geometry import steering
from gr_afdm.estimation.cpd.br_aeg import BrAeg
from gr_afdm.receiver.tensor import as_tensor, symbols_shape
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.waveform.daft import demodulate
from gr_afdm.waveform.frame import mean_power


def model_tensor(profile: Profile, scene: Scene, rng: np.random.Generator, sphere: bool) -> Array:
    """Return Σ γ v_R ∘ v_DD ∘ v_T + N: Eq. (7) and (8).

    Without `sphere`, v_R is the Fresnel form of Eq. (5) and (6).
    """
    wave, positions = profile.waveform, profile.rx_positions_m
    symbols = complex_noise(rng, *symbols_shape(profile))
    symbols *= np.float32(np.sqrt(mean_power(profile) * 10 ** (-(scene.snr_db or 0) / 10)))
    slots = centred(profile.frames)[:, None] * profile.frame_slots + centred(profile.tx.elements)
    slots_s = slots * wave.slot_s
    predictor = BrAeg(wave, 0)
    for path in scene.paths_at(profile, profile.interval_s / 2):
        sine, curvature = np.sin(np.radians(path.aoa_deg)), 1 / (path.range_m or np.inf)
        extra_m = positions**2 * (1 - sine**2) * curvature / 2 - positions * sine
        rx = cis(-2 * np.pi * extra_m / wave.wavelength_m)
        if sphere:
            rx = steering(positions, wave.wavelength_m, sine, curvature)
        tx = steering(profile.tx_positions_m, wave.wavelength_m, np.sin(np.radians(path.aod_deg)))
        phase = 2 * np.pi * rng.random() if path.phase_deg is None else np.radians(path.phase_deg)
        tx = tx * cis(phase + 2 * np.pi * path.doppler_hz * slots_s) * 10 ** (path.gain_db / 20)
        state = np.array([path.delay_s * wave.bandwidth_hz, path.doppler_hz / wave.spacing_hz])
        symbol = demodulate(predictor.predict(state)[0], wave.c1, wave.c2)
        symbols += (tx[..., None] * rx).astype("c8")[..., None] * symbol.astype("c8")
    return as_tensor(symbols)
