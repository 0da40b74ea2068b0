"""The whole chain as flowgraphs."""

import math
from collections.abc import Callable

from gnuradio import gr

from gr_afdm.blocks.base import Block
from gr_afdm.blocks.channel import ChannelEmulator
from gr_afdm.blocks.receive import Demodulator, PrefixRemover, Synchroniser, TensorBuffer
from gr_afdm.blocks.sense import PORT, Estimator, ReportSink
from gr_afdm.blocks.transmit import AntennaSwitch, Modulator, PilotSource, PrefixAdder
from gr_afdm.pipeline.chain import Pipeline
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

    def transmit(self, profile: Profile, frames: int, into: Block) -> None:
        """Add the transmitter, feeding a block with one input per antenna."""
        switch = AntennaSwitch(profile)
        self.chain(PilotSource(profile, frames), Modulator(profile), PrefixAdder(profile), switch)
        self._kept.append(into)
        for antenna in range(profile.tx.elements):
            self.connect((switch, antenna), (into, antenna))

    def emulate(self, profile: Profile, scene: Scene, frames: int) -> Block:
        """Add the transmitter and the channel, and return the block that the receiver hears."""
        channel = ChannelEmulator(profile, scene)
        self.transmit(profile, frames, channel)
        return channel

    def receive(
        self,
        source: object,
        pipeline: Pipeline,
        callback: Callable[[Report], None],
        samples: float = math.inf,
    ) -> Estimator:
        """Add a pipeline's blocks after `source`, and return the one that makes the reports."""
        profile = pipeline.profile
        front = (Synchroniser if profile.free_running else PrefixRemover)(
            profile, pipeline.responses
        )
        estimator = Estimator(
            profile, pipeline.method, pipeline.targets, pipeline.correct, samples=samples
        )
        self.chain(source, front, Demodulator(profile), TensorBuffer(profile), estimator)
        self._kept.append(sink := ReportSink(callback=callback))
        self.msg_connect(estimator, PORT, sink, PORT)
        return estimator
