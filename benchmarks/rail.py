"""Range error against aperture, and against how exactly the rail places each stop."""

import logging

import numpy as np
from common import in_parallel, reports, table

from gr_afdm import AfdmError, load_profile, load_scene
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.simulation.rehearsal import emulate_rail
from gr_afdm.simulation.truth import expected, pair

PROFILE = load_profile("rail")
TRIALS = 12
LAYOUTS = {4: None, 16: (4, 3), 64: (4, 3), 401: (5, 4)}  # elements: channels and step


def trials(elements: int, error_m: float) -> list[str]:
    """Return the figures of the shipped scene's nearer reflector."""
    layout = LAYOUTS[elements]
    subarray = layout and {"channels": layout[0], "step": layout[1]}
    profile = PROFILE.changed(
        rx={"elements": elements, "subarray": subarray},
        processing={"remove_static": False, "min_range_m": None},
    )
    scene = load_scene("rail")
    far = 6 if elements > 64 else 1  # the room grows to hold a 10 m rail
    paths = [p.model_dump() | {"range_m": (p.range_m or 0) * far} for p in scene.path]
    faults = {"rail_error_m": error_m}
    if not layout:
        faults |= {"element_gain_db": 0, "element_phase_deg": 0, "element_delay_s": 0}
    errors, stated, angles, refused, false = [], [], [], 0, 0
    for seed in range(TRIALS):
        world = scene.changed(seed=seed, path=paths, faults=faults)
        try:
            report = (
                emulate_rail(Pipeline(profile), world).report
                if layout
                else next(iter(reports(profile, world, 1)))
            )
        except AfdmError:
            refused += 1
            continue
        truth = expected(profile.frozen(), world, 0)
        pairs = pair(profile.frozen(), list(report.targets), truth)
        index, false = pairs.get(1), false + len(report.targets) - len(pairs)
        if index is not None and (found := report.targets[index]).range_m and found.range_std_m:
            errors.append(found.range_m / (3 * far) - 1)
            stated.append(abs(found.range_m - 3 * far) < 2 * found.range_std_m)
            angles.append(found.aoa_deg - truth[1].aoa_deg)
    figures = ["-"] * 3
    if errors:
        rms = [np.sqrt(np.mean(np.square(values))) for values in (errors, angles)]
        figures = [f"{100 * rms[0]:.2g}%", f"{rms[1]:.2g}°", f"{sum(stated)}/{len(stated)}"]
    return [
        f"{profile.aperture_m:.2f}",
        str(3 * far),
        f"{len(errors)}/{TRIALS}",
        str(refused),
        str(false),
        *figures,
    ]


def main() -> None:
    logging.getLogger("gr_afdm").setLevel(logging.ERROR)
    jobs = [(elements, 0.0) for elements in LAYOUTS]
    jobs += [(64, error_mm / 1e3) for error_mm in (0.05, 0.1, 0.2, 0.5, 1, 2)]
    results = zip(jobs, in_parallel(trials, jobs), strict=True)
    headings = [
        "Aperture m",
        "Range m",
        "Gave a range",
        "Refused",
        "False",
        "Range RMSE",
        "AoA RMSE",
        "Within 2σ",
    ]
    table(
        ["Elements", "Rail error mm", *headings],
        [[n, f"{1e3 * e:g}", *row] for (n, e), row in results],
    )
