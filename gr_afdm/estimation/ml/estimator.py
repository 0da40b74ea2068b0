"""The default estimator: project the tensor, detect and refine there, then check the rest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, energy
from gr_afdm.dsp.products import project_out, touch_blas_buffer
from gr_afdm.errors import Once
from gr_afdm.estimation.ml.detection import Detection, Detector
from gr_afdm.estimation.ml.projector import Directions, Projector
from gr_afdm.estimation.ml.readout import read_targets
from gr_afdm.estimation.ml.still import is_any_fast, still_space_serves
from gr_afdm.estimation.model import DOPPLER, Model
from gr_afdm.estimation.response import guarded_doppler, searched_doppler, subspace
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.tensor import as_symbols, checked_symbols
from gr_afdm.report import Target
from gr_afdm.settings import limits
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import Waveform
from gr_afdm.waveform.daft import demodulate, modulate

# The CFAR's reference cells, where there are as many. They give the noise level to 1 / √6000, or
# 1.3%.
QUIET_VALUES = 6000
# Subcarriers past the search, beyond which it is widened: half of `DOPPLER_MARGIN`. Empirical:
# test_a_doppler_of_several_subcarriers.
DOPPLER_OVERSHOOT = 0.15


class Prepared(NamedTuple):
    detector: Detector
    directions: Directions  # to project on: quiet ones, then the detector's subspace
    steered_by: Array  # see _loop_directions


def _loop_directions(wave: Waveform, basis: Array) -> Array:
    """Return what projects the static signal, and its derivative by delay: [M, 2 · size].

    The timing and carrier loop steers by these two, so what a frame holds along them is partly
    its own doing, and is left out of the fit.
    """
    spectra = fft.fft(modulate(basis.conj().T, wave.c1, wave.c2))
    slopes = demodulate(fft.ifft(spectra * fft.fftfreq(wave.subcarriers)), wave.c1, wave.c2)
    return np.hstack([basis, slopes.conj().T]).astype(np.complex64)


class MaximumLikelihood:
    """Finds the count, and fits exact spherical wavefronts to all echoes at once."""

    def __init__(self, profile: Profile, targets: int | None = None) -> None:
        self._profile, self._targets = profile, targets
        self._once = Once()
        touch_blas_buffer()
        self.flags: set[str] = set()  # of the last interval
        self._prepared: dict[tuple[float, bool], Prepared] = {}
        self._tries_still = still_space_serves(profile)
        self._prepare(searched_doppler(profile), profile.removes_static)

    def _prepare(self, most_doppler: float, zero_mean: bool) -> Prepared:
        if (most_doppler, zero_mean) not in self._prepared:
            profile = self._profile
            space = subspace(profile.waveform, most_doppler or searched_doppler(profile))
            space = space if most_doppler else space.still()
            rows = profile.frames * profile.tx.elements * profile.rx.elements
            extends = self._tries_still and most_doppler == searched_doppler(profile)
            fewer = self._prepare(0, zero_mean).directions if extends else None
            directions = Directions(space.quiet(-(-QUIET_VALUES // rows)), space.basis, fewer)
            detector = Detector(Model(profile, space, zero_mean))
            self._prepared[most_doppler, zero_mean] = Prepared(
                detector, directions, _loop_directions(profile.waveform, space.basis)
            )
        return self._prepared[most_doppler, zero_mean]

    def estimate(self, tensor: Array, clutter: Array | None = None) -> list[Target]:
        return self._warned(*self._targets_in(self._projector(tensor), clutter, limits.TARGETS))

    def estimate_observed(
        self, observed: Observation, mean: Observation | None = None
    ) -> list[Target]:
        clutter = None if mean is None else mean.tensor()
        return self._warned(*self._targets_in(Projector(observed, mean), clutter, limits.TARGETS))

    def _begin(self, observed: Observation) -> Callable[[], list[Target]]:
        projector = Projector(observed)
        first_doppler = 0 if self._tries_still else searched_doppler(self._profile)
        projector.products(self._prepare(first_doppler, False).directions)
        return lambda: self._warned(*self._targets_in(projector, None, limits.TARGETS))

    def survey(self, tensor: Array, most: int = limits.TARGETS) -> list[Target]:
        """Return up to about `most` targets, without a word about what else there is."""
        return self._targets_in(self._projector(tensor), None, most)[0]

    def _projector(self, tensor: Array) -> Projector:
        symbols = checked_symbols(tensor, self._profile)
        return Projector(Observation(self._profile.waveform, symbols))

    def _targets_in(
        self, observed: Projector, clutter: Array | None, most: int
    ) -> tuple[list[Target], bool]:
        """Return the targets, strongest first, and whether signal lay outside the search."""
        self.flags = set()
        if not observed.scale:
            return [], False
        leakage, count = False, self._targets or 0
        bodies, are_slow = None, False
        if self._tries_still:
            bodies = self._detection(observed, clutter, 0).bodies(count)
            are_slow = not (bodies and is_any_fast(self._profile, bodies, observed))
            if bodies and are_slow and not bodies.may_be_points:
                return bodies.targets()[: self._targets or most], False
        for most_doppler in sorted(
            {searched_doppler(self._profile), guarded_doppler(self._profile)}
        ):
            detection = self._detection(observed, clutter, most_doppler)
            detection.strict = leakage
            bodies = bodies if are_slow else detection.bodies(count)
            spread = detection.glinting or (bodies is not None and not bodies.may_be_points)
            if spread or not detection.run(count, most, bodies is not None):
                found = bodies.targets() if bodies and not detection.glinting else detection.glints
                return found[: self._targets or most], False
            fit, leakage = detection.fit, detection.leakage
            fastest = np.abs(fit.parameters[:, DOPPLER]).max() if fit else 0.0
            if not detection.leakage and fastest <= most_doppler + DOPPLER_OVERSHOOT:
                break
        if fit is None:
            return [], detection.leakage
        if detection.rivalled:
            self.flags.add("ambiguous")
            self._once.warn(
                "rival",
                "on this sparse array another angle and range fit a target as well, so its own "
                "may be wrong by far more than their deviations. Raise processing.min_range_m, "
                "or add elements.",
            )
        targets = read_targets(fit, detection.noise, detection.local_noise)
        kept = [
            targets[q] for q in np.argsort(-fit.energies) if self._targets or not fit.outside[q]
        ]
        return [target for target in kept if target][: self._targets], detection.leakage

    def _detection(
        self, observed: Projector, clutter: Array | None, most_doppler: float
    ) -> Detection:
        detector, directions, along = self._prepare(most_doppler, clutter is not None)
        projection = observed.project(directions)
        data, nuisance, static_energy, wobble = projection.data, None, 0.0, 0.0
        if clutter is not None and self._profile.free_running:
            static = (as_symbols(clutter).reshape(-1, len(along)) * observed.scale) @ along
            static = static.reshape(-1, 2, directions.size).swapaxes(0, 1).reshape(2, -1)
            static_energy = energy(static[0]) * len(data)
            rows = np.ascontiguousarray(np.linalg.qr(static.T)[0].T, np.complex64)
            left = float(project_out(data.reshape(len(data), -1), rows.conj(), rows).sum())
            wobble = max(projection.energy - left, 0) / (static_energy or np.inf)
            projection, nuisance = (
                projection._replace(energy=left),
                rows.reshape(2, *data.shape[1:]),
            )
        return Detection(detector, observed, projection, nuisance, static_energy, wobble)

    def _warned(self, targets: list[Target], leakage: bool) -> list[Target]:
        if leakage:
            self.flags.add("leakage")
            wave = self._profile.waveform
            self._once.warn(
                "leakage",
                f"some signal lies outside the delays (to {wave.prefix / wave.bandwidth_hz:.3g} s) "
                f"and Dopplers (to {guarded_doppler(self._profile) * wave.spacing_hz:.3g} Hz) that "
                "are searched. For an echo, raise waveform.prefix or processing.max_doppler_hz. "
                "Otherwise check that the profile is the transmitter's.",
            )
        return targets
