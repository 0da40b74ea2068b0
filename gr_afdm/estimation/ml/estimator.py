"""The default estimator: project the tensor, detect and refine there, then check the rest."""

import numpy as np
from scipy import fft

from gr_afdm import limits
from gr_afdm.arrays import Array, energy, power
from gr_afdm.errors import NOT_FINITE, AfdmError, Once
from gr_afdm.estimation.ml.detection import Detection, Detector
from gr_afdm.estimation.ml.observation import Symbols, Windows
from gr_afdm.estimation.ml.readout import read_targets
from gr_afdm.estimation.ml.refine import Fit, without
from gr_afdm.estimation.ml.thresholds import likeness
from gr_afdm.estimation.model import DELAY, DOPPLER, FRAME, RX, TX, Model
from gr_afdm.estimation.response import guarded_doppler, searched_doppler, subspace
from gr_afdm.profile import Profile
from gr_afdm.receiver.tensor import as_symbols, checked_symbols
from gr_afdm.report import Target
from gr_afdm.waveform.daft import demodulate, modulate

QUIET_VALUES = 6000  # from which the noise level is taken, where there are as many
LEAKAGE = 0.02  # the most of an allowed echo's energy that lies outside the subspace
PLAIN_SNR = 1000.0  # echoes this strong in a part of the interval are checked on that part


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
        symbols = Symbols(checked_symbols(tensor, self._profile))
        return self._warned(*self._targets_in(symbols, clutter, limits.TARGETS))

    def estimate_moving(self, tensor: Array, clutter: Array) -> list[Target]:
        """Return what `estimate` would, from a tensor that still holds its clutter."""
        symbols = Symbols(checked_symbols(tensor, self._profile), as_symbols(clutter)[0])
        return self._warned(*self._targets_in(symbols, clutter, limits.TARGETS))

    def estimate_windows(self, windows: Array) -> list[Target]:
        """Return what `estimate` would, from slots [frame, tx, rx, sample] without their prefix."""
        observed = Windows(windows, self._profile.waveform)
        return self._warned(*self._targets_in(observed, None, limits.TARGETS))

    def survey(self, tensor: Array, most: int = limits.TARGETS) -> list[Target]:
        """Return up to about `most` targets, without a word about what else there is."""
        return self._targets_in(Symbols(checked_symbols(tensor, self._profile)), None, most)[0]

    def _targets_in(
        self, observed: Symbols, clutter: Array | None, most: int
    ) -> tuple[list[Target], bool]:
        """Return the targets, strongest first, and whether signal lay outside the search."""
        if not observed.scale:
            return [], False
        for most_doppler in sorted(
            {searched_doppler(self._profile), guarded_doppler(self._profile)}
        ):
            detection = self._detection(observed, clutter, most_doppler)
            detection.run(self._targets or 0, most)
            if detection.fit is None:
                return [], False
            fit = detection.fit
            stray = self._stray(observed, fit, detection)
            if not stray.any() and np.abs(fit.parameters[:, DOPPLER]).max() <= most_doppler + 0.15:
                break
        targets = read_targets(fit, detection.noise, detection.local_noise)
        kept = [targets[q] for q in np.argsort(-fit.energies) if self._targets or not stray[q]]
        return [target for target in kept if target][: self._targets], bool(stray.any())

    def _detection(
        self, observed: Symbols, clutter: Array | None, most_doppler: float
    ) -> Detection:
        detector, directions = self._prepare(most_doppler, clutter is not None)
        size = detector.model.space.size
        projected = observed.project(directions).astype(np.complex64, copy=False)
        if not np.isfinite(energy(projected)):
            raise AfdmError(NOT_FINITE)
        data, nuisance, tracked = np.ascontiguousarray(projected[..., :size]), None, 0.0
        if clutter is not None and self._profile.free_running:
            static = self._tracked(as_symbols(clutter)[0]) @ (directions[:, :size] * observed.scale)
            tracked = energy(static[0]) * len(data)
            nuisance = np.linalg.qr(static.reshape(2, -1).T)[0].T.reshape(static.shape).astype("c8")
        return Detection(
            detector, without(data, nuisance), projected[..., size:], nuisance, tracked
        )

    def _tracked(self, static: Array) -> Array:
        """Return the static signal and its derivative by delay.

        The synchroniser steers by these two, so what a frame holds along them is partly its own
        doing, and is left out of the fit.
        """
        wave = self._profile.waveform
        spectrum = fft.fft(modulate(static, wave.c1, wave.c2))
        slope = demodulate(fft.ifft(spectrum * fft.fftfreq(wave.subcarriers)), wave.c1, wave.c2)
        return np.stack([static, slope])

    def _stray(self, observed: Symbols, fit: Fit, detection: Detection) -> Array:
        """Return which echoes are only the edge of something outside the subspace.

        That is a path too late or too fast, or a spur such as a mixer's image. Steered at the
        echo, the whole symbol then holds far more than the echo explains.
        """
        frame, tx, rx, _ = fit.factors.units
        space, antennas = fit.model.space, tx.shape[1]
        others = len(space.basis) - space.size
        share = max(2 * detection.threshold / others, 0.3) if others > 8 else 0.0
        frames = frame.shape[1]
        parts = [(frames, antennas)]
        glance = (1, 1) if frames == 1 else (max(frames // 8, 1), antennas)
        if fit.energies.min() * np.prod(glance) > PLAIN_SNR * detection.noise * frames * antennas:
            parts.insert(0, glance)
        for used_frames, used_antennas in parts:
            weights = frame[:, :used_frames, None, None] * tx[:, None, :used_antennas, None]
            used = power(weights).sum(axis=(1, 2, 3), keepdims=True) + 1e-30
            steered = observed.steer((weights / np.sqrt(used) * rx[:, None, None, :]).conj())
            inside = power(steered @ space.basis).sum(axis=1)
            outside = power(steered).sum(axis=1) - inside * (1 + LEAKAGE)
            outside -= detection.noise * (others + 5 * np.sqrt(others))
            stray = fit.energies * used.ravel() < share * outside
            if not stray.any():
                break
        if stray.any():  # a stray fits badly, and weaker echoes gather round it to make up
            near = likeness(fit.factors, fit.factors)[1]
            stray |= fit.energies < share * (near[FRAME] * near[RX] * near[TX]) @ (outside * stray)
        at_limit = (fit.parameters <= fit.model.low) | (fit.parameters >= fit.model.high)
        return stray | at_limit[:, [DELAY, DOPPLER]].any(axis=1)

    def _warned(self, targets: list[Target], strays: bool) -> list[Target]:
        if strays:
            wave = self._profile.waveform
            self._once.warn(
                "stray",
                f"some signal lies outside the delays (to {wave.prefix / wave.bandwidth_hz:.3g} s) "
                f"and Dopplers (to {guarded_doppler(self._profile) * wave.spacing_hz:.3g} Hz) that "
                "are searched. For an echo, raise waveform.prefix or processing.max_doppler_hz. "
                "Otherwise check that the profile is the transmitter's.",
            )
        return targets
