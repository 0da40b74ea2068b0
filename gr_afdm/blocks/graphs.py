"""The flowgraphs that the commands run."""

import math
from collections.abc import Callable, Iterator

from gnuradio import gr

from gr_afdm.blocks.base import Block
from gr_afdm.blocks.channel import ChannelEmulator
from gr_afdm.blocks.packets import PacketEncoder
from gr_afdm.blocks.receive import Demodulator, PrefixRemover, Synchroniser, TensorBuffer
from gr_afdm.blocks.sense import PORT, Estimator, ReportSink
from gr_afdm.blocks.transmit import AntennaSwitch, Modulator, PilotSource, PrefixAdder
from gr_afdm.link.packets import Packet
from gr_afdm.pipeline.chain import Pipeline, Sensed
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene


class Graph(gr.top_block):
    """A top block that keeps its blocks alive: dropping a Python block crashes the scheduler."""

    def __init__(self) -> None:
        gr.top_block.__init__(self, "gr-afdm")
        self._kept: list[object] = []

    def chain(self, *blocks: object) -> None:
        self._kept += blocks
        self.connect(*blocks)

    def transmit(
        self, profile: Profile, frames: int, into: Block, packets: Iterator[Packet] | None = None
    ) -> None:
        """Add the transmitter, feeding a block with one input per antenna."""
        switch, sources = AntennaSwitch(profile), list[Block]([PilotSource(profile, frames)])
        if packets:
            sources.append(encoder := PacketEncoder(profile))
            encoder._packets, encoder._idle_frames = packets, 0  # these go round
        self.chain(*sources, Modulator(profile), PrefixAdder(profile), switch)
        self._kept.append(into)
        for antenna in range(profile.tx.elements):
            self.connect((switch, antenna), (into, antenna))

    def emulate(
        self, profile: Profile, scene: Scene, frames: int, packets: Iterator[Packet] | None = None
    ) -> Block:
        """Add the transmitter and the channel, and return the block that the receiver hears."""
        channel = ChannelEmulator(profile, scene)
        self.transmit(profile, frames, channel, packets)
        return channel

    def receive(
        self,
        source: object,
        pipeline: Pipeline,
        callback: Callable[[Report], None],
        deliver: Callable[[Packet], None] | None = None,
        samples: float = math.inf,
    ) -> Estimator:
        """Add a pipeline's blocks after `source`, and return the one that makes the reports."""
        profile = pipeline.profile
        front = (Synchroniser if profile.free_running else PrefixRemover)(
            profile, pipeline.responses
        )
        front._watcher = deliver or (lambda _: None)  # nothing here listens to its PDUs
        estimator = Estimator(
            profile, pipeline.method, pipeline.targets, pipeline.correct, samples=samples
        )
        self.chain(source, front, Demodulator(profile), TensorBuffer(profile), estimator)
        self._kept.append(sink := ReportSink(callback=callback))
        self.msg_connect(estimator, PORT, sink, PORT)
        return estimator


def watch_intervals(estimator: Estimator, watcher: Callable[[Sensed], None]) -> None:
    """Have `watcher` called with each report and its interval, which is only on loan."""
    estimator._watcher = watcher
