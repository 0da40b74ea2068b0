"""What the monitors of a tensor look at: a few of its slots, through a bank of matched filters."""

import copy
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, delay_ramp, power
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.replicas import LEAD
from gr_afdm.report import Report
from gr_afdm.settings.sections import Waveform
from gr_afdm.waveform.pilot import pilot_symbol

DELAY_STEP, MARGIN = 0.5, 4  # of the bank, and its reach past the prefix, in samples
ROWS, MOST_ROWS = 32, 4096  # slots times channels in a look, and in a close one: limits of cost
MOST_CHANNELS = 16  # in an ordinary look. Each interval takes others


@lru_cache(maxsize=4)
def bank(wave: Waveform) -> tuple[Array, Array]:
    """Return delays in samples, and the filters of unit norm that match them: [bin, delay]."""
    delays = np.arange(-MARGIN, wave.prefix + MARGIN + DELAY_STEP / 2, DELAY_STEP)
    pilot = fft.fft(pilot_symbol(wave))
    filters = (pilot / np.linalg.norm(pilot) * delay_ramp(delays, wave.subcarriers)).conj().T
    return delays, filters.astype(np.complex64)


def matched(spectra: Array, wave: Waveform) -> Array:
    """Return spectra [..., bin] at each delay of the bank."""
    rows = np.ascontiguousarray(spectra, np.complex64).reshape(-1, wave.subcarriers)
    return (rows @ bank(wave)[1]).reshape(*spectra.shape[:-1], -1)


class Look:
    """Some channels in the last slots of an interval, where a fault that began in it shows."""

    def __init__(self, observed: Observation, channels: Array, antennas: int) -> None:
        frames, most = observed.values.shape[:2]
        antennas = min(max(ROWS // len(channels), antennas), most)
        frames = min(max(ROWS // (antennas * len(channels)), 1), frames)
        values = observed.values[-frames:, -antennas:][:, :, channels]
        spectra = Observation(observed.wave, values, observed.stage).spectra()
        self.wave, self.channels = observed.wave, channels
        self.antennas = np.arange(most - antennas, most)
        self.spectra = spectra / (np.abs(spectra[0, 0]).max() or 1)

    def transposed(self) -> "Look":
        """Return the look in which the transmit antennas take the channels' place."""
        look = copy.copy(self)
        look.spectra, look.channels = self.spectra.swapaxes(1, 2), self.antennas
        look.responses, look.profiles = self.responses.swapaxes(1, 2), self.profiles.swapaxes(0, 1)
        return look

    @cached_property
    def responses(self) -> Array:
        """The impulse responses, [frame, tx, channel, delay]."""
        return matched(self.spectra, self.wave)

    @cached_property
    def profiles(self) -> Array:
        """The power-delay profiles, [tx, channel, delay]."""
        return np.asarray(power(self.responses).mean(axis=0), float)


class Evidence:
    """One interval. `mean` is its static channel, if that is known to hold the direct path."""

    def __init__(
        self, header: Report, observed: Observation, mean: Observation | None, number: int
    ) -> None:
        self.header, self.observed, self.mean, self.number = header, observed, mean, number

    @cached_property
    def look(self) -> Look:
        """A look that costs little. After the first, a long array gives one channel in so many."""
        channels = np.arange(self.observed.values.shape[2])
        step = -(-len(channels) // MOST_CHANNELS) if self.number else 1
        antennas = self.observed.values.shape[1] if self.header.sync else 1
        return Look(self.observed, channels[self.number % step :: step], antennas)

    def strongest_cell(self, kept: int | None = None) -> int:
        """Return the bank's strongest delay, or the `kept` one if that has half its power."""
        if self.header.sync:  # where the timing loop holds it
            return round((MARGIN + LEAD) / DELAY_STEP)
        powers = self.look.profiles.mean(axis=(0, 1))
        return (
            kept if kept is not None and powers[kept] > powers.max() / 2 else int(powers.argmax())
        )

    def close_look(self) -> Look:
        """Return a look at all channels and antennas, as far as `MOST_ROWS` go."""
        count = self.observed.values.shape[2]
        return Look(self.observed, np.arange(count), max(MOST_ROWS // count, 1))
