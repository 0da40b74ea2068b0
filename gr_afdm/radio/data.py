"""Sending a file over and over: looped by the radio itself if it is short, or else streamed."""

import math
import threading
from collections.abc import Callable

import numpy as np

from gr_afdm.errors import AfdmError
from gr_afdm.link.files import SentFile
from gr_afdm.link.packets import Packets
from gr_afdm.link.transmitter import Transmitter
from gr_afdm.radio.interface import LOOPED_FRAMES
from gr_afdm.radio.station import Station
from gr_afdm.settings.profile import Profile

BEACON_BYTES = 16 << 20  # of 16-bit samples: a Pluto's buffer


def _round(profile: Profile, packets: int) -> int:
    """Return how many frames a round takes: whole buffers of a Pluto, and out of step with bursts.

    A receiver whose bursts came once a round would hear the same part of the file each time.
    """
    frames = packets + -packets % LOOPED_FRAMES
    period = (profile.period_samples or profile.frame_samples) // profile.frame_samples
    while math.gcd(frames, period) > LOOPED_FRAMES:
        frames += LOOPED_FRAMES
    return frames


def send_file(station: Station, file: SentFile) -> Callable[[], None]:
    """Start sending until the station is closed. Return what raises an error that has ended it."""
    profile, errors = station.profile, list[Exception]()
    file.round = _round(profile, file.count)
    transmitter, packets = Transmitter(profile), iter(file)
    room = BEACON_BYTES // (4 * profile.tx.elements * profile.frame_samples)
    room -= room % LOOPED_FRAMES

    def stream() -> None:
        try:
            for samples in transmitter.frames(packets, math.inf):
                if station.closed:
                    return
                station.send(samples)
        except Exception as error:
            errors.append(error)

    def check() -> None:
        if errors and not station.closed:
            raise errors[0]

    if file.round <= room:
        station.transmit(np.hstack(list(transmitter.frames(packets, file.round))))
    elif station.can_stream():
        threading.Thread(target=stream, daemon=True).start()
    else:
        raise AfdmError(
            f"this radio only repeats its buffer, which holds {room * Packets(profile).capacity:,} "
            f"bytes of data at most, and the file has {file.message.size:,}. Send a shorter one."
        )
    return check
