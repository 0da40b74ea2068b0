"""The radios of one run, real or emulated: opened together, and silenced on every way out."""

import atexit
import threading
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError, log
from gr_afdm.radio.emulated.air import Air, IdealRadio
from gr_afdm.radio.interface import DRIVERS, Radio, drive
from gr_afdm.radio.relay import Relay
from gr_afdm.receiver.schedule import scheduled
from gr_afdm.report import RadioCounts
from gr_afdm.settings.devices import DEVICES, End
from gr_afdm.settings.profile import Profile, may_load_code
from gr_afdm.settings.scene import Scene
from gr_afdm.system.plugins import code_named, resolve
from gr_afdm.waveform.frame import pilot_frame

HELD_BYTES = 128 << 20


class Station:
    """Fill in `addresses` for the ends that run here, then `open`. Use it as a context.

    With a scene, emulated devices take the place of the addresses. `gains_db` replace the
    profile's; the scene's SNR holds at the profile's own.
    """

    def __init__(
        self, profile: Profile, scene: Scene | None = None, gains_db: dict[End, float] | None = None
    ) -> None:
        if profile.radio is None and (scene is None or gains_db):
            raise AfdmError(
                "this profile has no [radio] tables, so it has no gains and runs only with "
                "--emulate. `gr-afdm profiles` lists those for real radios."
            )
        self.air = Air(profile, scene) if scene else None
        if profile.radio and gains_db:
            ports = profile.radio.model_dump(exclude_unset=True)
            profile = profile.changed(
                radio={end: ports[end] | {"gain_db": db} for end, db in gains_db.items()}
            )
        self.profile, self.scene = profile, scene
        self.addresses: dict[End, str] = {}
        self._radios: dict[End, Radio] = {}
        self._relay: Relay | None = None
        self._skipped, self.received_s = 0, 0.0
        self.datatype = "ci16_le" if profile.radio else "cf32_le"  # holds its samples exactly
        self._sending = threading.Event()
        self._final: RadioCounts | None = None
        self._lock, self._stack = threading.RLock(), ExitStack()

    def __enter__(self) -> "Station":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def open(self) -> None:
        """Connect and set up, unless that is done. Nothing is sent yet."""
        with self._lock:
            if self.closed:
                raise AfdmError("these radios have been closed.")
            if self._radios:
                return
            atexit.register(self.close)
            try:
                for ends, address in self._devices():
                    radio = self._connect(ends, address)
                    self._radios.update(dict.fromkeys(ends, radio))
                if self.air and "tx" not in self.addresses:  # the other host's transmitter
                    self.transmit()
            except BaseException:
                self.close()
                raise

    def own_drivers(self) -> list[str]:
        """Return the users' own drivers that `open` would load."""
        names = [] if self.air else [getattr(self.profile.radio, e).device for e in self.addresses]
        return [name for name in dict.fromkeys(names) if name not in DEVICES]

    def _devices(self) -> list[tuple[list[End], str]]:
        radio, addresses = self.profile.radio, self.addresses
        if self.air:
            together = len(addresses) == 2 and (radio is None or radio.one_device)
            addresses = {"tx": "", "rx": ""} if "rx" in addresses else addresses
        else:
            together = len(addresses) == 2 and addresses["tx"] == addresses["rx"]
        if together and radio and not radio.one_device:
            raise AfdmError(
                f"the profile's transmitter is a separate {radio.tx.device}. Give its address with "
                "--tx-address, or run it from another host and pass --only rx."
            )
        if together:
            return [(["tx", "rx"], addresses["rx"])]
        return [([end], address) for end, address in addresses.items()]

    def _connect(self, ends: list[End], address: str) -> Radio:
        name = getattr(self.profile.radio, ends[0]).device if self.profile.radio else ""
        driver, more = DEVICES[name].driver if name in DEVICES else name, []
        if self.air and driver not in DRIVERS:
            return IdealRadio(self.air)
        if code := code_named(driver, DRIVERS):
            if not may_load_code(self.profile):
                raise AfdmError(
                    f"the profile comes from inside a recording, so its radio in {code} is not "
                    "loaded. Give the profile's own file."
                )
            log.warning(f"running Python from {code}, which the profile names as its radio.")
        factory = resolve(driver, DRIVERS, "radio")
        if self.air and driver == "usrp":
            from gr_afdm.radio.emulated.usrp import binding

            address, more = "name=emulated", [binding(self.air, name)]
        elif self.air:
            from gr_afdm.radio.emulated.iiod import Server

            address = self._stack.enter_context(Server(self.air, name)).uri
        radio: Radio = factory(self.profile, address, ends, *more)
        return radio

    def transmit(self, frame: Array | None = None) -> None:
        """Start repeating a frame [antenna, sample] of unit power; by default the pilot's."""
        frame = (pilot_frame(self.profile) if frame is None else frame) * drive(self.profile)
        if not (peak := np.abs(frame).max()) <= 1:
            raise AfdmError(f"the frame would peak at {peak:.2g} of full scale. Scale it down.")
        with self._lock:  # so that nothing starts after a close
            self.open()
            self._radios["tx"].transmit(frame.astype(np.complex64))
            self._sending.set()

    @property
    def closed(self) -> bool:
        return self._final is not None

    def check(self) -> None:
        """Raise whatever has stopped the transmitter or the emulator."""
        if self.air:
            self.air.check()
        if radio := self._radios.get("tx"):
            radio.check()

    def poll(self) -> Generator[Array | Gap | None, None, None]:
        """Yield received samples, and None while there are none, until the iterator is closed."""
        self.open()
        while "tx" in self.addresses and not (self._sending.wait(0.05) or self.closed):
            yield None  # or the receiver would begin by searching silence
        self.open()
        least = HELD_BYTES // (8 * self.profile.rx.channels)
        stream = scheduled(self.profile, self._radios["rx"].receive())
        self._relay = relay = Relay(stream, self.profile.burst_samples, least)
        try:
            for piece in relay.pieces(self.check):
                if isinstance(piece, np.ndarray):
                    self.received_s += len(piece) / self.profile.waveform.sample_rate_hz
                yield piece
        except AfdmError:
            self.check()  # the emulator's own fault says more than the driver's
            raise
        finally:
            relay.stop()
            self._relay, self._skipped = None, self._skipped + relay.skipped_intervals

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

    @property
    def counts(self) -> RadioCounts:
        if self._final:
            return self._final
        counts: Counter[str] = Counter()
        for radio in {id(radio): radio for radio in list(self._radios.values())}.values():
            counts.update(dict(radio.counts))
        skipped = self._skipped + (relay.skipped_intervals if (relay := self._relay) else 0)
        return RadioCounts(
            overflows=counts["overflows"],
            underflows=counts["underflows"],
            late=counts["late"],
            skipped_intervals=skipped,
        )

    def close(self) -> None:
        with self._lock:
            atexit.unregister(self.close)
            radios = dict(self._radios)
            self._final, self._radios = self._final or self.counts, {}
            if "tx" in radios:
                radios["tx"].close()
            if self._relay:
                self._relay.stop()
            if radios.get("rx") not in (None, radios.get("tx")):
                radios["rx"].close()
            radios.clear()
            self._stack.close()
