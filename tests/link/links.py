"""Small links, and a run of packets through the emulator and the receiver."""

from itertools import islice
from typing import NamedTuple

from helpers import PAPER, path

from gr_afdm import Scene, load_profile
from gr_afdm.channel.emulator import heard_of
from gr_afdm.link.messages import random_packets
from gr_afdm.link.transmitter import Transmitter
from gr_afdm.pipeline.chain import Pipeline

DENSE = {"modulation": "16qam", "code_rate": "3/4"}
SHARED = PAPER.changed(
    tx={"elements": 2},
    rx={"elements": 4, "spacing_wavelengths": 0.5},
    processing={"frames_per_estimate": 8},
    link={},
)
FREE = load_profile("b210-2x2").changed(
    radio=None, processing={"max_doppler_hz": None, "frames_per_estimate": 32}, link=DENSE
)
STILL = [path(-10, 8, 20), path(40, -32, 530, gain_db=-6)]
CALM = Scene(snr_db=25, path=STILL, faults={"clock_ppm": 3})


class Carried(NamedTuple):
    missing: list  # sequence numbers
    status: object
    headers: list


def samples_of(profile, scene, frames):
    return heard_of(profile, scene, Transmitter(profile).frames(random_packets(profile, 0), frames))


def carried(profile, scene, frames, stream=None):
    """Every packet that is delivered is checked against the one that was sent."""
    got, pipeline = [], Pipeline(profile)
    link = pipeline.link(got.append)
    intervals = pipeline.front_end(link).intervals(stream or samples_of(profile, scene, frames))
    headers = [interval.header for interval in intervals]
    sent = list(islice(random_packets(profile, 0), frames))
    assert got == [sent[number] for number in sorted({packet.sequence for packet in got})]
    missing = sorted(set(range(frames)) - {packet.sequence for packet in got})
    return Carried(missing, link.status(), headers)
