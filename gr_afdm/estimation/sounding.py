"""The two things that the estimator needs of a waveform: its response, and one interval of it."""

from typing import NamedTuple, Protocol

from gr_afdm.dsp.arrays import Array


class Sounding(Protocol):
    """What a delay and a Doppler shift do to the `size` values that one pair of antennas gives.

    Delay counts samples at `bandwidth_hz`, and Doppler counts subcarriers of `spacing_hz`. Echoes
    are searched from zero to `most_delay`, and within ±`most_doppler`. Where that is zero, the
    values say nothing of the Doppler. `spans` [delay and Doppler, low and high] is how far the
    response is known. Each antenna sends `slot_s` after the last, which is 0 if all send at once.
    """

    size: int
    bandwidth_hz: float
    spacing_hz: float
    slot_s: float
    most_delay: float
    most_doppler: float
    spans: Array

    def coordinates(self, delays: Array, dopplers: Array) -> Array:
        """Return responses and their derivatives by delay and by Doppler: [3, echo, size]."""


class Measurement(NamedTuple):
    """One interval in a sounding's coordinates.

    A receiver that locks to the static channel has made part of each frame itself. That part, the
    orthonormal `nuisance` [vector, tx, rx, size], has been projected out.
    """

    data: Array  # [frame, tx, rx, size], in single precision
    energy: float  # of the data
    quiet: Array | None = None  # [n, tx, rx]: other values, which only noise reaches
    noise_gain: float = 1.0  # on an echo, over that in the quiet values
    nuisance: Array | None = None
    static_energy: float = 0.0  # of the channel that the receiver locked to
    frames_stand_alone: bool = False  # it took each frame's own gain and delay from that too

    @property
    def spurs(self) -> float:
        """The most energy in a spur of that channel: an ordinary mixer's image is 30 dB down."""
        return 1e-3 * self.static_energy
