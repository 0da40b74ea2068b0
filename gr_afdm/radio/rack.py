"""The radios of one run, in the process that talks to them. No call here waits for long."""

from collections import Counter
from contextlib import ExitStack
from typing import Any, NamedTuple

from gr_afdm import system
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError
from gr_afdm.radio.interface import DRIVERS, Radio, Streaming
from gr_afdm.radio.relay import Relay
from gr_afdm.receiver.schedule import scheduled
from gr_afdm.report import RadioCounts
from gr_afdm.settings.devices import DEVICES, End
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.settings.sections import DirectPath
from gr_afdm.system.plugins import resolve

HELD_BYTES = 128 << 20


class Emulation(NamedTuple):
    profile: Profile  # at whose gains the scene's SNR holds
    scene: Scene
    paced: bool


class Rack:
    """Connects to each device, given as its ends and its address. Nothing is sent yet."""

    def __init__(
        self,
        profile: Profile,
        devices: list[tuple[list[End], str]],
        emulation: Emulation | None,
        folders_for_named_code: list[str],
    ) -> None:
        system.folders_for_named_code[:] = folders_for_named_code
        self._profile, self.air = profile, _air(emulation) if emulation else None
        self.radios: dict[End, Radio] = {}
        self._relay: Relay | None = None
        self._skipped, self._stack = 0, ExitStack()
        try:
            for ends, address in devices:
                self.radios.update(dict.fromkeys(ends, self._connect(ends, address)))
        except BaseException:
            self.close()
            raise

    def _connect(self, ends: list[End], address: str) -> Radio:
        name = getattr(self._profile.radio, ends[0]).device if self._profile.radio else ""
        driver, more = DEVICES[name].driver if name in DEVICES else name, []
        if self.air and driver not in DRIVERS:
            from gr_afdm.radio.emulated.air import IdealRadio

            return IdealRadio(self.air)
        factory = resolve(driver, DRIVERS, "radio")
        if self.air and driver == "usrp":
            from gr_afdm.radio.emulated.usrp import binding

            address, more = "name=emulated", [binding(self.air, name)]
        elif self.air:
            from gr_afdm.radio.emulated.iiod import Server

            self.server = self._stack.enter_context(Server(self.air, name))
            address = self.server.uri
        radio: Radio = factory(self._profile, address, ends, *more)
        return radio

    def transmit(self, frame: Array) -> None:
        self.radios["tx"].transmit(frame.copy())

    def can_stream(self) -> bool:
        return isinstance(self.radios["tx"], Streaming)

    def send(self, samples: Array | None) -> bool:
        """Return whether the samples were queued. After the last comes None, until all are sent."""
        radio = self.radios["tx"]
        assert isinstance(radio, Streaming)
        return radio.finish() if samples is None else radio.send(samples)

    def move(self, where: int | DirectPath) -> None:
        """Move an emulated subarray to a stop, or turn the arrays to a path."""
        if self.air:
            (self.air.move if isinstance(where, int) else self.air.turn_to)(where)

    def counts(self) -> RadioCounts:
        counts: Counter[str] = Counter()
        for radio in {id(radio): radio for radio in list(self.radios.values())}.values():
            counts.update(dict(radio.counts))
        skipped = self._skipped + (relay.skipped_intervals if (relay := self._relay) else 0)
        return RadioCounts(
            overflows=counts["overflows"],
            underflows=counts["underflows"],
            late=counts["late"],
            skipped_intervals=skipped,
        )

    def check(self) -> RadioCounts:
        """Raise whatever has stopped the transmitter or the emulator, or return the counts."""
        if self.air:
            self.air.check()
        if radio := self.radios.get("tx"):
            radio.check()
        return self.counts()

    def take(self) -> tuple[Array | Gap | None, bool, RadioCounts]:
        """Return what was received next, if anything, and whether the stream has ended."""
        profile = self._profile
        if (relay := self._relay) is None:
            stream = scheduled(profile, self.radios["rx"].receive())
            least = HELD_BYTES // (8 * profile.rx.channels)
            relay = self._relay = Relay(stream, profile.burst_samples, least)
        try:
            return relay.take(), relay.is_spent, self.check()
        except AfdmError:
            self.check()  # the emulator's own fault says more than the driver's
            raise

    def stop_receiving(self) -> None:
        if relay := self._relay:
            relay.stop()
            self._relay, self._skipped = None, self._skipped + relay.skipped_intervals

    def close(self) -> None:
        """Silence the transmitter first."""
        sender, receiver = self.radios.get("tx"), self.radios.get("rx")
        if sender:
            sender.close()
        self.stop_receiving()
        if receiver and receiver is not sender:
            receiver.close()
        self.radios = {}
        del sender, receiver  # a Pluto's context must go before its server
        self._stack.close()


def _air(emulation: Emulation) -> Any:
    from gr_afdm.radio.emulated.air import Air
    from gr_afdm.radio.emulated.paced import PacedAir

    return (PacedAir if emulation.paced else Air)(emulation.profile, emulation.scene)
