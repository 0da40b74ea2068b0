"""From the pilot as it was heard to the channel's frequency response, all antennas at once."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, centred, cis, delay_ramp
from gr_afdm.dsp.geometry import steering
from gr_afdm.estimation.response import responses
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.replicas import LEAD
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile
from gr_afdm.waveform.daft import modulate
from gr_afdm.waveform.pilot import pilot, pilot_symbol

WEAKEST = 1e-5  # in power, of the directions that a least-squares step takes
STEP = 0.01  # samples, for a derivative by delay


def _solved(gram: Array, matched: Array) -> Array:
    ridge = WEAKEST * gram.diagonal().real.max() * np.eye(len(gram))
    return np.asarray(np.linalg.solve(gram + ridge, matched))


class ChannelResponse:
    """Divides by the pilot, and takes out what a mover's Doppler does while the antennas send."""

    def __init__(self, profile: Profile) -> None:
        self._profile, wave = profile, profile.waveform
        self._phases = cis(-np.angle(fft.fft(pilot_symbol(wave))))
        # That division leaves the noise white. What it misses of a still echo, as the pilot's
        # spectrum is not quite flat, is mended in the few directions that such echoes span.
        delays = np.arange(-1, wave.prefix + 1.1, 0.5)
        heard = self._spectra(delays, 0.0)
        self._reader = _solved(heard @ heard.conj().T, heard).conj().T
        self._missed: Array = self._ideal(delays) - heard * self._phases
        bins = np.rint(fft.fftfreq(wave.subcarriers, 1 / wave.subcarriers))
        self._order = np.flatnonzero(pilot(wave))
        self._order = self._order[np.argsort(bins[self._order])]
        self.frequency_hz = wave.carrier_hz + bins[self._order] * wave.spacing_hz

    def _ideal(self, delays: Array) -> Array:
        wave = self._profile.waveform
        return np.asarray(delay_ramp(delays, wave.subcarriers) * np.abs(pilot(wave)))

    def _spectra(self, delays: Array, doppler_hz: float) -> Array:
        wave = self._profile.waveform
        symbols = responses(wave, delays, np.array([doppler_hz / wave.spacing_hz]))[:, 0]
        return np.asarray(fft.fft(modulate(symbols, wave.c1, wave.c2), norm="ortho"))

    def _columns(self, target: Target) -> tuple[Array, ...]:
        """Return an echo's factors, with their slopes in time and delay: as heard, and at once."""
        profile, wave = self._profile, self._profile.waveform
        times = centred(profile.tensor_frames)
        tone = cis(2 * np.pi * target.doppler_hz * profile.tensor_frame_s * times)
        slow = np.array([tone, tone * times / profile.tensor_frames] * 2)
        sine = np.sin(np.radians(np.nan_to_num(target.aod_deg or 0)))
        tx = np.tile(steering(profile.tx_positions_m, wave.wavelength_m, sine), (4, 1))
        turns = cis(2 * np.pi * target.doppler_hz * wave.slot_s * centred(profile.tx.elements))
        delays = (
            target.delay_s * wave.bandwidth_hz + LEAD * profile.free_running + np.array([0, STEP])
        )
        mix = np.array([[1, 0], [1, 0], [-1 / STEP, 1 / STEP], [-1 / STEP, 1 / STEP]])
        moving, still = (mix @ self._spectra(delays, hz) for hz in (target.doppler_hz, 0.0))
        return slow, tx * turns, moving, tx, still

    def _at_once(self, spectra: Array, targets: Sequence[Target]) -> Array:
        """Return spectra in which each target is as if a frame took no time.

        Its amplitude is fitted on each receive element, so no wavefront is assumed.
        """
        slow, tx, heard, tx_at_once, still = map(
            np.concatenate, zip(*map(self._columns, targets), strict=True)
        )
        fitted = slow - slow.mean(axis=1, keepdims=True) * self._profile.separates_static
        gram = np.prod([mode.conj() @ mode.T for mode in (fitted, tx, heard)], axis=0)
        filtered = spectra @ heard.conj().T.astype(np.complex64)
        gains = _solved(gram, np.einsum("ftrq,qf,qt->qr", filtered, fitted.conj(), tx.conj()))
        for sign, antennas, bins in ((-1, tx, heard), (1, tx_at_once, still)):
            amplitudes = np.einsum("qf,qt,qr->ftrq", slow, sign * antennas, gains)
            spectra = spectra + amplitudes.astype(np.complex64) @ bins.astype(np.complex64)
        return spectra

    def __call__(self, observed: Observation, targets: Sequence[Target]) -> Array:
        """Return an interval's snapshots, [frame, rx, tx, frequency]."""
        spectra = observed.spectra() * np.float32(self._profile.waveform.subcarriers**0.5)
        movers = [t for t in targets if t.doppler_hz and np.isfinite(t.doppler_hz + t.delay_s)]
        if movers and self._profile.has_pilot:
            spectra = self._at_once(spectra, movers)
        mended = spectra @ self._reader.astype(np.complex64) @ self._missed.astype(np.complex64)
        mended += spectra * self._phases.astype(np.complex64)
        return np.asarray(mended[..., self._order].swapaxes(1, 2))
