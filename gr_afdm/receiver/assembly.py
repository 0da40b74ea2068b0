"""Making one coherent processing interval (CPI) of the frames that the loop has followed.

A straight line through the arrival times gives each slot's exact shift, and the direct path gives
each frame's phase. The two are measured apart, so one oscillator need not drive both. Slots that a
burst has hit steer neither, and are filled in from the others.
"""

from typing import NamedTuple

import numpy as np

from gr_afdm.dsp.arrays import Array, centred, energies
from gr_afdm.receiver.carrier import carrier_step, derotate, residual_carrier, steady_offset
from gr_afdm.receiver.fast_movers import fast_lines
from gr_afdm.receiver.interval import Room
from gr_afdm.receiver.long_frames import ALIAS_SIGMAS
from gr_afdm.receiver.loops import Followed
from gr_afdm.receiver.shifts import Shifts, delay_ramps, frame_phases, shift
from gr_afdm.receiver.sums import FrameSums
from gr_afdm.report import DopplerLine
from gr_afdm.settings.profile import Profile

PULLED = 1 / 3  # of the frame rate. A mover pulls the carrier by about the scatter that it gives
# Of the frame rate: 0.04 ppm with twenty data slots, which an interval's timing resolves.
WHOLE = 0.2


class Aligned(NamedTuple):
    """One interval, with the direct path still at a delay of `LEAD`."""

    spectra: Array  # [frame, tx, channel, M]
    residual_cycles: float  # the carrier offset in a frame that the mixer has yet to take
    clock_offset_ppm: float
    direct_snr: float
    step_hz: float  # of the carrier, which has been followed
    is_aliased: bool  # the carrier may be off by a multiple of the frame rate
    fast_lines: tuple[DopplerLine, ...] | None


class Assembler:
    """Aligns the intervals of one lock. `weights` are a calibration's."""

    def __init__(
        self, profile: Profile, weights: Array | None, room: Room, sums: FrameSums | None
    ) -> None:
        self._profile, self._weights, self._room, self._sums = profile, weights, room, sums
        wave = profile.waveform
        # In frames: each pilot's time from the middle of them all, and a symbol's length.
        self._within = centred(profile.tx.elements) / profile.frame_slots
        self._symbol = wave.subcarriers * wave.oversampling / profile.frame_samples
        self._may_be_aliased, self._has_settled = profile.follows_carrier, False

    def __call__(self, followed: Followed) -> Aligned:
        profile, wave, spectra = self._profile, self._profile.waveform, followed.spectra
        hits, clean = followed.hits, followed.clean
        phases = frame_phases(followed.direct * np.where(clean, 1, 1e-6)[..., None])
        if not profile.follows_carrier:
            followed, phases = _of_one_radio(followed, phases)
        shifts, noise = self._shifts(followed, phases), float(followed.noises[clean].mean())
        if self._sums:  # only the alias of the carrier needs the witness's gaps filled
            shift(spectra, shifts, hits & self._may_be_aliased, noise, None, wave)
        else:
            shift(spectra, shifts, hits, noise, self._weights, wave)

        # What the carrier has in each frame beyond its mean: a step, or an alias.
        rates, step = np.zeros(profile.frames), carrier_step(phases, clean.all(axis=1))
        if step:
            rates += np.where(np.arange(profile.frames) > step.frame, step.after, step.before)
            rates -= followed.step_cycles
        if self._may_be_aliased:
            rates += self._alias(followed)
        derotate(spectra, rates, self._within, self._symbol)

        lines = None
        if self._sums:
            lines, spectra = fast_lines(spectra, hits, noise, profile), self._room()
            own_rates = rates[profile.summed // 2 :: profile.summed]  # a sum has one carrier
            left_out = hits | (rates != own_rates.repeat(profile.summed))[:, None]
            self._sums.finish(followed.cutter, shifts, left_out, noise, self._weights, spectra)
            derotate(spectra, own_rates, self._within, self._symbol)
        stepped = step.after - step.before if step else followed.step_cycles * self._has_settled
        self._has_settled = True
        direct_power = float(energies(followed.direct)[clean].mean()) / followed.direct.shape[2]
        return Aligned(
            spectra,
            followed.step_cycles + rates[-1],
            followed.slope / profile.frame_samples * 1e6,
            direct_power / (noise * wave.subcarriers),
            stepped / profile.frame_s,
            self._may_be_aliased,
            lines,
        )

    def _shifts(self, followed: Followed, phases: Array) -> Shifts:
        wave, cycles = self._profile.waveform, followed.cycles
        by_frame = cycles[:, 0] - phases / (2 * np.pi)
        delays = (followed.starts - followed.arrivals) / wave.oversampling
        by_slot = delay_ramps(
            -followed.slope * self._within / wave.oversampling,
            wave.subcarriers,
            cycles[0] - cycles[0, 0] - followed.step_cycles * self._within,
        )
        return Shifts(by_frame, delay_ramps(delays, wave.subcarriers, by_frame), by_slot)

    def _alias(self, followed: Followed) -> int:
        """Return by how many frame rates the acquisition missed the carrier.

        If a mover hides that, the sample clock may tell: most radios take both from one crystal.
        """
        profile, wave = self._profile, self._profile.waveform
        static = residual_carrier(followed.spectra.mean(axis=0), wave)
        cycles, doubt, scatter = np.array(static) * profile.frame_s
        self._may_be_aliased = scatter > PULLED
        if not self._may_be_aliased:
            return round(cycles - followed.step_cycles) if ALIAS_SIGMAS * doubt < 1 else 0
        by_clock = -followed.slope * wave.carrier_hz / wave.sample_rate_hz
        missed = by_clock - followed.mixed_cycles - followed.step_cycles
        is_near = abs(missed - cycles) < 1 + 3 * scatter
        self._may_be_aliased = not (is_near and abs(missed - round(missed)) < WHOLE)
        return 0 if self._may_be_aliased else round(missed)


def _of_one_radio(followed: Followed, phases: Array) -> tuple[Followed, Array]:
    """Return both with a steady carrier. Where that has no offset, the sample clock has none."""
    offset = steady_offset(phases, followed.mixed_cycles)
    followed = followed._replace(step_cycles=offset - followed.mixed_cycles)
    if not offset:
        arrivals = followed.arrivals - followed.slope * centred(len(phases))
        followed = followed._replace(arrivals=arrivals, slope=0.0)
    return followed, 2 * np.pi * followed.step_cycles * np.arange(len(phases))
