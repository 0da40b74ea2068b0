"""The monitor of intervals that bursts have left too few slots in."""

from collections.abc import Iterator

from gr_afdm.integrity.evidence import Evidence
from gr_afdm.integrity.monitor import Finding
from gr_afdm.receiver.gap_filling import MOST_SHARE


def drowned(evidence: Evidence) -> Iterator[Finding]:
    """An empty report of such an interval does not show that nothing is there."""
    if (share := evidence.header.interference or 0) > MOST_SHARE:
        yield Finding(
            "interference",
            f"{share:.0%} of the slots at {evidence.header.time_s:.4f} s are far noisier than "
            "before, so weak targets are lost. The band is busy, or all gains stepped up. Change "
            "the carrier, and turn automatic gain control off.",
        )
