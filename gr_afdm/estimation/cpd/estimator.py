"""The CPD estimator: its steps in order, and their use on several frames."""

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, centred, cis, energy, power, wrap
from gr_afdm.errors import NOT_FINITE, AfdmError
from gr_afdm.estimation.cpd.br_aeg import BrAeg
from gr_afdm.estimation.cpd.decomposition import (
    MODEL_ERROR,
    MOST_COUNTED,
    Factors,
    Svd,
    decompose,
    most_targets,
    truncated_svd,
)
from gr_afdm.estimation.cpd.sd_rdmo import sd_rdmo
from gr_afdm.estimation.parts import arrays
from gr_afdm.estimation.response import guarded_doppler, unit_scale
from gr_afdm.estimation.targets import Echo, make_target, remove_doppler, resolve_doppler
from gr_afdm.receiver.tensor import checked_symbols
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile


class CpdEstimator:
    """Vandermonde CPD, then SD-RDMO, BR-AEG and the AoD for each component."""

    def __init__(self, profile: Profile, targets: int | None, svd: Svd = truncated_svd) -> None:
        wave = profile.waveform
        if min(profile.tx.elements, profile.rx.elements) < 2 or profile.rx.positions_wavelengths:
            raise AfdmError(
                "method cpd needs two or more elements at each end, and a uniform receive array. "
                "Use --method ml."
            )
        most = most_targets(profile.tx.elements, profile.rx.elements, wave.subcarriers)
        if targets and targets > most:
            raise AfdmError(
                f"method cpd separates at most {most} targets with these arrays, not {targets}. "
                "Lower --targets, or use --method ml."
            )
        self._profile, self._targets, self._svd = profile, targets, svd
        self._arrays, self._br_aeg = arrays(profile), BrAeg(wave, guarded_doppler(profile))

    def estimate(self, tensor: Array, clutter: Array | None = None) -> list[Target]:
        symbols = checked_symbols(tensor, self._profile)
        scale = unit_scale(symbols)
        if not scale:
            return []
        symbols = (symbols * scale).astype(np.complex64, copy=False)
        if not np.isfinite(energy(symbols)):
            raise AfdmError(NOT_FINITE)
        if len(symbols) == 1:
            return self._frame(symbols[0], self._targets)
        found = [
            target
            for frame_step, line in _doppler_lines(symbols, clutter is not None)
            for target in self._frame(line, None, frame_step)
        ]
        return sorted(found, key=lambda target: -(target.snr_db or 0))[: self._targets]

    def _decompose(self, symbols: Array, count: int | None) -> Factors:
        return decompose(symbols, count, self._svd)

    def _frame(
        self, symbols: Array, count: int | None, frame_step: float | None = None
    ) -> list[Target]:
        factors = self._decompose(symbols, count)
        energies = len(symbols) * power(factors.rx).sum(0) * power(factors.delay_doppler).sum(0)
        noise = _noise(symbols, factors)
        return [
            self._target(
                Factors(*(factor[..., q] for factor in factors)), energies[q] / noise, frame_step
            )
            for q in np.argsort(-energies)
        ]

    def _target(self, component: Factors, snr: float, frame_step: float | None) -> Target:
        """Return one component's target. Its curvature, 2ρ / (1 - ϑ²), inverts Eq. (6)."""
        generator, rx, delay_doppler = component
        profile, wave = self._profile, self._profile.waveform
        (sine, rho), (sine_std, rho_std) = sd_rdmo(
            rx, profile.rx_positions_m, wave.wavelength_m, max(snr, 1e-9)
        )
        sine = wrap(sine, 1 / profile.rx.spacing_wavelengths)
        cosine_squared = max(1 - sine**2, 1e-6)

        state, deviations = self._br_aeg(delay_doppler)
        units = np.array([1 / wave.bandwidth_hz, wave.spacing_hz])
        (delay_s, doppler_hz), (delay_std, doppler_std) = state * units, deviations * units
        if frame_step is not None:
            hz_per_radian = 1 / (2 * np.pi * profile.tensor_frame_s)
            doppler_hz = resolve_doppler(
                doppler_hz,
                doppler_std,
                frame_step * hz_per_radian,
                1 / profile.tensor_frame_s,
                profile.fastest_hz,
            )
            doppler_std = _step_deviation(profile.tensor_frames, snr) * hz_per_radian

        tx_sine = remove_doppler(
            float(np.angle(generator)), doppler_hz, wave.slot_s, profile.tx.spacing_wavelengths
        )
        step_std = _step_deviation(profile.tx.elements, snr)
        tx_std = np.hypot(step_std / (2 * np.pi), doppler_std * wave.slot_s)
        return make_target(
            *self._arrays,
            Echo(sine, 2 * rho / cosine_squared, tx_sine, delay_s, doppler_hz),
            Echo(
                sine_std,
                2 * rho_std / cosine_squared,
                tx_std / profile.tx.spacing_wavelengths,
                delay_std,
                doppler_std,
            ),
            snr,
        )


def _step_deviation(count: int, snr: float) -> float:
    """Return the Cramér-Rao bound, in radians, of a phase step measured over `count` values."""
    return float(np.sqrt(6 / (max(snr, 1e-9) * (count**2 - 1))))


def _noise(symbols: Array, factors: Factors) -> float:
    """Return the power per entry that the factors leave in the first slot."""
    left = symbols[0] - factors.rx @ factors.delay_doppler.T
    return max(energy(left), 1e-14 * energy(symbols), 1e-30) / left.size


def _doppler_lines(symbols: Array, zero_mean: bool) -> list[tuple[float, Array]]:
    """Return the phase step per frame and the coherent sum of each Doppler line in the CPI.

    The paper has one frame. With more, each line is a frame with less noise, and the method
    runs on it unchanged.
    """
    frames = len(symbols)
    rows = symbols.reshape(frames, -1)
    gram = (rows @ rows.conj().T).astype(complex)  # all that the search needs
    chosen: list[float] = []

    def tones(frame_steps: Array) -> Array:
        waves = cis(np.outer(centred(frames), frame_steps))
        return waves - waves.mean(axis=0) * zero_mean

    def heights(frame_steps: Array, others: list[float]) -> Array:
        waves, known = tones(frame_steps), np.linalg.qr(tones(np.array(others)))[0]
        waves -= known @ (known.conj().T @ waves)
        sizes = power(waves).sum(axis=0)
        height = np.einsum("ft,ft->t", waves.conj(), gram @ waves).real / (sizes + 1e-9)
        # A tone that lies mostly along the others, or the mean, is no new line. The share is
        # empirical: test_doppler_across_frames_is_resolved_past_the_frame_rate.
        return np.where(sizes > 0.3 * frames, height, 0)

    def peak(frame_step: float, others: list[float]) -> float:
        for width in np.pi / frames * 0.25 ** np.arange(6):
            frame_steps = frame_step + width * np.linspace(-1, 1, 9)
            frame_step = frame_steps[heights(frame_steps, others).argmax()]
        return frame_step

    grid = 2 * np.pi * fft.fftfreq(2 * frames)
    strongest = 0.0
    while len(chosen) < min(MOST_COUNTED, frames - zero_mean):
        spectrum = heights(grid, chosen)
        # CFAR: the median, and six deviations of a sum of that many noise powers.
        floor = np.median(spectrum) * (1 + 6 / np.sqrt(rows.shape[1]))
        strongest = max(strongest, spectrum.max() - floor)
        if chosen and spectrum.max() - floor <= MODEL_ERROR * strongest:
            break
        chosen.append(peak(grid[spectrum.argmax()], chosen))
        for k in range(len(chosen) - 1):
            chosen[k] = peak(chosen[k], chosen[:k] + chosen[k + 1 :])
    weights = np.linalg.pinv(tones(np.array(chosen))).astype(np.complex64)
    return list(zip(chosen, (weights @ rows).reshape(-1, *symbols.shape[1:]), strict=True))
