"""The default estimator: project the tensor, detect and refine there, and check against the rest."""

import numpy as np
from scipy import fft

from gr_afdm import limits
from gr_afdm.arrays import Array, energy, power
from gr_afdm.errors import AfdmError, Once
from gr_afdm.estimation.ml.detection import Detection, Detector
from gr_afdm.estimation.ml.readout import read_targets
from gr_afdm.estimation.ml.refine import Fit, without
from gr_afdm.estimation.model import DELAY, DOPPLER, Model
from gr_afdm.estimation.response import guarded_doppler, searched_doppler, subspace, unit_scale
from gr_afdm.profile import Profile
from gr_afdm.receiver.tensor import as_symbols, checked_symbols
from gr_afdm.report import Target
from gr_afdm.waveform.daft import demodulate, modulate

QUIET_VALUES = 6000  # from which the noise level is taken, where there are as many
LEAKAGE = 0.01  # the most of an allowed echo's energy that lies outside the subspace


class MaximumLikelihood:
    """Finds the count, and fits exact spherical wavefronts to all echoes at once."""

    def __init__(self, profile: Profile, targets: int | None = None) -> None:
        self._profile, self._targets = profile, targets
        self._once = Once()
        self._prepared: dict[tuple[float, bool], tuple[Detector, Array]] = {}
        self._prepare(searched_doppler(profile), profile.removes_static)

    def _prepare(self, most_doppler: float, zero_mean: bool) -> tuple[Detector, Array]:
        """Return a detector, and the directions to project on: its subspace, then quiet ones."""
        if (most_doppler, zero_mean) not in self._prepared:
            profile = self._profile
            space = subspace(profile.waveform, most_doppler)
            rows = profile.frames * profile.tx.elements * profile.rx.elements
            directions = np.hstack([space.basis, space.quiet(-(-QUIET_VALUES // rows))])
            detector = Detector(Model(profile, space, zero_mean))
            self._prepared[most_doppler, zero_mean] = detector, directions
        return self._prepared[most_doppler, zero_mean]

    def estimate(self, tensor: Array, clutter: Array | None = None) -> list[Target]:
        targets, strays = self.fit(tensor, clutter)
        if strays:
            self._warn_of_strays()
        return targets

    def fit(
        self, tensor: Array, clutter: Array | None = None, most: int = limits.TARGETS
    ) -> tuple[list[Target], bool]:
        """Return up to `most` targets, strongest first, and whether signal lay outside the search."""
        profile = self._profile
        symbols = np.ascontiguousarray(checked_symbols(tensor, profile))
        scale = unit_scale(symbols)
        if not scale:
            return [], False
        for most_doppler in sorted({searched_doppler(profile), guarded_doppler(profile)}):
            detection = self._detect(symbols, scale, clutter, most_doppler)
            detection.run(self._targets or 0, most)
            fit = detection.fit
            if fit is None:
                return [], False
            stray = self._stray(symbols, scale, fit, detection)
            if not stray.any() and np.abs(fit.parameters[:, DOPPLER]).max() <= most_doppler + 0.1:
                break
        targets = read_targets(fit, detection.noise, detection.local_noise(fit))
        kept = [targets[q] for q in np.argsort(-fit.energies) if self._targets or not stray[q]]
        return [target for target in kept if target][: self._targets], bool(stray.any())

    def _detect(
        self, symbols: Array, scale: float, clutter: Array | None, most_doppler: float
    ) -> Detection:
        detector, directions = self._prepare(most_doppler, clutter is not None)
        size = detector.model.space.size
        directions = (directions * scale).astype(np.result_type(symbols, np.complex64))
        projected = (symbols.reshape(-1, len(directions)) @ directions).astype("c8", copy=False)
        if not np.isfinite(energy(projected)):
            raise AfdmError("the samples hold NaN or infinity. Check their source and their type.")
        data = np.ascontiguousarray(projected[:, :size]).reshape(*symbols.shape[:3], size)
        nuisance, tracked = None, 0.0
        if clutter is not None and self._profile.free_running:
            static = self._tracked(as_symbols(clutter)[0]) @ directions[:, :size]
            tracked = energy(static[0]) * len(symbols)
            nuisance = np.linalg.qr(static.reshape(2, -1).T)[0].T.reshape(static.shape).astype("c8")
        return Detection(detector, without(data, nuisance), projected[:, size:], nuisance, tracked)

    def _tracked(self, static: Array) -> Array:
        """Return the static signal and its derivative by delay.

        The synchroniser steers by these two, so what a frame holds along them is partly its own
        doing, and is left out of the fit.
        """
        wave = self._profile.waveform
        spectrum = fft.fft(modulate(static, wave.c1, wave.c2))
        slope = demodulate(fft.ifft(spectrum * fft.fftfreq(wave.subcarriers)), wave.c1, wave.c2)
        return np.stack([static, slope])

    def _stray(self, symbols: Array, scale: float, fit: Fit, detection: Detection) -> Array:
        """Return which echoes are only the edge of something outside the subspace.

        That is a path too late or too fast, or a spur such as a mixer's image. Steered at the
        echo, the whole symbol then holds far more than the echo explains.
        """
        frame, tx, rx, _ = fit.factors.units
        weights = frame[:, :, None, None] * tx[:, None, :, None] * rx[:, None, None, :]
        weights = (weights.reshape(len(fit), -1).conj() * scale).astype(
            np.result_type(symbols, "c8")
        )
        steered = weights @ symbols.reshape(weights.shape[1], -1)
        space = fit.model.space
        inside = power(steered @ space.basis).sum(axis=1)
        others = symbols.shape[3] - space.size
        outside = power(steered).sum(axis=1) - inside * (1 + LEAKAGE)
        outside -= detection.noise * (others + 5 * np.sqrt(others))
        share = max(2 * detection.threshold / max(others, 1), 0.3) if others > 8 else 0.0
        at_limit = (fit.parameters <= fit.model.low) | (fit.parameters >= fit.model.high)
        return at_limit[:, [DELAY, DOPPLER]].any(axis=1) | (fit.energies < share * outside)

    def _warn_of_strays(self) -> None:
        wave, most_doppler = self._profile.waveform, guarded_doppler(self._profile)
        self._once.warn(
            "stray",
            f"some signal lies outside the delays (to {wave.prefix / wave.bandwidth_hz:.3g} s) and "
            f"Dopplers (to {most_doppler * wave.spacing_hz:.3g} Hz) that are searched. If it is an "
            "echo, raise waveform.prefix or processing.max_doppler_hz; if it is everything, check "
            "that the profile is the transmitter's and that the recording starts on a frame.",
        )
