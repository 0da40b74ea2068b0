"""A room's rays on samples, at a cost that does not depend on how many there are.

The rays are summed once for a stretch of many chunks. A chunk is then filtered by the channel as it
is at a few moments, and those outputs are interpolated in time. The sample clock's slip counts as
a delay that changes with them. Within each of many sub-bands the transfer function is a short
polynomial, which makes the filtering one small matrix product per sub-band.
"""

import threading
from functools import lru_cache

import numpy as np
from scipy import fft

from gr_afdm.channel import chebyshev
from gr_afdm.channel.front_end import FrontEnd
from gr_afdm.channel.grid import Grid, faded
from gr_afdm.channel.rays import Rays
from gr_afdm.channel.transfer import Transfer, phase_rate_rad_s, transfer
from gr_afdm.dsp.arrays import Array, delay_ramp, phasor, turn
from gr_afdm.dsp.fourier import planned, transform
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.system.compiled import kernel, reads, writes

MOVER_ACCURACY = 1e-3  # -60 dB, as a bound for the fastest limb. The body's echo is far cleaner
STILL_ACCURACY = 2e-5  # -94 dB of the direct path, so 60 dB under a person across a room
BANDS = 64  # enough for three terms each in a room of 10 m at 20 MS/s
STRETCH_RAD = 16.0  # of phase each side of a stretch's middle. Longer ones save few nodes
STRETCH_CHUNKS = 128  # at most
ADVANCE_STEP = 1 / 8  # of a sample. What is left of the clock's advance goes with its slip
_BATCH = 1 << 17  # samples filtered at once, which then stay in the cache


@lru_cache(maxsize=8)
def _sub_bands(size: int, terms: int, nodes: int) -> tuple[Array, Array, Array]:
    """Return the frequencies [band × term] of each sub-band's own nodes, and two sets of weights.

    One leads to them from the whole band's `nodes`, and one [term, bin] from them to the bins.
    """
    width = size // BANDS
    middles = fft.fftfreq(size)[::width] + 0.5 / BANDS
    frequencies = (middles[:, None] + chebyshev.nodes(terms) / (2 * BANDS)).ravel()
    to_bins = chebyshev.weights(terms, 2 * np.arange(width) / width - 1).T
    return frequencies, chebyshev.weights(nodes, 2 * frequencies), np.tile(to_bins, BANDS)


@lru_cache(maxsize=4)
def _blend(moments: int, chunk: int, cfo: float) -> Array:
    """Return each moment's weight [moment, sample], with a CFO in cycles per sample."""
    weights = chebyshev.weights(moments, 2 * np.arange(chunk) / chunk - 1)
    return np.ascontiguousarray(weights.T) * phasor(cfo, chunk)


@kernel(reads("c8", 3), "i8", reads("c8", 2), writes("c8", 2), "i8")
def blended(waves: Array, start: int, blend: Array, out: Array, first: int) -> None:
    """Set the columns of `out` from `first` on to the sum over moments of `blend` times `waves`.

    Those are [moment, channel, sample], and count from the sample `start`.
    """
    total = np.empty(len(out), np.complex64)
    for channel in range(waves.shape[1]):
        total[:] = 0
        for moment in range(len(waves)):
            wave, weights = waves[moment, channel, start:], blend[moment]
            for n in range(len(total)):
                total[n] += weights[n] * wave[n]
        for n in range(len(total)):
            out[n, first + channel] = total[n]


def _by_band(spectra: Array) -> Array:
    """Return a view [band, row, bin] of spectra [..., bin]."""
    return spectra.reshape(-1, BANDS, spectra.shape[-1] // BANDS).swapaxes(0, 1)


class RoomEchoes:
    """The direct path, and all that the surfaces and the things with a cross-section send back."""

    def __init__(
        self, profile: Profile, scene: Scene, grid: Grid, tx: FrontEnd, rx: FrontEnd
    ) -> None:
        self._wave, self._grid, self._tx, self._rx = profile.waveform, grid, tx, rx
        self._rays = Rays(profile, scene, rx.positions_m)
        self.power = self._rays.power()
        self._size = BANDS * fft.next_fast_len(-(-grid.size // BANDS), real=True)
        self._tx_bins, self._rx_bins = tx.bins(self._size), rx.bins(self._size) / self._size
        self._half_s = grid.chunk / grid.rate_hz / 2
        radians = phase_rate_rad_s(self._wave, self._rays.fastest_mps) * self._half_s
        self._stretch = max(int(STRETCH_RAD / max(radians, STRETCH_RAD / STRETCH_CHUNKS)), 1)
        # Two threads make neighbouring chunks, which may lie in two stretches.
        self._held, self._tracing = lru_cache(maxsize=2)(self._traced), threading.Lock()
        self._held(0)
        self._last: tuple[Array, tuple[float, int], Array] | None = None  # of `_leaving`

    def _traced(self, stretch: int) -> Transfer:
        samples = self._stretch * self._grid.chunk
        start_s, end_s = (self._grid.time_s(n * samples) for n in (stretch, stretch + 1))
        found = transfer(self._rays, self._wave, start_s, end_s)
        return found._replace(table=self._tx.couple(self._rx.couple(found.table, 2), 3))

    def _leaving(self, sent: Array, delay: float, to_bins: Array) -> Array:
        """Return a span's delayed spectra, times each term: [band, term × antenna, bin].

        A pilot repeats, so most chunks are made of the same as the last.
        """
        last, key = self._last, (delay, len(to_bins))
        if not (last and last[1] == key and np.array_equal(last[0].view("i8"), sent.view("i8"))):
            spectra = transform(faded(sent, self._size), 1.0, self._tx_bins)
            leaving = (to_bins * delay_ramp(delay, self._size))[:, None] * spectra
            self._last = last = sent, key, _by_band(leaving)
        return last[2]

    def heard(self, index: int, sent: Array) -> Array:
        """Return a chunk [sample, channel] from its span of what was sent."""
        grid, size = self._grid, self._size
        stretch, within = divmod(index, self._stretch)
        with self._tracing:
            table, delay, spread, rate_rad_s = self._held(stretch)
        times, nodes, channels, antennas = table.shape

        slip = (grid.pace - 1) * grid.chunk / 2
        moments = max(
            chebyshev.count_for(np.pi * abs(slip) + rate_rad_s * self._half_s, MOVER_ACCURACY),
            chebyshev.count_for(np.pi * abs(slip), STILL_ACCURACY),
        )
        widest = spread + abs(slip) + ADVANCE_STEP / 2
        terms = chebyshev.count_for(np.pi * widest / BANDS, STILL_ACCURACY)
        frequencies, to_bands, to_bins = _sub_bands(size, terms, nodes)
        at = chebyshev.nodes(moments)
        to_moments = chebyshev.weights(times, (2 * within + 1 + at) / self._stretch - 1)
        now = (to_moments @ table.reshape(times, -1)).reshape(moments, nodes, channels, antennas)
        cycles = grid.carrier_cycles + grid.cfo_hz * grid.time_s(index * grid.chunk) % 1
        advance = grid.advance(index, grid.chunk / 2)
        stepped = round(advance / ADVANCE_STEP) * ADVANCE_STEP
        slipped = turn(cycles + np.outer(slip * at + advance - stepped, frequencies))
        leaving = self._leaving(np.ascontiguousarray(sent, np.complex64), delay - stepped, to_bins)
        blend = _blend(moments, grid.chunk, grid.cfo_hz * grid.pace / grid.rate_hz)

        heard = np.empty((grid.chunk, channels), np.complex64)
        step = max(_BATCH // (moments * size), 1)
        for first in range(0, channels, step):
            some = slice(first, first + step)
            gains = to_bands @ now[:, :, some].reshape(moments, nodes, -1) * slipped[..., None]
            gains = gains.reshape(moments, BANDS, terms, -1, antennas).transpose(1, 0, 3, 2, 4)
            with planned((moments, gains.shape[2], size), (0, 1, 2), inverse=True) as plan:
                arriving = plan.input_array
                np.matmul(gains.reshape(BANDS, -1, terms * antennas), leaving, _by_band(arriving))
                arriving *= self._rx_bins[some]
                plan.execute()
                blended(plan.output_array, grid.history, blend, heard, first)
        return heard
