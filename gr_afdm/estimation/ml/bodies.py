"""From a fit of spread echoes to targets, and whether points would describe them better."""

from dataclasses import replace

import numpy as np

from gr_afdm.dsp.arrays import Array, power, wrap
from gr_afdm.estimation import model as m
from gr_afdm.estimation.factors import RX, TX
from gr_afdm.estimation.ml.micro_doppler import micro_dopplers
from gr_afdm.estimation.ml.spread import SpreadFit
from gr_afdm.estimation.targets import Echo, make_target, remove_doppler, resolve_doppler
from gr_afdm.report import Target

# Of an echo's energy. Ten points leak under a hundredth into each other's waveforms. With people
# in a room, some echo passes this in most intervals, and in the rest the point fit gives up.
ATONAL_SHARE = 0.02
# Glint: rays by way of the floor, and the body's own parts, move the echo's centre without leaving
# a residual. In resolutions of each parameter, as measured by benchmarks/tracking.py.
GLINT = np.array([1 / 24, 1 / 30, 1 / 50, 1 / 100, 1 / 20, 1 / 6])
TORSO_IN_SPREAD = 0.7  # the error of the strongest Doppler over the spread, measured likewise
# The share of the weighted energy that only an echo explains. 98% of people in a room have more,
# and two in three of the copies that walls and coupled antennas make of them have less.
REPORTED_SHARE = 0.03
LEAST_SNR = 100.0  # 20 dB: the noise in the 32 bins searched, and twelve of its deviations


class Bodies:
    """The echoes of a `SpreadFit`, with their waveforms in the frames that it was made from."""

    def __init__(
        self, model: m.Model, fit: SpreadFit, frames: Array, noise: float, keep_all: bool
    ) -> None:
        self._model, self._fit, self.noise = model, fit, noise
        waveforms, gains = fit.waveforms(frames)
        self._waveforms = waveforms
        counts = (fit.needed >= REPORTED_SHARE * fit.total) | keep_all
        described = micro_dopplers(waveforms[counts], noise * gains[counts], model.zero_mean)
        self._dopplers = dict(zip(np.flatnonzero(counts), described, strict=True))
        self._reported = [
            q
            for q, doppler in self._dopplers.items()
            if keep_all
            or not (
                fit.outside[q] or doppler.is_floor or doppler.energy < LEAST_SNR * noise * gains[q]
            )
        ]

    @property
    def may_be_points(self) -> bool:
        """Whether the waveforms are tones."""
        return all(
            d.is_floor or d.atonal <= ATONAL_SHARE * d.energy for d in self._dopplers.values()
        )

    def matched_weights(self, snr: float) -> tuple[Array, Array]:
        """Return what sums each body's slots, [body, frame, tx, rx], and its delay in samples.

        It takes only the first quarter of the frames, or as many more as give each body `snr`.
        """
        which, modes = list(self._dopplers), self._fit.factors.modes
        heard = np.cumsum(power(self._waveforms[which]), axis=1).min(axis=0, initial=np.inf)
        waveforms = self._waveforms[
            :, : max(np.searchsorted(heard, snr * self.noise), len(heard) // 4)
        ]
        frame, tx, rx = (
            vectors[which].conj().astype(np.complex64)
            for vectors in (waveforms, modes[TX][0], modes[RX][0])
        )
        pairs = (tx[:, :, None] * rx[:, None])[:, None]
        return frame[:, :, None, None] * pairs, self._fit.parameters[which, m.DELAY]

    def targets(self) -> list[Target]:
        """Return the targets, strongest first."""
        fit, profile = self._fit, self._model.profile
        wave, per_step = profile.waveform, 1 / (2 * np.pi * profile.frame_s)
        variances = np.diag(fit.covariance(fit.clutter)).reshape(6, -1).T
        deviations = np.sqrt(np.abs(variances) + (GLINT * fit.model.resolution) ** 2)
        element_delays = fit.model.element_delays(fit.parameters).mean(axis=1)
        found = []
        for q in self._reported:
            echo, deviation, doppler = fit.parameters[q], deviations[q], self._dopplers[q]
            snr = max(doppler.energy / self.noise, 1e-3)
            # The residual is far from Gaussian, so a faster alias gets twice the usual doubt.
            within_hz, doubt_hz = np.array([echo, 2 * deviation])[:, m.DOPPLER] * wave.spacing_hz
            doppler_hz = resolve_doppler(profile, within_hz, doubt_hz, doppler.step * per_step)
            step_std = np.sqrt(6 / (snr * profile.frames**2))  # the Cramér-Rao bound of a tone
            step_std = np.hypot(step_std, GLINT[m.FRAME_STEP] * 2 * np.pi / profile.frames)
            sine = echo[m.SINE]
            if profile.rx.positions_wavelengths is None:
                sine = wrap(sine, 1 / profile.rx.spacing_wavelengths)
            values = Echo(
                sine,
                echo[m.CURVATURE],
                remove_doppler(echo[m.SLOT_STEP], doppler_hz, profile),
                (echo[m.DELAY] - element_delays[q]) / wave.bandwidth_hz,
                doppler_hz,
            )
            errors = Echo(
                deviation[m.SINE],
                deviation[m.CURVATURE],
                deviation[m.SLOT_STEP] / (2 * np.pi * profile.tx.spacing_wavelengths),
                deviation[m.DELAY] / wave.bandwidth_hz,
                np.hypot(step_std, TORSO_IN_SPREAD * doppler.spread) * per_step,
            )
            target = make_target(profile, values, errors, snr)
            found.append(replace(target, doppler_spread_hz=doppler.spread * per_step))
        return sorted(found, key=lambda target: -(target.snr_db or 0))
