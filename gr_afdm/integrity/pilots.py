"""Whether every channel has the pilot: the right way round, in step, and at the same delay."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, cis, decibels, power
from gr_afdm.errors import named
from gr_afdm.integrity.evidence import DELAY_STEP, Evidence, Look, bank, matched
from gr_afdm.integrity.monitor import Finding
from gr_afdm.integrity.remedies import dead, iq_swapped, out_of_step, skewed
from gr_afdm.receiver.levels import weak
from gr_afdm.settings.profile import Profile

# A profile's peak over its floor. Noise in one slot passes at one delay with a chance of e⁻¹⁰.
CLEAR = 15.0
ABSENT = 0.15  # of the other channels' pilot. Another chirp or the marker leaves a few hundredths
DOUBTFUL = 0.35  # of it: the noise in a single slot seldom lifts an absent pilot so far
LEAST_IMAGE = 8.0  # over M, of the pilot's peak. Its own mirror matches it by up to 4 / M
DEAD_DB = 20  # under the median. Empirical: test_clipping_and_a_dead_channel_are_warned_of
LEAST_SKEW = 0.7  # samples of the stream
# In samples at the bandwidth. Fading moves a channel's delay in benchmarks/tracking.py by less.
LEAST_SKEW_BANDWIDTH = 0.2
FADING_SIGMAS = 5  # of a ratio of two Gaussians, whose tails are long
FADED = 1 / 4  # of the median channel's pilot. In a deeper fade the delay says nothing
# What a profile differs by at its own delay, against at the others' delay, and at most.
BETTER, LARGEST_MISMATCH = 0.25, 0.1
LEAST_MISMATCH = 0.06  # the least skew gives more
FREE_RUNNING_EVERY = 8  # intervals. Between, a new fault breaks the lock or is a step
UNLIKE = 0.5  # a chirp that slipped far may match again elsewhere. One of two paths fading is 0.3

# Echoes at one delay fade each other along a long array, gradually. A fault has edges, where the
# neighbours differ by half of all that it does, and by thrice what nine in ten others do.
LONG_ARRAY, EDGE_SHARE, EDGE_OVER_OTHERS = 12, 0.5, 3.0
RESTING_LOOKS = 8  # after a close look has found nothing: a limit of cost


def _contrast(profiles: Array) -> tuple[Array, Array]:
    """Return the peaks of profiles [..., delay] over their floors, and the floors."""
    ordered = np.sort(profiles)
    floors = ordered[..., profiles.shape[-1] // 3] * 1.7 + 1e-30  # about an exponential's median
    return ordered[..., -1] - floors, floors


def _shifts(excess: Array, reference: Array) -> tuple[Array, Array, Array]:
    """Return each profile's delay after the reference, and their mismatch with and without it."""
    size = 8 * excess.shape[1]  # four points to a step of the bank
    spectra = fft.rfft(excess, size // 4) * fft.rfft(reference, size // 4).conj()
    likeness = 4 * fft.irfft(spectra, size)
    likeness /= np.linalg.norm(excess, axis=1, keepdims=True) * np.linalg.norm(reference) + 1e-300
    lags = fft.fftfreq(size, 4 / size) * DELAY_STEP
    return lags[likeness.argmax(axis=1)], 1 - likeness.max(axis=1), 1 - likeness[:, 0]


def _fading(look: Look, usable: Array) -> Array:
    """Return the deviation, in samples, by which multipath moves each usable channel's delay.

    Echoes in one delay cell tilt a channel's spectrum in phase, which is a delay, and just as much
    in amplitude, which no fault of timing does. They move a faded channel the most.
    """
    responses = look.responses[:, :, usable]
    turns = (responses[..., 1:] * responses[..., :-1].conj()).sum(axis=(0, 1))
    turns = turns[range(len(turns)), np.abs(turns).argmax(axis=1)]  # at each channel's own peak
    # A tilt of 1 + εf is a delay of Im ε / 2π, and moves the band's centre by Re ε / 12.
    tilts = np.angle(turns * turns.sum().conj()) / DELAY_STEP * 12 / (2 * np.pi) ** 2
    return np.sqrt((tilts**2 * np.abs(turns)).sum() / (len(turns) - 1) / np.abs(turns))


def _has_edges(units: Array, channels: Array, faulty: Array, mismatch: Array) -> bool:
    """Return whether the `faulty` among profiles of unit norm differ abruptly from the others."""
    steps, adjacent = 1 - (units[1:] * units[:-1]).sum(axis=1), np.diff(channels) == 1
    if adjacent.sum() < LONG_ARRAY:
        return True
    edges = adjacent & (faulty[1:] != faulty[:-1])
    others = np.quantile(steps[adjacent & ~edges], 0.9) if (adjacent & ~edges).any() else 0
    least = max(EDGE_SHARE * np.median(mismatch[faulty]), EDGE_OVER_OTHERS * others)
    return bool(edges.any() and np.median(steps[edges]) > least)


def _mirrored_profiles(look: Look, which: Array, offset_hz: float) -> Array:
    """Return some channels' power-delay profiles, with I and Q swapped."""
    wave = look.wave
    # The mixer has turned a mirrored signal the wrong way, by the offset that it took out.
    back = cis(-4 * np.pi * offset_hz / wave.bandwidth_hz * np.arange(wave.subcarriers))
    samples = fft.ifft(look.spectra[:, :, which]).conj() * back.astype(np.complex64)
    return np.asarray(power(matched(fft.fft(samples), wave)).mean(axis=(0, 1)))


def image(evidence: Evidence) -> Iterator[Finding]:
    """Name a mirror image of the pilot, as the cause of signal that fits no echo."""
    look, lock = evidence.look, evidence.header.sync
    everywhere = look.channels >= 0
    mirrored = _mirrored_profiles(look, everywhere, lock.carrier_offset_hz if lock else 0.0)
    shares = _contrast(mirrored)[0] / (_contrast(look.profiles.mean(axis=(0, 1)))[0] + 1e-30)
    if len(channels := look.channels[shares > LEAST_IMAGE / look.wave.subcarriers]):
        yield Finding(
            "iq_imbalance",
            f"{named('receive channel', channels.tolist())} heard with a mirror image "
            f"{-decibels(shares.max()):.0f} dB down: Q lags or leads I, or their gains differ. "
            "Check the recorder's format, and the radio's I/Q correction.",
        )


class Pilots:
    """Glances at some channels. Any doubt, now or in the last interval, leads to a close look."""

    def __init__(self, profile: Profile) -> None:
        self._profile, self._suspect, self._lost = profile, False, 0
        self._rests_until, self._powers = 0, np.zeros(1)

    def __call__(self, evidence: Evidence) -> list[Finding]:
        offset_hz = 0.0
        if evidence.number < self._rests_until:
            return []
        if lock := evidence.header.sync:
            offset_hz, lost, self._lost = lock.carrier_offset_hz, self._lost, lock.lost_intervals
            is_as_before = not self._has_changed(evidence) and lost == self._lost
            if evidence.number % FREE_RUNNING_EVERY and is_as_before and not self._suspect:
                return []
        peaks, floors = _contrast(evidence.look.profiles.mean(axis=0))
        typical = np.sort(peaks)[len(peaks) * 3 // 4]
        doubtful = typical > CLEAR * np.median(floors) and peaks.min() < DOUBTFUL * typical
        if not (self._suspect or doubtful or any(self._findings(evidence.look, offset_hz))):
            return []
        found = list(self._findings(evidence.close_look(), offset_hz))
        self._suspect = bool(found)
        if not found and len(evidence.look.channels) < self._profile.rx.channels:
            self._rests_until = evidence.number + RESTING_LOOKS
        return found

    def _has_changed(self, evidence: Evidence) -> bool:
        """Return whether a channel's pilot has halved or doubled since the last interval's end.

        Where frames are summed, the loop follows one channel, and so keeps its lock through that.
        """
        observed, cell = evidence.observed, evidence.strongest_cell()
        last = replace(observed, values=observed.values[-1:])
        powers = power(last.filtered(bank(observed.wave)[1][:, cell])).sum(axis=(0, 1))
        before, self._powers = self._powers, powers
        return bool(((powers > 2 * before) | (2 * powers < before)).any())

    def _findings(self, look: Look, offset_hz: float) -> Iterator[Finding]:
        profile, profiles = self._profile, look.profiles.mean(axis=0)
        peaks, floors = _contrast(profiles)
        typical = np.sort(peaks)[-1 - len(peaks) // 8]
        missing = (peaks < ABSENT * typical) | (peaks < CLEAR * floors)
        if missing.any() and (swapped := self._mirrored(look, missing, peaks, offset_hz)):
            yield iq_swapped(profile, swapped)
        elif strays := self._strays(look):
            yield out_of_step(strays)
        elif typical > CLEAR * np.median(floors):
            if profile.free_running and not profile.is_monostatic:  # one path reaches all alike
                antennas = _contrast(look.profiles.mean(axis=1))[0]
                if indices := weak(peaks, DEAD_DB):
                    yield dead("receive channel", look.channels[indices].tolist())
                if indices := weak(antennas, DEAD_DB):
                    yield dead("transmit antenna", indices)
            found = list(self._shifted(look, profiles, missing))
            if not (found or profile.free_running) and len(look.profiles) > 1:
                # A device that lost samples within the frame shows that only in the later slots.
                found = list(self._shifted(look, look.profiles[-1], missing, len(peaks) // 4))
                found = [finding for finding in found if finding.flag == "out_of_step"]
            if not found and len(look.antennas) > 1:
                sent = look.transposed()
                found = list(
                    self._shifted(sent, sent.profiles.mean(axis=0), look.antennas < 0, 0, 0)
                )
            yield from found

    def _mirrored(self, look: Look, missing: Array, peaks: Array, offset_hz: float) -> list[int]:
        """Return the channels without a pilot that have it once I and Q are swapped back."""
        profiles = _mirrored_profiles(look, missing, offset_hz)
        own, floors = _contrast(profiles)
        # A mean of many profiles is smoother, so a far lower peak stands out of it.
        peak, floor = _contrast(profiles.mean(axis=0))
        rows = look.spectra[..., 0].size
        plain = _contrast(look.profiles.mean(axis=(0, 1)))[0]
        if missing.all() and peak > max(CLEAR * floor / np.sqrt(rows), plain / ABSENT):
            return list(range(self._profile.rx.channels))
        swapped = (own > CLEAR * floors) & (peaks[missing] < ABSENT * own)
        return look.channels[missing][swapped].tolist()

    def _strays(self, look: Look) -> list[int]:
        """Return the channels that have a slot's power, but not at the pilot's delays."""
        energies, profiles = power(look.spectra).sum(axis=3).mean(axis=0), look.profiles
        # Each slot alone shows a slip of whole slots, and their mean a weak signal.
        energies, profiles = (
            np.concatenate([v, v.mean(axis=0)[None]]) for v in (energies, profiles)
        )
        peaks, floors = _contrast(profiles)
        pilots = np.maximum(profiles - floors[..., None], 0).sum(axis=2) * DELAY_STEP
        others = energies - pilots
        best = np.argsort(peaks)[:, -1 - peaks.shape[1] // 4 :]
        peak, floor, pilot, other = (
            np.median(np.take_along_axis(values, best, 1), axis=1, keepdims=True)
            for values in (peaks, floors, pilots, others)
        )
        sigmas = np.sqrt(2 * np.log(1e3 * peaks.size))  # that one look in a thousand passes
        noise = other * (1 + sigmas / np.sqrt(look.wave.subcarriers))
        stray = (peak > CLEAR * floor) & (peaks < ABSENT * peak) & (others > noise + pilot / 5)
        return look.channels[stray.any(axis=0)].tolist()

    def _shifted(
        self, look: Look, profiles: Array, missing: Array, over: int = 0, side: int = 1
    ) -> Iterator[Finding]:
        """Compare the channels' profiles with the majority's. `over` so many must be unlike it."""
        peaks, floors = _contrast(profiles)
        excess, usable = profiles - floors[:, None], ~missing & (peaks > FADED * np.median(peaks))
        if usable.sum() < 2:
            return
        oversampling, own = self._profile.waveform.oversampling, excess[usable]
        units = own / np.linalg.norm(own, axis=1, keepdims=True)
        strongest = own.max(axis=1).argmax()
        if (units @ units[strongest]).min() > 1 - LEAST_MISMATCH:
            return
        shifts = _shifts(own, own[strongest])[0]
        least = max(LEAST_SKEW / oversampling, LEAST_SKEW_BANDWIDTH)
        if np.ptp(shifts) < least:
            return
        some = shifts[:: len(shifts) // 16 + 1]
        together = np.abs(shifts - some[:, None]) < least / 2
        most = together[together.sum(axis=1).argmax()]
        shifts, shifted, unshifted = _shifts(own, own[most].mean(axis=0))
        sure = abs(shifts) >= np.maximum(least, FADING_SIGMAS * _fading(look, usable))
        # A fault of timing leaves a profile's shape, or changes it alike on a device's channels.
        keeps_shape = shifted - 2 * np.median(shifted) < (shifts / FADING_SIGMAS) ** 2
        twins = (units @ units.T > 1 - LEAST_MISMATCH).sum(axis=1) - 1
        keeps_shape |= twins >= LONG_ARRAY
        clear = sure & keeps_shape & (shifted < np.minimum(BETTER * unshifted, LARGEST_MISMATCH))
        # Sound channels agree to a fraction of a sample, unless a room scatters them all.
        others = shifts[~np.isin(shifts, shifts[clear])]
        is_scattered = shifts**2 <= FADING_SIGMAS**2 * (others @ others) / max(len(others), 1)
        sure, clear = sure & ~(clear & is_scattered), clear & ~is_scattered
        late = np.zeros(len(excess))
        late[usable] = np.where(clear, shifts * oversampling, 0)
        channels = look.channels[usable]
        # Of two channels, one that fades would itself set the median that excuses it.
        keeps_shape &= (len(shifted) > 2) | (shifted < (shifts / FADING_SIGMAS) ** 2)
        unlike = sure & (keeps_shape | (twins > 0)) & (unshifted > UNLIKE)
        if np.abs(late).max() > 0.5 and _has_edges(units, channels, clear, unshifted):
            yield skewed(self._profile, late, side)
        elif side and unlike.sum() > over and _has_edges(units, channels, unlike, unshifted):
            yield out_of_step(channels[unlike].tolist())
