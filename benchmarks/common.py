"""What the benchmarks share: trials through the emulator, timing, and Markdown tables."""

import pathlib
import re
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing import get_context
from typing import Any

import numpy as np
import psutil

from gr_afdm import Calibration, Profile, Report, Scene, Target
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.dsp.arrays import Array, cis, complex_noise
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.settings.scene import Path
from gr_afdm.system.background import keep_to_one_core
from gr_afdm.waveform.frame import mean_power


class Trials:
    """A scene's tensors. Each path passes the emulator once; phases and noise are drawn afresh."""

    def __init__(self, profile: Profile, scene: Scene) -> None:
        self._power = mean_power(profile)
        alone = [scene.changed(snr_db=None, path=[path.model_dump()]) for path in scene.path]
        streams = [emulate(profile, one, profile.frames) for one in alone]
        self._echoes = [next(Pipeline(profile).intervals(s)).observed.tensor() for s in streams]

    def draw(self, seed: int, snr_db: float, gain: float = 1.0) -> Array:
        rng = np.random.default_rng([seed, round(snr_db * 10) + 10_000])
        tensor = np.empty_like(self._echoes[0])
        tensor.ravel("K")[:] = complex_noise(rng, tensor.size)
        tensor *= np.float32(np.sqrt(self._power * 10 ** (-snr_db / 10)))
        for echo in self._echoes:
            tensor += echo * np.complex64(gain * cis(2 * np.pi * rng.random()))
        return tensor


def reports(
    profile: Profile, scene: Scene, count: int, calibration: Calibration | None = None
) -> Iterable[Report]:
    """Yield the reports of a scene through the emulator and the pipeline."""
    stream = emulate(profile, scene, frames_to_send(profile, scene, count))
    return (sensed.report for sensed in Pipeline(profile, calibration).quickest().sense(stream))


def vector(echo: Target | Path) -> Array:
    """Return the five parameters in the order of the bound."""
    curvature = 1 / echo.range_m if echo.range_m else 0.0
    return np.array([echo.aoa_deg, curvature, echo.aod_deg or 0, echo.delay_s, echo.doppler_hz])


def in_parallel(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    with get_context("fork").Pool(2, keep_to_one_core) as pool:
        return pool.starmap(function, jobs, chunksize=1)


def timed(function: Callable[..., Any], *arguments: Any) -> float:
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def peak_mb(process: psutil.Process) -> float:
    """Return the sum of the peaks of a process and its children, from Linux's own count.

    Not getrusage: a child's peak there starts at its parent's.
    """
    with suppress(psutil.Error, OSError):
        family = [process, *process.children(recursive=True)]
        states = "".join(
            pathlib.Path(f"/proc/{member.pid}/status").read_text() for member in family
        )
        return sum(map(int, re.findall(r"VmHWM:\s*(\d+)", states))) / 1e3
    return 0.0


def table(headings: list[str], rows: Iterable[Iterable[Any]]) -> None:
    print()
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
