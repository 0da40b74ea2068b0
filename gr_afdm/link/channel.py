"""The channel that the data slots pass, measured on antenna 0's pilots.

It is a sum of Doppler lines. Each is a filter per channel, with any delays inside the prefix, that
may change slowly from frame to frame. A room needs one line. Where one leaves too much, the paths
are found, and each Doppler among them gets its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, cis, delay_ramp, energies, energy, power, quantile
from gr_afdm.link.paths import MOST_PATHS, find_paths, principal, strongest, unaliased
from gr_afdm.receiver.echo_basis import EchoBasis, echo_basis, pilot_echoes
from gr_afdm.receiver.interference import HIT, QUIET_SHARE
from gr_afdm.receiver.link_slots import Batch
from gr_afdm.receiver.symbols import in_band
from gr_afdm.settings.profile import Profile

# What a model may leave out: so much of the signal, which is 12 dB under the noise that 16-QAM at
# rate 3/4 bears, or so much of one channel's noise, which costs 0.2 dB at most.
OF_SIGNAL, OF_NOISE = 10**-2.5, 0.05
LEAST_NOISE = 1e-4  # of the signal: an equaliser must not trust its model further than that
DOPPLER_STEPS = 64  # of the bases, in a subcarrier. Half a step off leaves an error 37 dB down
NOISE_SIGMAS = 4  # by which a mean of noise powers must stand out; noise does so once in 10,000
CHECKED_FRAMES = 32  # that are searched for a path that one line misses: a limit of cost
TONE = 2.0  # times the median bin's noise, at least


class Channel(NamedTuple):
    """A line's phase is that of its frame's first pilot, and goes on at its Doppler."""

    dopplers: Array  # [line], in subcarriers
    responses: Array  # [line, frame, channel, M]
    noise: Array  # [channel, bin]

    def snrs(self, size: int) -> Array:
        """Return the SNR [frame, M] of each bin, over all lines and channels."""
        return np.asarray((power(self.responses) / in_band(self.noise, size)).sum(axis=(0, 2)))

    def of_frames(self, frames: list[int]) -> "Channel":
        return self._replace(responses=self.responses[:, frames])


def _clean_frames(left: Array) -> Array:
    """Return which frames of [frame, ..., bin] no burst has hit."""
    levels = energies(left).sum(axis=-1).reshape(len(left), -1)
    heard = np.sort(levels[(levels > 0).all(axis=1)], axis=0)  # a gap may be filled with zeros
    if not len(heard):
        return np.ones(len(left), bool)
    quiet = heard[int(len(heard) * QUIET_SHARE)]
    clean = ((levels > 0) & (levels <= HIT * quiet)).all(axis=1)
    return np.asarray(clean if clean.any() else ~clean)


def _noise(left: Array, signal: float) -> Array:
    """Return the noise [channel, bin] of what a fit has left: level, but for others' tones."""
    powers = power(left).mean(axis=0) + (LEAST_NOISE * signal + 1e-30)
    shape = (powers / powers.mean(axis=1, keepdims=True)).mean(axis=0)
    usual = np.partition(shape, len(shape) // 2)[len(shape) // 2]
    tones = shape > usual * (TONE + NOISE_SIGMAS / np.sqrt(len(left)))
    levels = powers[:, ~tones].mean(axis=1, keepdims=True)
    return np.asarray(np.where(tones, np.maximum(powers, levels), levels), np.float32)


def _times(values: Array, matrix: Array) -> Array:
    """Return `values @ matrix` by one product, not by one for each frame."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def _without_tones(basis: EchoBasis, series: Array, left: Array, tones: Array) -> None:
    """Change a projection and what it left, in place, to the fit without the bins `tones`."""
    if len(tones):
        spread = basis.reader[tones] @ basis.rows  # what the projection makes of each such bin
        outside = np.eye(len(tones)) - spread[:, tones]
        amounts = _times(left[..., tones], np.linalg.pinv(outside, 0.1, True).astype(np.complex64))
        series -= _times(amounts, basis.reader[tones])
        left[..., tones] -= amounts
        left += _times(amounts, spread)


def _between(values: Array, known: Array, at: Array) -> Array:
    """Return [known frame, ...] at other times, on straight lines between the nearest two."""
    if len(known) < 2:
        return values[np.zeros(len(at), int)]
    after = np.searchsorted(known, at).clip(1, len(known) - 1)
    share = ((at - known[after - 1]) / np.diff(known)[after - 1]).clip(0, 2).astype(np.float32)
    before = values[after - 1]
    return np.asarray(
        before + (values[after] - before) * share.reshape(-1, *[1] * (values.ndim - 1))
    )


def _smoothed(series: Array, clean: Array, levels: Array) -> Array:
    """Return [frame, channel, n] with its hits filled, and less noise: an empirical Wiener filter.

    `levels` is each channel's noise. Each cosine over the frames is kept as far as it is over that.
    """
    if not clean.all():
        series = _between(series[clean], np.flatnonzero(clean), np.arange(len(clean)))
    orders = fft.dct(series, axis=0, norm="ortho")
    ratios = (energies(orders) / levels).mean(axis=1) / orders.shape[2] + 1e-30
    kept = ratios > 1 + NOISE_SIGMAS / np.sqrt(series[0].size)
    orders *= np.where(kept, 1 - 1 / ratios, 0).astype(np.float32)[:, None, None]
    return np.asarray(fft.idct(orders, axis=0, norm="ortho"))


class ChannelEstimator:
    """Fits one batch after another, each from the Doppler that the last one had."""

    def __init__(self, profile: Profile) -> None:
        self._profile, wave = profile, profile.waveform
        self._frame = profile.frame_s * wave.spacing_hz  # in symbols
        middle = profile.tx.elements + (profile.data_slots - 1) / 2
        self._to_data = middle / profile.frame_slots  # from a pilot, in frames
        self._span = profile.data_slots / profile.frame_slots
        self._doppler, self._is_spread = 0.0, False

    def __call__(self, pilots: Batch, thorough: bool = False) -> Channel:
        """Return the channel of a batch's pilots.

        One line can seem to fit where Dopplers differ by nearly a multiple of the frame rate.
        `thorough` looks for the paths all the same, and so do the next calls while there are such.
        """
        own = np.ascontiguousarray(pilots.of_slots(slice(1)).aligned()[:, 0])
        channel = None if thorough or self._is_spread else self._one_line(own)
        channel = channel or self._several_lines(own, pilots.aligned())
        self._doppler = float(channel.dopplers[0])
        self._is_spread = bool(np.ptp(channel.dopplers) * self._frame > 0.5)
        return channel

    def _basis(self, doppler: float, width: int) -> tuple[EchoBasis, float]:
        rounded = round(doppler * DOPPLER_STEPS) / DOPPLER_STEPS
        return echo_basis(self._profile.waveform, rounded, width), rounded

    def _at_data(self, series: Array) -> Array:
        frames = np.arange(len(series))
        return _between(series, frames, frames + self._to_data)

    def _one_line(self, own: Array) -> Channel | None:
        """Return the channel as one line, unless that leaves too much."""
        frames, channels, width = own.shape
        size = self._profile.waveform.subcarriers
        basis, rounded = self._basis(self._doppler, width)
        series = _times(own, basis.reader)
        left = own - _times(series, basis.rows)
        clean = _clean_frames(left)
        known = np.flatnonzero(clean)
        kept = slice(None) if clean.all() else clean  # which saves copies
        noise = _noise(left[kept], energy(series[kept]) / (len(known) * channels * size))
        _without_tones(basis, series, left, np.flatnonzero(noise[0] > noise[0].min()))
        levels = noise.min(axis=1) * width / (width - series.shape[2])
        scales = (levels**-0.5).astype(np.float32)[:, None]
        whitened, rest = series[kept] * scales, left[kept] * scales

        products = (whitened[:-1].conj() * whitened[1:]).sum(axis=(1, 2))
        adjacent = np.diff(known) == 1
        step = np.angle(products[adjacent].sum()) / (2 * np.pi) if adjacent.any() else None
        error, deviation = basis.doppler_error(whitened, rest)
        doppler = unaliased(self._profile, rounded + np.clip(error, -0.5, 0.5), deviation, step)

        # Each frame keeps its own phase, for the oscillators' noise.
        per_frame = 2 * np.pi * doppler * self._frame
        wander = np.cumsum([0, *np.angle(products * cis(-per_frame * np.diff(known)))])
        phases = np.interp(np.arange(frames), known, wander) + per_frame * np.arange(frames)
        turns = cis(phases).astype(np.complex64)[:, None, None]
        steady = _smoothed(series * turns.conj(), clean, levels)

        some = rest[:: -(-len(rest) // CHECKED_FRAMES)]
        missed = strongest(self._profile, some)[1] / len(some) + self._unfollowed(steady * scales)
        if missed > max(OF_SIGNAL * energy(steady * scales) / frames, OF_NOISE * size):
            return None
        responses = _times(self._at_data(steady) * turns, basis.responses)
        return Channel(np.array([doppler]), responses[None], noise)

    def _unfollowed(self, series: Array) -> float:
        """Return the error of holding a line's filter over a frame's data slots.

        A slow change leaves a ramp. One too fast for the pilots is lost whole, and its second
        differences have six times its energy on average. The median passes over a single break.
        """
        error = 0.0
        for order, share in ((1, self._span**2 / 12), (2, 1 / 3)):
            if len(series) > order:
                changes = energies(np.diff(series, order, axis=0)).sum(axis=1)
                error += share * float(quantile(changes))
        return error

    def _several_lines(self, own: Array, pilots: Array) -> Channel:
        profile, (frames, channels, width) = self._profile, own.shape
        size, basis = profile.waveform.subcarriers, self._basis(self._doppler, width)[0]
        clean = _clean_frames(pilots - _times(_times(pilots, basis.reader), basis.rows))
        every = pilots.reshape(frames, -1, width)
        if every.shape[1] > MOST_PATHS:
            every = principal(every[clean], MOST_PATHS) @ every
        delays, dopplers = find_paths(profile, every, clean)

        shapes = pilot_echoes(profile.waveform, delays, dopplers, width)[0]
        turns = cis(2 * np.pi * self._frame * np.outer(dopplers, np.arange(frames))).astype("c8")
        echoes = (turns[:, clean, None] * shapes[:, None]).reshape(len(delays), -1)
        heard = own[clean].swapaxes(1, 2).reshape(-1, channels)
        gains = np.linalg.lstsq(echoes.T, heard, 1e-3)[0]
        left = own - np.einsum("pf,pc,pb->fcb", turns, gains, shapes, optimize=True)
        signal = energy(own[clean] - left[clean]) / (clean.sum() * channels * size)
        levels = _noise(left[clean], signal).min(axis=1)

        lines = self._merged(dopplers, power(gains).sum(axis=1))
        responses = np.empty((len(lines), frames, channels, size), np.complex64)
        for response, paths in zip(responses, lines, strict=True):
            ahead = cis(
                2 * np.pi * (dopplers[paths] - dopplers[paths[0]]) * self._frame * self._to_data
            )
            filters = delay_ramp(delays[paths], size) * ahead[:, None]
            response[:] = np.einsum(
                "pf,pc,pb->fcb", turns[paths], gains[paths], filters, optimize=True
            )
            # What points cannot give: the radios' filters, phase noise, a Doppler that changes.
            basis, turn = self._basis(dopplers[paths[0]], width)[0], turns[paths[0], :, None, None]
            more = _smoothed(left @ basis.reader * turn.conj(), clean, levels)
            left -= more * turn @ basis.rows
            response += self._at_data(more) * turn @ basis.responses
        first = [paths[0] for paths in lines]
        return Channel(dopplers[first], responses, _noise(left[clean], signal))

    def _merged(self, dopplers: Array, powers: Array) -> list[list[int]]:
        """Return the paths of each line, strongest first. Near Dopplers share one."""
        lines: list[list[int]] = []
        for path in np.argsort(-powers).tolist():
            for line in lines:
                radians = (
                    2 * np.pi * (dopplers[path] - dopplers[line[0]]) * self._frame * self._span
                )
                if radians < 1 and powers[path] * radians**2 / 12 < OF_SIGNAL / 4 * powers.sum():
                    line.append(path)
                    break
            else:
                lines.append([path])
        return lines
