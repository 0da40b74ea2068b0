"""Sound samples to spoil, and what the receiver then makes of them."""

import re
from functools import cache

import numpy as np
import tomllib
from helpers import (
    PAPER,
    SMALL,
    THREE,
    heard,
)
from hypothesis import Phase, settings

from gr_afdm import AfdmError, load_profile, load_scene
from gr_afdm.errors import collected_warnings
from gr_afdm.estimation.interface import Found
from gr_afdm.pipeline.chain import Pipeline

LAB = load_profile("lab").changed(processing={"frames_per_estimate": 64, "max_doppler_hz": None})
WALKING = load_scene("lab").changed(
    snr_db=20,
    target=[
        {"position_m": [2, 4], "velocity_mps": [2, 6], "gain_db": -25},
        {"position_m": [-1, 7], "gain_db": -12},
    ],
)
SETUPS = {
    "lab": (LAB, WALKING),
    "2x2": (
        LAB.changed(tx={"elements": 2}, rx={"elements": 2}, processing={"frames_per_estimate": 96}),
        WALKING,
    ),
    "1x8": (
        LAB.changed(
            tx={"elements": 1}, rx={"elements": 8}, processing={"frames_per_estimate": 128}
        ),
        WALKING,
    ),
    "small": (SMALL, THREE),
    "long": (PAPER.changed(rx={"elements": 36}), load_scene("paper")),
}
FREE = ["lab", "2x2", "1x8"]
few = settings(max_examples=4, phases=[Phase.generate])  # shrinking would take minutes


@cache
def sound(name):
    profile, scene = SETUPS[name]
    samples = heard(profile, scene, 4)
    reports, said = run(profile, samples)
    assert (len(reports), said, {report.flags for report in reports}) == (4, "", {None})
    return profile, samples, reports


def run(profile, samples, fit_flagged=True, **options):
    """Return the reports, and all that was said. The samples come in uneven pieces.

    Fitting echoes to a spoiled interval takes seconds, and few tests look at the result.
    """
    pipeline, reports = Pipeline(profile, **options), []
    back_end, cuts = pipeline.back_end(), np.cumsum([5, 3, 4001, *[100_003] * 20])
    if not fit_flagged:
        detect = back_end.detect
        back_end.detect = lambda header, *more: (
            Found([], frozenset()) if header.flags else detect(header, *more)
        )
    with collected_warnings() as said:
        try:
            for header, observed, _ in pipeline.intervals(np.split(samples.astype("c8"), cuts)):
                reports.append(back_end.report(header, observed))
        except AfdmError as error:
            said.append(f"Error: {error}")
    return reports, "\n".join(said)


def angles(report):
    return sorted((target.aoa_deg, target.aod_deg or 0) for target in report.targets)


def is_right(report, clean):
    wanted = angles(min(clean, key=lambda other: abs(other.time_s - report.time_s)))
    return len(report.targets) == len(wanted) and np.allclose(angles(report), wanted, atol=1)


def named(name, samples, flag, pattern):
    """The cause is told, every report is right or has the flag, and an offer to undo it works."""
    profile, _, clean = sound(name)
    reports, said = run(profile, samples, fit_flagged=False)
    assert re.search(pattern, said), said
    assert all(report.flags or is_right(report, clean) for report in reports)
    assert reports or "Error: " in said
    assert not reports or flag is None or flag in reports[-1].flags
    if offer := re.search(r"set (\w+ = \[.*?\]) under \[wiring\]", said):
        return profile.changed(wiring=tomllib.loads(offer[1]))
    return None


def assert_undone(name, samples, profile):
    reports, said = run(profile, samples)
    assert (len(reports), said) == (4, "")
    assert all(is_right(report, sound(name)[2]) and not report.flags for report in reports)
