"""What the emulated channel makes of a tone."""

import numpy as np
from helpers import path

from gr_afdm import Scene, load_profile, load_scene
from gr_afdm.channel.channel import Channel

RATE, CARRIER = 20e6, 5.8e9
LAB = load_profile("lab")
AWAY = {"waypoints": [[-1, 3, 3], [9, 3, 15]]}
BUSY = load_scene("room").changed(
    path=[path(10, 10, 300, 900, gain_db=-20)],
    wifi=[{"duty": 0.5, "length_s": [2e-5, 2e-4]}],
    tone=[{"offset_hz": 1e6}],
)


def scene(**keys):
    return Scene().changed(**keys)


def tone(profile, hz, antenna=0):
    def source(first, count):
        sent = np.zeros((profile.tx.elements, count), np.complex64)
        cycles = hz / profile.waveform.sample_rate_hz * np.arange(first, first + count)
        sent[antenna] = np.exp(2j * np.pi * cycles)
        return sent

    return source


def hear(profile, world, chunks, hz=0.0, antenna=0):
    channel = Channel(profile, world)
    return np.concatenate([channel.analogue(n, tone(profile, hz, antenna)) for n in chunks])


def response(world, hz=0.0, profile=LAB):
    """Return the channel [rx, tx] at time zero."""
    return np.stack([hear(profile, world, [0], hz, n)[0] for n in range(profile.tx.elements)], 1)
