"""One trial: a seeded tensor, and each method's errors on it."""

import json
import runpy
import tempfile
import time
import zlib
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.dsp.arrays import Array, centred, cis, complex_noise
from gr_afdm.dsp.geometry import steering
from gr_afdm.errors import AfdmError, log
from gr_afdm.estimation.cpd.br_aeg import BrAeg
from gr_afdm.evaluation.baselines import METHODS
from gr_afdm.evaluation.settings import Point, Settings
from gr_afdm.pipeline.back_end import BackEnd
from gr_afdm.receiver.interval import intervals
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.synchroniser import make_receiver
from gr_afdm.receiver.tensor import as_symbols, as_tensor, symbols_shape
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.simulation.truth import expected, pair
from gr_afdm.system.plugins import resolve
from gr_afdm.system.tuning import keep_freed_memory
from gr_afdm.waveform.daft import demodulate
from gr_afdm.waveform.frame import mean_power

PARAMETERS = ("aoa_deg", "range_m", "aod_deg", "delay_s", "doppler_hz")
LEAST_GATE = 0.1  # in the sine of the AoA: a plane-wave method smears a near target over as much


def model_tensor(profile: Profile, scene: Scene, rng: np.random.Generator, sphere: bool) -> Array:
    """Return the paper's Σ γ v_R ∘ v_DD ∘ v_T + N. Without `sphere`, v_R is its Fresnel form."""
    wave, positions = profile.waveform, profile.rx_positions_m
    symbols = complex_noise(rng, *symbols_shape(profile))
    symbols *= np.float32(np.sqrt(mean_power(profile) * 10 ** (-(scene.snr_db or 0) / 10)))
    slots_s = (
        centred(profile.frames * profile.tx.elements).reshape(profile.frames, -1) * wave.slot_s
    )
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


def _nudged(profile: Profile, scene: Scene, rng: np.random.Generator) -> Scene:
    """Return the scene moved a little at random, so that no method's grid is hit by luck."""
    wave, paths = profile.waveform, []
    aoa, aod, delay, doppler = rng.uniform(-1, 1, 4)  # all alike, so they stay as far apart
    for path in scene.path:
        delay_s = path.delay_s + delay / 8 / wave.bandwidth_hz
        doppler_span = wave.spacing_hz / 32 if profile.frames == 1 else 0.25 / profile.interval_s
        paths.append(
            path.model_dump()
            | {
                "aoa_deg": np.clip(path.aoa_deg + aoa / 4, -90, 90),
                "aod_deg": np.clip(path.aod_deg + aod / 4, -90, 90),
                "delay_s": np.clip(delay_s, 0, wave.prefix / wave.bandwidth_hz),
                "doppler_hz": path.doppler_hz and path.doppler_hz + doppler * doppler_span,
            }
        )
    return scene.changed(path=paths, seed=int(rng.integers(2**31)))


def draw(settings: Settings, point: Point, trial: int) -> tuple[Scene, Report, Array | None]:
    """Return a trial's scene, header and tensor; no tensor if the receiver had no lock."""
    profile, scene = settings.at(point)
    rng = np.random.default_rng([settings.seed, trial, zlib.crc32(repr(tuple(point)).encode())])
    scene, header = _nudged(profile, scene, rng), Report(time_s=0.0, targets=())
    if settings.source != "emulator":
        return scene, header, model_tensor(profile, scene, rng, settings.source == "sphere")
    stream = list(emulate(profile, scene, frames_to_send(profile, scene, 1)))
    try:
        interval = next(intervals(make_receiver(profile), stream))
    except AfdmError:
        return scene, header, None
    return scene, interval.header, interval.observed.tensor()


def own_sources(methods: tuple[str, ...]) -> dict[str, str]:
    """Return the text of each method that is a user's file, to send to workers that lack it."""
    files = {name: name.rpartition(":")[0] for name in methods}
    return {
        name: Path(file).read_text(encoding="utf-8")
        for name, file in files.items()
        if file.endswith(".py") and resolve(name, METHODS, "method")
    }


@cache
def _factory(name: str, source: str | None) -> Any:
    if source is None:
        return resolve(name, METHODS, "method")
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "method.py").write_text(source, encoding="utf-8")
        return runpy.run_path(str(file))[name.rpartition(":")[2]]


def sensor_for(name: str, source: str | None, profile: Profile, scene: Scene) -> BackEnd:
    """Return a method, ready. All but `ml` are told the count, as in the paper."""
    count = None if name == "ml" else len(expected(profile, scene, 0)) or None
    return BackEnd(profile, _factory(name, source), count)


@lru_cache(maxsize=2)
def _settings(text: str) -> Settings:
    keep_freed_memory()
    return Settings.model_validate(json.loads(text))


def run_trial(
    text: str, sources: dict[str, str], point: tuple[Any, ...], trial: int
) -> dict[str, Any]:
    """Return each method's errors on each path (None if missed), its false targets and its time.

    `text` is the settings' JSON.
    """
    settings, point = _settings(text), Point(*point)
    profile, results = settings.at(point)[0], {}
    quiet = log.disabled
    log.disabled = True  # at a low SNR every trial would warn
    try:
        with threadpool_limits(1, "blas"):  # also keeps the sums the same on every machine
            scene, header, tensor = draw(settings, point, trial)
            truth, wave = expected(profile, scene, header.time_s), profile.waveform
            for name in settings.methods:
                sensor = sensor_for(name, sources.get(name), profile, scene)
                own = None if tensor is None else Observation(wave, as_symbols(tensor).copy())
                began = time.perf_counter()
                found = [] if own is None else list(sensor.report(header, own).targets)
                seconds = time.perf_counter() - began
                pairs = pair(profile, found, truth, LEAST_GATE)
                errors = [
                    _errors(found[pairs[n]], path) if n in pairs else None
                    for n, path in enumerate(truth)
                ]
                results[name] = {"errors": errors, "false": len(found) - len(pairs), "s": seconds}
    finally:
        log.disabled = quiet
    return {"point": list(point), "trial": trial, "methods": results}


def _errors(target: Any, path: Any) -> list[float | None]:
    pairs = [(getattr(target, name), getattr(path, name)) for name in PARAMETERS]
    return [
        None if got is None or true is None or np.isnan(got) else float(got - true)
        for got, true in pairs
    ]
