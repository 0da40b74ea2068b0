"""The link's PDUs: into the transmitter's data slots, and out of the receiver."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pmt

from gr_afdm.blocks.base import Piece, ProfileLike, Tag
from gr_afdm.blocks.transmit import Sending
from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, log
from gr_afdm.link.messages import Outbox
from gr_afdm.link.packets import Packet
from gr_afdm.link.transmitter import Transmitter
from gr_afdm.settings.devices import SPARE_FRAMES
from gr_afdm.settings.profile import load_profile

PDUS = pmt.intern("pdus")


def to_pdu(packet: Packet) -> Any:
    keys = {"sequence": packet.sequence, "offset": packet.offset, "size": packet.message.size}
    return pmt.cons(pmt.to_pmt(keys), pmt.init_u8vector(len(packet.payload), list(packet.payload)))


class PacketEncoder(Sending):
    """Puts the PDUs that reach its port `pdus` into the data slots of a `PilotSource`'s frames."""

    def __init__(self, profile: ProfileLike) -> None:
        profile = load_profile(profile)
        self._transmitter, self._outbox = Transmitter(profile), Outbox(profile)
        self._idle_frames = SPARE_FRAMES * profile.free_running  # at first, for a receiver to lock
        size = profile.waveform.subcarriers
        super().__init__(profile, [size], [size])
        self._slot, self._spare = 0, np.zeros((0, size), np.complex64)  # of a frame that has begun
        self.message_port_register_in(PDUS)
        self.set_msg_handler(PDUS, self.handle)

    def handle(self, message: Any) -> None:
        data = pmt.cdr(message) if pmt.is_pair(message) else message
        if pmt.is_u8vector(data):
            self._outbox.put(bytes(pmt.u8vector_elements(data)))
        else:
            self._failure.set(AfdmError("the packet encoder takes PDUs of bytes, and got another."))

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        rows, antennas, each = ports[0].copy(), self.profile.tx.elements, self.profile.data_slots
        frame, slot = np.divmod(self._slot + np.arange(len(rows)), antennas + each)
        is_data = (slot >= antennas) & (frame >= self._idle_frames)
        count, self._slot = np.count_nonzero(is_data), self._slot + len(rows)
        if count > len(self._spare):
            more = self._transmitter.symbols(self._outbox, -((len(self._spare) - count) // each))
            self._spare = np.concatenate([self._spare, more.reshape(-1, rows.shape[1])])
        rows[is_data], self._spare = self._spare[:count], self._spare[count:]
        yield Piece([rows], tuple(tags))

    def drop_job(self) -> None:
        super().drop_job()
        self._slot += -self._slot % (self.profile.tx.elements + self.profile.data_slots)
        self._spare = self._spare[:0]

    def close(self) -> None:
        if left := len(self._outbox):
            log.warning(f"the flowgraph stopped before its last {left} packets were sent.")
