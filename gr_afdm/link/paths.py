"""Finding the paths in a batch of pilots: each has a delay, a Doppler, and a free gain per channel.

So no calibration is needed. Delay counts samples at the bandwidth, and Doppler subcarriers. The
Doppler is fitted twice: within the symbols, and as a phase step per frame, which is finer but has
aliases. The first then picks the alias.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, centred, cis, energy, neg_log_pfa, power, quantile
from gr_afdm.estimation.response import guarded_doppler
from gr_afdm.estimation.targets import resolve_doppler
from gr_afdm.receiver.echo_basis import pilot_echoes, searched_delays
from gr_afdm.settings.profile import Profile

MOST_PATHS, MOST_STEPS = 8, 12  # limits of cost
DOPPLER_STEP = 0.5  # of the grid. A quarter of a subcarrier off loses 0.9 dB
FALSE_PATH_NATS = 5  # noise passes anywhere on the grid with a chance of about e⁻⁵
WEAKEST = 1e-3  # of all paths' power: a path that is left out adds an EVM of 3% at most
DELAY, WITHIN, STEP = range(3)


def principal(rows: Array, most: int) -> Array:
    """Return `most` orthonormal beams [beam, channel] with most power of [..., channel, bin]."""
    rows = np.moveaxis(rows, -2, 0).reshape(rows.shape[-2], -1)
    beams = rows[:, :: max(rows.shape[1] // (2 * most), 1)][:, : 2 * most]
    for _ in range(4):  # subspace iteration; each round squares the ratio of signal to noise
        seen = np.linalg.qr(beams)[0].conj().T @ rows
        beams = rows @ seen.conj().T
    return np.asarray(np.linalg.svd(beams, full_matrices=False)[0][:, :most].conj().T)


@lru_cache(maxsize=4)
def _grid(profile: Profile, width: int) -> tuple[Array, Array]:
    """Return the places [cell, (delay, Doppler)] that are searched, and their matched filters."""
    steps = np.ceil(guarded_doppler(profile) / DOPPLER_STEP)
    dopplers = np.arange(-steps, steps + 1) * DOPPLER_STEP
    places = np.stack(np.meshgrid(searched_delays(profile.waveform), dopplers), -1).reshape(-1, 2)
    echoes = pilot_echoes(profile.waveform, places[:, 0], places[:, 1], width)[0]
    return places, (echoes / np.linalg.norm(echoes, axis=1, keepdims=True)).conj().T.copy()


def strongest(profile: Profile, spectra: Array) -> tuple[Array, float, Array]:
    """Return the strongest echo in [frame, channel, bin]: its place, its energy, and its series.

    The energy is zero unless the echo passes a CFAR test against the median cell.
    """
    places, filters = _grid(profile, spectra.shape[2])
    match = spectra.reshape(-1, spectra.shape[2]) @ filters
    energies = power(match).sum(axis=0)
    best, usual = int(energies.argmax()), float(quantile(energies)) + 1e-30
    nats = neg_log_pfa(energies[best] / usual * len(match), len(match))
    found = nats > np.log(len(places)) + FALSE_PATH_NATS
    excess = float(energies[best] - usual) if found else 0.0
    return places[best], excess, match[:, best].reshape(spectra.shape[:2])


class _Fit:
    """The least-squares gains of paths [path, 3], and a Gauss-Newton step of their parameters."""

    def __init__(self, profile: Profile, heard: Array, clean: Array, paths: Array) -> None:
        frames, width = len(clean), len(heard) // len(clean)
        value, *slopes = pilot_echoes(profile.waveform, paths[:, DELAY], paths[:, WITHIN], width)
        index = centred(frames)
        series = cis(np.outer(paths[:, STEP], index)) * clean
        pairs = (
            (series, value),
            *((series, slope) for slope in slopes),
            (1j * index * series, value),
        )
        echoes, *derivatives = (
            (over[:, :, None] * shape[:, None]).reshape(len(paths), -1) for over, shape in pairs
        )
        reader = np.linalg.pinv(echoes.conj() @ echoes.T, 1e-7, hermitian=True) @ echoes.conj()
        self.paths, self.gains = paths, reader @ heard
        self.left = heard - echoes.T @ self.gains
        self.misfit = energy(self.left)
        outside = np.concatenate(derivatives).T
        outside -= echoes.T @ (reader @ outside)  # variable projection, in Kaufman's form
        gains = np.tile(self.gains, (3, 1)).conj()
        self._normal = ((outside.conj().T @ outside) * (gains @ gains.conj().T)).real
        self._pull = ((outside.conj().T @ self.left) * gains).sum(axis=1).real
        self.noise = self.misfit / (clean.sum() * width * heard.shape[1])

    def _inverse(self, damping: float) -> Array:
        diagonal = np.diag(self._normal)
        ridge = damping * diagonal + 1e-12 * diagonal.max() + 1e-30
        return np.linalg.inv(self._normal + np.diag(ridge))

    def stepped(self, damping: float) -> Array:
        step = (self._inverse(damping) @ self._pull).reshape(3, -1).T
        return np.asarray(self.paths + step.clip(-0.3, 0.3))  # which stays in the main lobe

    def deviations(self) -> Array:
        return np.sqrt(np.abs(np.diag(self._inverse(0))) * self.noise / 2).reshape(3, -1).T


def _refined(profile: Profile, heard: Array, clean: Array, paths: Array) -> _Fit:
    """Return the fit after Levenberg-Marquardt steps, once one gains less than a noise sample."""
    fit, damping = _Fit(profile, heard, clean, paths), 1e-4
    for _ in range(MOST_STEPS):
        tried = _Fit(profile, heard, clean, fit.stepped(damping))
        gain = fit.misfit - tried.misfit
        fit, damping = (tried, damping / 10) if gain > 0 else (fit, max(damping * 100, 1e-2))
        if abs(gain) < max(fit.noise, 1e-3 * fit.misfit / len(heard) ** 0.5):
            break
    return fit


def find_paths(profile: Profile, spectra: Array, clean: Array) -> tuple[Array, Array]:
    """Return the delays and the Dopplers in pilots [frame, channel, bin], of the `clean` frames."""
    frames, channels, width = spectra.shape
    spectra = spectra * clean[:, None, None]
    heard = spectra.swapaxes(1, 2).reshape(-1, channels).astype(complex)
    fit, left = None, spectra
    for _ in range(MOST_PATHS):
        place, excess, series = strongest(profile, left[clean])
        if fit and excess <= WEAKEST * (energy(heard) - fit.misfit):
            break
        over_frames = np.zeros((8 * frames, channels), complex)
        over_frames[np.flatnonzero(clean)] = series
        step = 2 * np.pi * power(fft.fft(over_frames, axis=0)).sum(axis=1).argmax() / (8 * frames)
        paths = np.vstack([fit.paths if fit else np.zeros((0, 3)), [*place, step]])
        fit = _refined(profile, heard, clean, paths)
        left = fit.left.reshape(frames, width, -1).swapaxes(1, 2).astype(np.complex64)
    assert fit
    steps = fit.paths[:, STEP] / (2 * np.pi) if clean.sum() > 1 else [None] * len(fit.paths)
    within = zip(fit.paths[:, WITHIN], fit.deviations()[:, WITHIN], steps, strict=True)
    return fit.paths[:, DELAY], np.array([unaliased(profile, *each) for each in within])


def unaliased(profile: Profile, within: float, deviation: float, step: float | None) -> float:
    """Return the Doppler that agrees with a `step` in cycles per frame, if there is one."""
    if step is None:
        return float(within)
    hz, rate_hz = profile.waveform.spacing_hz, 1 / profile.frame_s
    fastest_hz = profile.fastest_hz
    return resolve_doppler(within * hz, deviation * hz, step * rate_hz, rate_hz, fastest_hz) / hz
