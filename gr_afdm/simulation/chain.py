"""The whole chain through the emulator: transmitter, scene and receiver, with no GNU Radio."""

import itertools
import math
from collections.abc import Callable, Iterator

from gr_afdm.channel.channel import Channel
from gr_afdm.channel.emulator import heard_through
from gr_afdm.link.messages import random_packets
from gr_afdm.link.packets import Packet
from gr_afdm.link.transmitter import Transmitter
from gr_afdm.pipeline.chain import Pipeline, Sensed
from gr_afdm.settings.scene import Scene
from gr_afdm.simulation.rehearsal import frames_at_most
from gr_afdm.waveform.frame import pilot_frame


def simulated(
    pipeline: Pipeline,
    scene: Scene,
    reports: int | None,
    packets: Iterator[Packet] | None = None,
    deliver: Callable[[Packet], None] | None = None,
) -> Iterator[Sensed]:
    """Check the settings, and return about so many reports, or reports without end.

    Enough is sent to make up for the scene's losses, so there may be more. A profile with a link
    carries `packets`, or else random bytes.
    """
    profile = pipeline.profile
    channel, frames = Channel(profile, scene), reports and frames_at_most(profile, scene, reports)
    if profile.link:
        packets = packets or random_packets(profile, scene.seed)
        sent = Transmitter(profile).frames(packets, frames or math.inf)
    else:
        sent = itertools.islice(itertools.repeat(pilot_frame(profile)), frames)
    samples = (frames or math.inf) * profile.frame_samples
    return pipeline.sense(heard_through(channel, sent), samples, deliver)
