"""The monitor of movers over `max_doppler_hz`."""

from collections.abc import Iterator, Sequence

from gr_afdm.integrity.monitor import Finding
from gr_afdm.report import DopplerLine, Target

SIGMAS = 3
SURE_DB = 25.0  # 10 dB over the threshold, so no false alarm. A person in a room has over 40


def too_fast(
    limit_hz: float, targets: Sequence[Target], lines: Sequence[DopplerLine]
) -> Iterator[Finding]:
    """Name the strongest of the witness channel's lines, or else a target, that is over it."""
    over = [line.doppler_hz for line in sorted(lines, key=lambda line: -line.snr) if line.matters]
    over += [
        target.doppler_hz
        for target in targets
        if abs(target.doppler_hz) > limit_hz + SIGMAS * (target.doppler_std_hz or 0)
        and (target.snr_db or 0) > SURE_DB
    ]
    if over and limit_hz:
        yield Finding(
            "too_fast",
            f"something moves at a Doppler of {over[0]:+.0f} Hz, so it may be missing from the "
            f"reports. Raise processing.max_doppler_hz from {limit_hz:g}, or leave it out.",
        )
