"""The link's receiver: from batches of slots to packets, and the figures for the reports."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, energies
from gr_afdm.link.cancellation import cancelled, may_gain
from gr_afdm.link.channel import ChannelEstimator
from gr_afdm.link.coding import Code
from gr_afdm.link.demapper import Demapped, demap
from gr_afdm.link.equaliser import equalise
from gr_afdm.link.inverse import Inverse
from gr_afdm.link.packets import SEQUENCES, Packet, Packets
from gr_afdm.link.paths import MOST_PATHS, principal
from gr_afdm.link.viterbi import Viterbi
from gr_afdm.receiver.link_slots import Batch
from gr_afdm.report import LinkStatus
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.frame import idle_symbols
from gr_afdm.waveform.qam import to_bits

SHOWN_SYMBOLS = 128  # in a report
IDLE_MATCH = 6.0  # deviations of a frame's match with the idle one. Data passes once in 10⁹
DOUBTFUL = 0.25  # of a batch's packets may fail before the channel's model is doubted
LONGEST_REST = 256  # batches, or some seconds. Both are limits of cost, for a band with bursts


class _Decoded(NamedTuple):
    demapped: Demapped
    packets: dict[int, Packet | None]  # by their frames. The others are idle
    failed: int


class Demodulator:
    """The channel, the equaliser and the demapper. A large array is first cut to a few beams."""

    def __init__(self, profile: Profile) -> None:
        assert profile.link
        self._profile, self.bits_per_symbol = profile, profile.link.bits_per_symbol
        self._estimator = ChannelEstimator(profile)

    def __call__(self, batch: Batch, thorough: bool = False) -> Demapped:
        profile, spectra, antennas = self._profile, batch.spectra, self._profile.tx.elements
        if spectra.shape[2] > MOST_PATHS:
            batch = batch._replace(spectra=principal(spectra[:, :antennas], MOST_PATHS) @ spectra)
        channel = self._estimator(batch.of_slots(slice(antennas)), thorough)
        data = batch.of_slots(slice(antennas, None))
        demapped = demap(profile.waveform, self.bits_per_symbol, equalise(profile, channel, data))
        self._last = channel, data, demapped
        return demapped

    def again(self, frames: list[int]) -> Array | None:
        """Return better soft bits of some of the last batch's frames, if there may be any."""
        channel, data, first = self._last
        if not may_gain(self._profile, channel := channel.of_frames(frames)):
            return None
        return cancelled(self._profile, channel, data.aligned(frames), first.of_frames(frames))


class LinkReceiver:
    """Gives each good packet to `deliver`, in order."""

    def __init__(self, profile: Profile, deliver: Callable[[Packet], None] | None = None) -> None:
        self._profile, self._deliver, self._packets = profile, deliver, Packets(profile)
        self._demodulator, code = Demodulator(profile), Code(profile)
        self._inverse, self._viterbi = Inverse(code), Viterbi(code)
        self._idle = idle_symbols(profile).ravel().conj()
        self._rest, self._last_rest = 0, 1  # batches before the next thorough fit
        self._received = self._lost = 0
        self._last: int | None = None  # the latest good packet's sequence number
        self._failed, self._is_idle = 0, False  # since then
        self._frames = self._bytes = 0  # since the last status
        self._error, self._shown = 0.0, np.zeros(0, np.complex64)
        self._status = LinkStatus(packets_received=0, packets_lost=0)

    def _decoded(self, batch: Batch, thorough: bool) -> _Decoded:
        demapped, each = self._demodulator(batch, thorough), self._demodulator.bits_per_symbol
        rows = demapped.symbols.reshape(len(demapped.symbols), -1)
        lengths = np.sqrt(energies(rows) / 2)
        idle = (rows @ self._idle).real > IDLE_MATCH * lengths
        packets = dict.fromkeys(np.flatnonzero(~idle).tolist())

        def hard(frames: list[int]) -> Array:
            return to_bits(rows if len(frames) == len(rows) else rows[frames], each)

        for decoder, bits_of in (  # the cheapest first
            (self._inverse, hard),
            (self._viterbi, lambda frames: demapped.of_frames(frames).soft(each)),
            (self._viterbi, self._demodulator.again),
        ):
            frames = [frame for frame, packet in packets.items() if packet is None]
            if frames and (bits := bits_of(frames)) is not None:
                packets.update(zip(frames, map(self._packets.unpack, decoder(bits)), strict=True))
        return _Decoded(demapped, packets, list(packets.values()).count(None))

    def _best(self, batch: Batch) -> _Decoded:
        """Where many packets fail, try a thorough fit too: ever more seldom while it is no help."""
        first = self._decoded(batch, False)
        self._rest -= 1
        if first.failed <= DOUBTFUL * len(batch.spectra) or self._rest > 0:
            return first
        second = self._decoded(batch, True)
        helps = second.failed <= first.failed / 2
        self._rest = self._last_rest = 1 if helps else min(4 * self._last_rest, LONGEST_REST)
        return second if second.failed < first.failed else first

    def take(self, batch: Batch) -> None:
        (symbols, errors, *_), packets, _ = self._best(batch)
        for frame in range(len(symbols)):
            if frame in packets:
                self._count(packets[frame])
            else:
                self._is_idle = True
        self._frames += len(symbols)
        self._error += float(errors.mean(axis=1).sum())
        self._shown = symbols.ravel()[:: symbols.size // SHOWN_SYMBOLS - 1 | 1][:SHOWN_SYMBOLS]

    def _count(self, packet: Packet | None) -> None:
        """A frame that fails is lost at once. The next good one shows those that went unheard."""
        if packet is None:
            self._failed += not self._is_idle
            self._lost += not self._is_idle
            return
        if self._last is not None:
            skipped = (packet.sequence - self._last - 1) % SEQUENCES
            if skipped < SEQUENCES // 2:  # or else a beacon or a transmitter has started again
                self._lost += max(skipped - self._failed, 0)
        self._last, self._failed, self._is_idle = packet.sequence, 0, False
        self._received += 1
        self._bytes += len(packet.payload)
        if self._deliver:
            self._deliver(packet)

    def status(self) -> LinkStatus:
        """Return the counts so far, and the figures since the last call that had frames."""
        if self._frames:
            self._status = LinkStatus(
                packets_received=self._received,
                packets_lost=self._lost,
                evm_percent=round(100 * (self._error / self._frames) ** 0.5, 2),
                throughput_bps=round(8 * self._bytes / (self._frames * self._profile.frame_s)),
                constellation=_listed(self._shown),
            )
            self._frames, self._bytes, self._error = 0, 0, 0.0
        return self._status


def _listed(symbols: Array) -> tuple[float, ...]:
    return tuple(symbols.astype(complex).view(float).round(3).tolist())
