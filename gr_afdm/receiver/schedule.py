"""Bursts: of a stream, one interval every so often, with planned gaps between."""

from collections.abc import Iterator

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap, Stream
from gr_afdm.settings.profile import Profile

EARLY = 0.1  # of the period. A burst that comes so early is taken: a host's clock timed it


class Schedule:
    """Cuts bursts out of a stream. One that is in such bursts already passes as it is."""

    def __init__(self, profile: Profile) -> None:
        assert profile.period_samples
        self._burst, self._period = profile.burst_samples, profile.period_samples
        self._grain = 1 if profile.free_running else profile.frame_samples
        self._position = self._opens = 0

    def cut(self, piece: Array | Gap) -> Iterator[Array | Gap]:
        """Yield what is kept of the next piece, and gaps for the rest."""
        if isinstance(piece, Gap):
            torn = self._position > self._opens
            self._position += piece.lost or 0
            if torn or piece.lost is None or self._position > self._opens - EARLY * self._period:
                self._opens = -(-self._position // self._grain) * self._grain
            yield piece
            return
        while len(piece):
            waiting = self._opens - self._position
            count = min(waiting if waiting > 0 else self._burst + waiting, len(piece))
            self._position += count
            if self._position == self._opens + self._burst:
                self._opens += self._period
            yield Gap(count, planned=True) if waiting > 0 else piece[:count]
            piece = piece[count:]


def scheduled(profile: Profile, stream: Stream) -> Iterator[Array | Gap]:
    """Yield a stream in the profile's bursts, if it asks for any. Closing this closes that."""
    schedule = profile.period_samples and Schedule(profile)
    try:
        for piece in stream:
            yield from schedule.cut(piece) if schedule else (piece,)
    finally:
        if hasattr(stream, "close"):
            stream.close()
