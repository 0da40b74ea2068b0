"""Between a radio, which cannot wait, and a consumer, which may be slow."""

import threading
from collections import deque
from collections.abc import Iterator
from typing import Any

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import Once

# Enough that whole intervals remain after the receiver has acquired again. Empirical:
# test_a_slow_consumer_skips_whole_intervals_and_never_stalls_the_radio.
HELD_INTERVALS = 3


class Relay:
    """Reads a stream in a thread. When too much is held, it skips until that has been taken.

    What is passed on therefore comes in unbroken stretches of several intervals.
    """

    def __init__(self, stream: Iterator[Array | Gap], interval: int, least_held: int = 0) -> None:
        self._interval, self._room = (
            interval,
            max(HELD_INTERVALS * interval + interval // 8, least_held),
        )
        self._held: deque[Array | Gap] = deque()
        self._samples = self._skipped = 0
        self._changed = threading.Condition()
        self._ended = self._stopping = self.is_spent = False
        self._error: BaseException | None = None
        self._once = Once()
        self._thread = threading.Thread(target=self._read, args=(stream,), daemon=True)
        self._thread.start()

    @property
    def skipped_intervals(self) -> int:
        return -(-self._skipped // self._interval)

    def _read(self, stream: Any) -> None:
        skipped: Gap | None = None  # since the last piece that was held
        try:
            for piece in stream:
                if self._stopping:
                    break
                count = 0 if isinstance(piece, Gap) else len(piece)
                with self._changed:
                    if self._samples >= self._room or (skipped and self._held):
                        lost = piece.lost if isinstance(piece, Gap) else count
                        skipped = Gap(lost, planned=True).after(skipped)
                        self._skipped += count
                        continue
                    if skipped:
                        self._held.append(skipped)
                    skipped, self._samples = None, self._samples + count
                    self._held.append(piece)
                    self._changed.notify()
        except BaseException as error:
            self._error = error
        finally:
            if hasattr(stream, "close"):
                stream.close()
            with self._changed:
                self._ended = True
                self._changed.notify()

    def take(self) -> Array | Gap | None:
        """Return what has come, or None if nothing does for a moment."""
        with self._changed:
            self._changed.wait_for(lambda: self._held or self._ended, 0.1)
            piece = self._held.popleft() if self._held else None
            self._samples -= 0 if piece is None or isinstance(piece, Gap) else len(piece)
            self.is_spent = piece is None and self._ended
        if self._skipped:
            self._once.warn("slow", "this computer cannot keep up, so whole intervals are skipped.")
        if self.is_spent and self._error:
            raise self._error
        return piece

    def stop(self) -> None:
        self._stopping = True
        self._thread.join(10)
