"""Driving an RF switch by timed GPIO commands, a few frames ahead of the air."""

import threading
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gr_afdm.errors import Once
from gr_afdm.radio.usrp.binding import Clock
from gr_afdm.settings.devices import DEVICES
from gr_afdm.settings.profile import Profile
from gr_afdm.system.background import take_priority

WAKES = 8  # in the time that the queued commands last
REMEMBERED = 256  # late stretches


class Switcher:
    """Keeps the device's command queue nearly full, and never overfills it.

    UHD would then block, and hold Python's lock meanwhile. A late command runs at once and is not
    reported, so lateness is found from the clock, which must not be read through that queue.
    """

    def __init__(self, usrp: Any, clock: Clock, profile: Profile, counts: Counter[str]) -> None:
        assert profile.radio
        assert profile.radio.switch
        self._usrp, self._clock, self._counts = usrp, clock, counts
        self._switch = switch = profile.radio.switch
        device, slot = DEVICES[profile.radio.tx.device], profile.waveform.slot_samples
        # Antenna 0 has the marker's slot and the next.
        starts = [slot * (antenna + bool(antenna)) for antenna in range(len(switch.codes))]
        self._turns = list(zip(starts, switch.outputs, strict=True))
        self._frame, self._queued = profile.frame_samples, switch.frames_queued(device.queue)
        self._origin: int | None = None  # the time of frame 0's first command
        self._next = 0  # the first frame without commands
        self._late: deque[tuple[int, int]] = deque(maxlen=REMEMBERED)  # frames, from and before
        self._lock, self._stop, self._once = threading.Lock(), threading.Event(), Once()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self.error: Exception | None = None

        pin = 0
        for bank in usrp.get_gpio_src_banks(0):  # an X410 has two, which continue each other
            sources = usrp.get_gpio_src(bank)
            ours = [
                device.gpio_source if n in switch.pins else s for n, s in enumerate(sources, pin)
            ]
            usrp.set_gpio_src(bank, ours)
            pin += len(sources)
        self._set("CTRL", 0)  # by hand, not by the radio's own state (ATR)
        self._set("OUT", switch.outputs[0])
        self._set("DDR", switch.mask)

    def _set(self, attribute: str, value: int) -> None:
        self._usrp.set_gpio_attr(self._switch.bank, attribute, value, self._switch.mask)

    def start(self, origin: int) -> None:
        """Switch for frames from the sample `origin` on."""
        self._origin = origin - round(self._switch.settle_s * self._clock.rate_hz)
        self._top_up()
        self._thread.start()

    def _run(self) -> None:
        take_priority()
        try:
            while not self._stop.wait(self._queued * self._frame / self._clock.rate_hz / WAKES):
                self._top_up()
        except Exception as error:
            self.error = error

    def _frame_now(self) -> int:
        assert self._origin is not None
        return (self._clock.now() - self._origin) // self._frame

    def _top_up(self) -> None:
        assert self._origin is not None
        with self._lock:
            now, unserved = self._frame_now(), self._next
            first = unserved if unserved > now else now + 2
            end = max(max(now, 0) + self._queued, first)
            for frame in range(first, end):
                for offset, output in self._turns:
                    at = self._origin + frame * self._frame + offset
                    self._usrp.set_command_time(self._clock.spec(at))
                    self._set("OUT", output)
            self._usrp.clear_command_time()
            if first < end and (now := self._frame_now()) >= first:
                first = min(now + 1, end)  # these may have come too late
            if first > unserved:
                self._late.append((unserved, first))
                self._counts["late"] += 1
                self._once.warn(
                    "late",
                    "the antenna switch's commands came late, which spoils an interval. Leave this "
                    "computer a free core, or raise waveform.slot.",
                )
            self._next = end

    @contextmanager
    def paused(self) -> Iterator[int]:
        """Hold new commands back. Give the time by which one that is queued now will have run."""
        with self._lock:
            yield 0 if self._origin is None else self._origin + (self._next + 1) * self._frame

    def spoiled(self, first: int, end: int) -> bool:
        """Return whether the switch was astray at any of these samples, which are past."""
        if self._origin is None:
            return False
        with self._lock:
            since, until = ((sample - self._origin) // self._frame for sample in (first, end - 1))
            return until >= self._next or any(a <= until and since < b for a, b in self._late)

    def stop(self) -> None:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join(3)
        self._usrp.clear_command_time()
        self._set("OUT", self._switch.outputs[0])
