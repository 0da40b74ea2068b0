"""One trial: a seeded tensor, and each method's errors on it."""

import json
import re
import runpy
import tempfile
import time
import zlib
from collections.abc import Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gr_afdm.channel.emulator import emulate
from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import NoInterval, collected_warnings, log
from gr_afdm.evaluation.baselines import METHODS
from gr_afdm.evaluation.settings import Point, Settings
from gr_afdm.evaluation.tensor_model import model_tensor
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.tensor import as_symbols
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.simulation.rehearsal import frames_at_most
from gr_afdm.simulation.truth import expected, pair
from gr_afdm.system.plugins import resolve

PARAMETERS = ("aoa_deg", "range_m", "aod_deg", "delay_s", "doppler_hz")
LEAST_GATE = 0.1  # in the sine of the AoA: a plane-wave method smears a near target over as much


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
    """Return a trial's scene, header and tensor; no tensor if the receiver gave no interval."""
    profile, scene = settings.at(point)
    if settings.calibration and scene.faults.element_seed is None:  # every trial on those radios
        scene = scene.changed(faults={"element_seed": scene.seed})
    rng = np.random.default_rng([settings.seed, trial, zlib.crc32(repr(point[:2]).encode())])
    scene, header = _nudged(profile, scene, rng), Report(time_s=0.0, targets=())
    if settings.source != "emulator":
        return scene, header, model_tensor(profile, scene, rng, settings.source == "sphere")
    stream = emulate(profile, scene, frames_at_most(profile, scene, 1))
    try:
        interval = next(Pipeline(profile, settings.calibration).intervals(stream))
    except NoInterval as error:
        log.warning(f"there was no report, so every path counts as missed: {error}")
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


def pipeline_for(settings: Settings, point: Point, name: str, source: Any) -> Pipeline:
    """Return one method's pipeline. All but `ml` are told the count, as in the paper.

    A user's method has a `source`: its file's text, or the object itself.
    """
    profile, scene = settings.at(point)
    count = None if name == "ml" else len(expected(profile, scene, 0)) or None
    method = _factory(name, source) if isinstance(source, str | None) else source
    return Pipeline(profile, settings.calibration, method, count, settings.correct)


@lru_cache(maxsize=2)
def _settings(text: str) -> Settings:
    return Settings.model_validate(json.loads(text))


def run_trial(
    text: str, sources: Mapping[str, Any], point: tuple[Any, ...], trial: int
) -> dict[str, Any]:
    """Return each method's errors on each path (None if missed), false targets, time and warnings.

    `text` is the settings' JSON.
    """
    settings, point = _settings(text), Point(*point)
    profile, results = settings.at(point)[0], {}
    with threadpool_limits(1, "blas"):  # also keeps the sums the same on every machine
        with collected_warnings() as shared:
            scene, header, tensor = draw(settings, point, trial)
        truth, wave = expected(profile, scene, header.time_s), profile.waveform
        for name in settings.methods:
            with collected_warnings() as warnings:
                back_end = pipeline_for(settings, point, name, sources.get(name)).back_end()
                own = None if tensor is None else Observation(wave, as_symbols(tensor).copy())
                began = time.perf_counter()
                found = [] if own is None else list(back_end.report(header, own).targets)
                seconds = time.perf_counter() - began
            pairs = pair(profile, found, truth, LEAST_GATE)
            errors = [
                _errors(found[pairs[n]], path) if n in pairs else None
                for n, path in enumerate(truth)
            ]
            false = len(found) - len(pairs)
            results[name] = {"errors": errors, "false": false, "s": seconds, "warnings": warnings}
    logged = list(point if point.waveform else point[:2])
    return {"point": logged, "trial": trial, "methods": results, "warnings": shared}


def warnings_in(trials: list[dict[str, Any]]) -> list[str]:
    """Return each kind of warning once, with the methods and the count of trials that gave it."""
    kinds: dict[str, tuple[str, dict[str, None], set[int]]] = {}
    for number, trial in enumerate(trials):
        for name, part in (("", trial), *trial["methods"].items()):
            for warning in part.get("warnings", ()):
                kind = re.sub(r"[\d.]+", "", warning)
                _, names, numbers = kinds.setdefault(kind, (warning, {}, set()))
                names[name] = None
                numbers.add(number)
    return [
        f"in {len(numbers)} of {len(trials)} trials"
        f"{' of ' * any(names)}{', '.join(names)}: {warning}"
        for warning, names, numbers in kinds.values()
    ]


def _errors(target: Any, path: Any) -> list[float | None]:
    pairs = [(getattr(target, name), getattr(path, name)) for name in PARAMETERS]
    return [
        None if got is None or true is None or np.isnan(got) else float(got - true)
        for got, true in pairs
    ]
