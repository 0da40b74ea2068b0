"""The even grids on which a file's frequencies and times lie, though some points are missing."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.settings import limits
from gr_afdm.settings.sections import Waveform
from gr_afdm.settings.subcarriers import LONGEST_PREFIX, Subcarriers

FEWEST_SUBCARRIERS = 8
OFF_GRID = 0.02  # of the spacing. At half the delays that it tells apart, that is a phase of 3.6°
ON_TIME, MOSTLY = 0.1, 0.8  # snapshots have a period if most are within a tenth of its multiples
# That of two bands with half their span between them is 0.83. From 0.9 on, the search takes the
# wrong lobe.
HIGHEST_LOBE = 0.86
PAUSE = 5  # median steps


def subcarrier_grid(frequency_hz: Array, carrier_hz: float, name: str) -> tuple[Array, float]:
    """Return each frequency's bin, counted from the one nearest to the carrier, and the spacing."""
    low, high = frequency_hz.min(), frequency_hz.max()
    if not (
        0 < low <= high < 10 * carrier_hz
        and low - (high - low) / 2 <= carrier_hz <= high + (high - low) / 2
    ):
        raise AfdmError(
            f"{name} has frequency_hz from {low:.9g} to {high:.9g}, away from the profile's "
            f"carrier_hz of {carrier_hz:.9g}. Give absolute frequencies, in hertz."
        )
    steps = np.diff(np.sort(frequency_hz))
    if steps.min(initial=1) < 1e-3:
        raise AfdmError(
            f"{name} has a frequency twice in frequency_hz. Save it in double precision, and each "
            "subcarrier once."
        )
    for parts in (1, 2, 3, 4):  # a card that groups its subcarriers may have no two neighbours
        spacing_hz = steps[steps < 1.25 * steps.min()].mean() / parts
        spacing_hz = steps.sum() / np.round(steps / spacing_hz).sum()
        places = (frequency_hz - low) / spacing_hz
        if np.abs(places - places.round()).max() < OFF_GRID:
            return (places - round((carrier_hz - low) / spacing_hz)).round().astype(int), spacing_hz
    raise AfdmError(
        f"{name} has frequency_hz that lie on no even grid. Subcarriers may be missing, but the "
        "rest must be a multiple of one spacing apart. Save them in double precision."
    )


def snapshot_period(time_s: Array) -> float:
    """Return the time between snapshots: their period if they have one, or else their mean step."""
    steps = np.diff(time_s)
    steps = steps[steps > 0]
    if not len(steps):
        return 1.0
    counts = steps / np.median(steps)
    is_regular = np.abs(counts - counts.round().clip(1)) < ON_TIME
    if is_regular.mean() > MOSTLY:
        is_near = is_regular & (counts < PAUSE)
        return float(steps[is_near].sum() / counts[is_near].round().sum())
    return float(steps[counts < 2 * PAUSE].mean())


def _highest_lobe(bins: Array, size: int, prefix: int) -> float:
    """Return the largest side lobe in delay that these subcarriers give, as an amplitude."""
    pattern = np.abs(np.fft.fft(np.bincount(bins - bins.min()), 8 * size))[: 8 * prefix + 1]
    rises = np.maximum.accumulate(np.diff(pattern) > 0)
    return float(pattern[1:][rises].max(initial=0) / len(bins))


def on_grid(given: Waveform, bins: Array, spacing_hz: float, period_s: float) -> Subcarriers:
    """Return what takes the place of a profile's waveform, for these measured bins.

    Delays are searched as far as that waveform's prefix. Without one, it is half way to their
    first alias.
    """
    reach = max(-int(bins.min()), int(bins.max()) + 1, FEWEST_SUBCARRIERS // 2)
    size = 2 * reach
    if size > limits.SUBCARRIERS:
        raise AfdmError(
            f"the channels span {size} subcarriers about the carrier, over the limit of "
            f"{limits.SUBCARRIERS}. Keep fewer, or every second one."
        )
    most = max(int(reach / np.median(np.diff(np.sort(bins)))), 1)
    prefix = min(most, LONGEST_PREFIX)
    if not isinstance(given, Subcarriers) or given.measured:
        prefix = int(np.ceil(given.prefix / given.bandwidth_hz * size * spacing_hz - 1e-6))
    elif "prefix" in given.model_fields_set:
        prefix = given.prefix
    prefix = min(prefix, most, limits.PREFIX, limits.DELAY_TABLE // size)
    if (lobe := _highest_lobe(bins, size, prefix)) > HIGHEST_LOBE:
        raise AfdmError(
            "the subcarriers have so wide a gap that delays are ambiguous: a side lobe is only "
            f"{-20 * np.log10(lobe):.1f} dB down. Keep one band of them."
        )
    return Subcarriers(
        carrier_hz=given.carrier_hz,
        bandwidth_hz=float(f"{size * spacing_hz:.9g}"),
        subcarriers=size,
        prefix=prefix,
        slot=size + prefix,
        measured=tuple(sorted(bins.tolist())),
        snapshot_s=period_s,
    )
