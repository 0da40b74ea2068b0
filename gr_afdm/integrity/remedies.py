"""Findings that several monitors may make, with the `[wiring]` line that undoes each."""

from collections.abc import Sequence

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import named
from gr_afdm.integrity.monitor import Finding
from gr_afdm.settings.profile import Profile

SIDES = ("transmit antenna", "receive channel")
LONGEST_LIST = 16  # of values in a message
WEAK_LEAKAGE = Finding(
    "latency",
    "the leakage does not stand out from the room's still echoes, so it gives no sure time, and "
    "distances are too short. Move the antennas nearer each other, or calibrate a USRP with "
    "--range-m.",
)


def undo(profile: Profile, key: str, values: Sequence[int]) -> str:
    """Return the sentence that offers a correction."""
    if profile.wiring:  # the monitors count the channels as they are after it
        return f"Check {key} under [wiring] in the profile."
    listed = f" = {[int(value) for value in values]}" if len(values) <= LONGEST_LIST else ""
    return f"To undo it, set {key}{listed} under [wiring] in the profile."


def iq_swapped(profile: Profile, channels: list[int]) -> Finding:
    some = f"{named('receive channel', channels)} heard with I and Q swapped"
    what = "I and Q are swapped on all channels" if len(channels) == profile.rx.channels else some
    return Finding(
        "iq_swapped",
        f"{what}: the spectrum is mirrored, by the file's format or by a mixer. "
        + undo(profile, "swapped_iq", channels),
    )


def skewed(profile: Profile, late_samples: Array, side: int = 1) -> Finding:
    """Return the finding for channels that come so many samples after most of the others."""
    whole, parts = np.rint(late_samples).astype(int), []
    for value in sorted(set(whole[whole != 0].tolist()), key=abs)[:4]:
        which = named(SIDES[side], np.flatnonzero(whole == value).tolist())
        parts.append(f"{which} {abs(value)} sample{'s' * (abs(value) > 1)} ")
        parts[-1] += "late" if value > 0 else "early"
    certain = side and np.abs(late_samples - whole).max() < 0.3  # nearer than cables could be
    remedy = (
        undo(profile, "late_samples", whole.tolist()) if certain else "Or calibrate the arrays."
    )
    return Finding(
        "skew",
        f"{', and '.join(parts)} against the others. That skew goes with one clock and one timed "
        f"start for all devices, and cables of one length. {remedy}",
        SIDES[side],
    )


def out_of_step(channels: list[int], more: str = "") -> Finding:
    return Finding(
        "out_of_step",
        f"{named('receive channel', channels)} out of step with the others{more}. One device has "
        "probably lost samples, or started late. Stream all channels through one driver, or lower "
        "the rate.",
    )


def dead(what: str, indices: list[int]) -> Finding:
    return Finding(
        "dead_channel",
        f"{named(what, indices)} far weaker than the others, and may be dead (counting from 0). "
        "Check the cables and ports.",
        what,
    )
