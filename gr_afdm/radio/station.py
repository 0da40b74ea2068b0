"""The radios of one run, real or emulated: opened together, and silenced on every way out.

USRPs get a process of their own, which no pause of the estimator, the view or the garbage collector
can reach. Each of the two processes silences the transmitter if the other is killed.
"""

import atexit
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError, log
from gr_afdm.radio.interface import DRIVERS, drive
from gr_afdm.radio.rack import Emulation, Rack
from gr_afdm.report import RadioCounts
from gr_afdm.settings.devices import DEVICES, Device, End
from gr_afdm.settings.profile import Profile, drivers_from_file
from gr_afdm.settings.scene import Scene
from gr_afdm.settings.sections import DirectPath
from gr_afdm.system import folders_for_named_code
from gr_afdm.system.consent import require_consent
from gr_afdm.system.remote import Remote
from gr_afdm.waveform.frame import pilot_frame

CONTROL, RECEIVING = range(2)  # the lines to that process
SHARED_BYTES = 32 << 20  # for each line. What does not fit goes through its socket
RECLAIM_S = 12.0  # a USRP stays claimed for 5 s after its session dies (MPM's TIMEOUT_INTERVAL)
FIRST_SAMPLES_S = 5.0  # the longest that a stream waits for this host's receiver


class Station:
    """Fill in `addresses` for the ends that run here, then `open`. Use it as a context.

    With a scene, emulated devices take the place of the addresses; `paced` ones run on the wall
    clock. `gains_db` replace the profile's; the scene's SNR holds at the profile's own.
    """

    def __init__(
        self,
        profile: Profile,
        scene: Scene | None = None,
        gains_db: dict[End, float] | None = None,
        paced: bool = False,
    ) -> None:
        if profile.radio is None and (scene is None or gains_db):
            raise AfdmError(
                "this profile has no [radio] tables, so it has no gains and runs only with "
                "--emulate. `gr-afdm profiles` lists those for real radios."
            )
        self._emulation = Emulation(profile, scene, paced) if scene else None
        if profile.radio and gains_db:
            ports = profile.radio.model_dump(exclude_unset=True)
            profile = profile.changed(
                radio={end: ports[end] | {"gain_db": db} for end, db in gains_db.items()}
            )
        self.profile, self.scene, self.paced = profile, scene, paced
        usrps = [each and each.driver == "usrp" for each in (self.device("tx"), self.device("rx"))]
        if paced and not all(usrps):
            raise AfdmError("only emulated USRPs can be paced. Choose a profile that names them.")
        self.own_process, self._drive = any(usrps), drive(profile)
        self._unapproved = drivers_from_file(profile)
        self.addresses: dict[End, str] = {}
        self.rack: Rack | Remote | None = None
        self.counts = RadioCounts(overflows=0, underflows=0, late=0, skipped_intervals=0)
        self.received_s, self.closed = 0.0, False
        self.datatype = "ci16_le" if profile.radio else "cf32_le"  # holds its samples exactly
        self._sending, self._hearing = threading.Event(), threading.Event()
        self._lock = threading.RLock()

    def __enter__(self) -> "Station":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def device(self, end: End) -> Device | None:
        """Return what is known of an end's device, unless it is ideal or the user's own."""
        return DEVICES.get(getattr(self.profile.radio, end).device) if self.profile.radio else None

    def _devices(self) -> list[tuple[list[End], str]]:
        radio, addresses = self.profile.radio, self.addresses
        if self.scene:
            together = len(addresses) == 2 and (radio is None or radio.one_device)
            addresses = {"tx": "", "rx": ""} if "rx" in addresses else addresses
        else:
            together = len(addresses) == 2 and addresses["tx"] == addresses["rx"]
        if together and radio and not radio.one_device:
            raise AfdmError(
                f"the profile's transmitter is a separate {radio.tx.device}. Give its address with "
                "--tx-address, or run it from another host and pass --only rx."
            )
        if radio and not (together or self.profile.free_running):
            raise AfdmError(
                'with processing.sync = "shared_clock", one USRP sends and receives. Give one '
                "--address, without --tx-address or --only."
            )
        if together:
            return [(["tx", "rx"], addresses["rx"])]
        return [([end], address) for end, address in addresses.items()]

    def open(self) -> None:
        """Connect and set up, unless that is done. Nothing is sent yet."""
        with self._lock:
            if self.closed:
                raise AfdmError("these radios have been closed.")
            if self.rack:
                return
            names = {
                getattr(self.profile.radio, e).device for e in self.addresses if not self.scene
            }
            for name in sorted(names & self._unapproved):
                require_consent(name, DRIVERS, "the profile")
            self._unapproved -= names
            if self.scene and self.paced:
                log.info("Making the scene's first second, which the paced device will loop.")
            arguments = self.profile, self._devices(), self._emulation, folders_for_named_code[:]
            self.rack = (
                Remote(
                    "the radio's process",
                    Rack,
                    arguments,
                    lines=2,
                    shared_bytes=SHARED_BYTES,
                    orphaned=self._silence,
                )
                if self.own_process
                else Rack(*arguments)
            )
            atexit.register(self.close)
            if self.scene and "tx" not in self.addresses:  # the other host's transmitter
                self.transmit()

    def reopen(self) -> None:
        """After `close`, allow another session, which starts as the first did."""
        with self._lock:
            if self.closed:
                self.closed, self.rack = False, None
                self._sending.clear()
                self._hearing.clear()

    def _silence(self) -> None:
        """Stop a device that loops by itself, after its process has died. A new session does."""
        device, until_s = self.device("tx"), time.monotonic() + RECLAIM_S
        if not (device and device.rfnoc and "tx" in self.addresses and self._sending.is_set()):
            return
        log.warning("the radio's process died. Opening the USRP again, to stop its transmitter.")
        emulation = self._emulation and self._emulation._replace(paced=False)
        arguments: Any = self.profile, [(["tx"], self.addresses["tx"])], emulation, []
        while time.monotonic() < until_s:
            with suppress(AfdmError):
                Remote("the radio's process", Rack, arguments).close()
                return log.warning("the transmitter has been silenced.")
            time.sleep(0.5)
        log.warning("the USRP does not answer, and may still transmit. Switch it off.")

    def _call(self, name: str, *arguments: Any, line: int = CONTROL) -> Any:
        """Call a method of the rack. After `close`, that gives None."""
        try:
            if isinstance(self.rack, Remote):
                return self.rack.call(line, name, *arguments)
            return None if self.closed else getattr(self.rack, name)(*arguments)
        except Exception:
            if not self.closed:
                raise

    def _scaled(self, samples: Array) -> Array:
        scaled = np.multiply(samples, self._drive, dtype=np.complex64, order="C")
        channels = scaled.sum(axis=0) if len(scaled) > self.profile.channels("tx") else scaled
        if not (peak := np.abs(channels).max(initial=0)) <= 1:
            raise AfdmError(f"the samples would peak at {peak:.2g} of full scale. Scale them down.")
        return scaled

    def transmit(self, frame: Array | None = None) -> None:
        """Start repeating a frame [antenna, sample] of unit power; by default the pilot's."""
        frame = self._scaled(pilot_frame(self.profile) if frame is None else frame)
        with self._lock:  # so that nothing starts after a close
            self.open()
            self._sending.set()
            self._call("transmit", frame)

    def can_stream(self) -> bool:
        self.open()
        return bool(self._call("can_stream"))

    def send(self, samples: Array | None) -> None:
        """Send [antenna, sample] after the last. None ends them, and waits until all are sent."""
        scaled = None if samples is None else self._scaled(samples)
        self.open()
        if not self._sending.is_set():
            self._sending.set()
            self._hearing.wait(FIRST_SAMPLES_S * ("rx" in self.addresses))  # or it would miss some
        while not (self.closed or self._call("send", scaled)):
            time.sleep(0.005)

    def move(self, where: int | DirectPath) -> None:
        """Move an emulated subarray to a stop, or turn the arrays to a path."""
        self._call("move", where)

    def check(self) -> None:
        """Raise whatever has stopped the transmitter or the emulator."""
        self.counts = self._call("check") or self.counts

    def poll(self, on_loan: bool = False) -> Generator[Array | Gap | None, None, None]:
        """Yield received samples, and None while there are none, until the iterator is closed.

        Pieces `on_loan` are not copied. They keep the radio's layout, and last until the next.
        """
        self.open()
        while "tx" in self.addresses and not (self._sending.wait(0.05) or self.closed):
            yield None  # or the receiver would begin by searching silence
        self.open()
        try:
            while taken := self._call("take", line=RECEIVING):
                piece, is_spent, self.counts = taken
                if isinstance(piece, np.ndarray):
                    self._hearing.set()
                    self.received_s += len(piece) / self.profile.waveform.sample_rate_hz
                    if not on_loan:
                        piece = (_interleaved if self.own_process else np.ascontiguousarray)(piece)
                yield piece
                if is_spent:
                    return
        finally:
            with suppress(AfdmError):
                self._call("stop_receiving", line=RECEIVING)

    def receive(self, samples: float) -> Iterator[Array | Gap]:
        """Yield about that many samples: exactly so from a stream, or in whole bursts."""
        bursts, polled = self.profile.in_bursts, self.poll()
        try:
            for piece in polled:
                if isinstance(piece, Gap):
                    yield piece
                elif piece is not None:
                    yield piece if bursts or len(piece) < samples else piece[: int(samples)]
                    if (samples := samples - len(piece)) <= 0:
                        return
        finally:
            polled.close()

    def close(self) -> None:
        with self._lock:
            atexit.unregister(self.close)
            rack = None if self.closed else self.rack
            try:
                with suppress(AfdmError):
                    self.counts = self._call("counts") if rack else self.counts
            finally:
                self.closed = True
                if rack:
                    rack.close()


def _interleaved(piece: Array) -> Array:
    """Return a copy of [sample, channel] in that order. NumPy's own is slow for so few channels."""
    copy = np.empty(piece.shape, piece.dtype)
    for channel in range(piece.shape[1]):
        copy[:, channel] = piece[:, channel]
    return copy
