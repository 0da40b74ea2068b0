"""How well a calibration over the air bears a room's echoes."""

import logging

import numpy as np
from common import in_parallel, table

from gr_afdm import AfdmError, Scene, load_profile
from gr_afdm.calibration.reference import SPOILED_DEG, calibrate_snapshot
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.pipeline.jobs import known_path

ROOMS = 40
DIRECT = {"aoa_deg": -8, "aod_deg": 12, "range_m": 5}


def rooms(name: str, echoes: int) -> list[str]:
    """Calibrate faultless elements, so that every phase found is an error."""
    profile = load_profile(name).changed(processing={"frames_per_estimate": 16})
    rng, errors, stated = np.random.default_rng(echoes), [], []
    for seed in range(ROOMS):
        drawn = rng.uniform([-60, -60, 40e-9, -18], [60, 60, 150e-9, -7], (echoes, 4))
        keys = ("aoa_deg", "aod_deg", "delay_s", "gain_db")
        paths = [DIRECT | {"delay_s": 16.7e-9}, *(dict(zip(keys, e, strict=True)) for e in drawn)]
        scene = Scene().changed(snr_db=25, seed=seed, path=paths)
        snapshot = Pipeline(profile).snapshot(
            emulate(profile, scene, frames_to_send(profile, scene, 1))
        )
        try:
            result = calibrate_snapshot(profile, snapshot, known_path(**DIRECT))
        except AfdmError:
            continue
        errors.append(max(abs(element.phase_deg) for element in result.tx + result.rx))
        stated.append(result.phase_std_deg)
    errors, stated = np.array(errors), np.array(stated)
    warned = stated > SPOILED_DEG
    return [
        str(ROOMS - len(errors)),
        f"{np.median(errors):.2f}°",
        f"{max(errors):.2f}°",
        str(warned.sum()),
        f"{errors[~warned].max(initial=0):.2f}°",
        f"{np.mean(errors < 3 * stated):.0%}",
    ]


def main() -> None:
    logging.getLogger("gr_afdm").setLevel(logging.ERROR)
    jobs = [(name, echoes) for name in ("b210-2x2", "lab") for echoes in (1, 2, 3)]
    table(
        [
            "Profile",
            "Echoes",
            "Refused",
            "Median",
            "Worst",
            "Warned",
            "Worst unwarned",
            "Within 3σ",
        ],
        [[f"`{n}`", e, *row] for (n, e), row in zip(jobs, in_parallel(rooms, jobs), strict=True)],
    )
