"""Finding the count: add what stands out of the residual, refine all, drop what is not needed.

Each echo passes a generalised likelihood ratio test (GLRT): the energy that only it explains,
against a constant false-alarm rate (CFAR) threshold.
"""

from functools import cached_property
from itertools import compress, islice

import numpy as np

from gr_afdm.dsp.arrays import Array, energy, power
from gr_afdm.estimation.factors import FRAME, SYMBOL, Factors
from gr_afdm.estimation.ml.bodies import Bodies
from gr_afdm.estimation.ml.clumps import clumps, has_a_bent_pair, shows_a_body, spoil_each_other
from gr_afdm.estimation.ml.glints import Glints
from gr_afdm.estimation.ml.leakage import leaked_energy
from gr_afdm.estimation.ml.lobes import in_best_lobes
from gr_afdm.estimation.ml.micro_doppler import local_noise
from gr_afdm.estimation.ml.projector import Projection, Projector
from gr_afdm.estimation.ml.refine import Fit, refine
from gr_afdm.estimation.ml.search import MANY_FRAMES, ON_GRID, Cell, Search
from gr_afdm.estimation.ml.spread import SpreadDetector
from gr_afdm.estimation.ml.thresholds import (
    ModelError,
    for_estimated_noise,
    likeness,
    noise_threshold,
)
from gr_afdm.estimation.ml.wavefront import DictionaryLocator
from gr_afdm.estimation.model import Model
from gr_afdm.report import Target
from gr_afdm.settings import limits

TOGETHER = 0.2  # cells down to this share of the best are added at once; a sinc's sidelobe is 0.05
# The share of the energy in its direction that an echo needs under the stricter test. Empirical:
# test_a_strong_echo_past_every_search_gives_no_ghosts.
DOMINANT = 0.3
# Past this many echoes, the slower search pays by finding more at once. Empirical:
# benchmarks/speed.py.
FEW = 3
SPURS = 1e-3  # of the static signal: an ordinary mixer's image is 30 dB down or more
# Points leave under -32 dB, even with elements 10° off. Nine in ten slow walkers leave over -30.
LARGEST_ATONAL_SHARE = 1e-3
LEAST_NOISE = 1e-12  # of the data's energy: single precision gives no more


class Detector:
    """What stays the same from one tensor to the next."""

    def __init__(self, model: Model) -> None:
        self.model, self.search = model, Search(model)
        self.threshold, self.model_error = noise_threshold(model), ModelError(model)
        self.spread = SpreadDetector(model) if model.profile.frames >= MANY_FRAMES else None


class Detection:
    """The echoes in one projected tensor.

    `nuisance` has been projected out of each frame, and `static_energy` is the energy that was
    there. `wobble` is the variance of the phase that movers put on the carrier loop.
    """

    def __init__(
        self,
        detector: Detector,
        observed: Projector,
        projection: Projection,
        nuisance: Array | None,
        static_energy: float,
        wobble: float,
    ) -> None:
        self._detector, self.search = detector, detector.search
        data, self._energy, quiet_energy, quiet_values = projection
        self._data, self._nuisance, self._static_energy = data, nuisance, static_energy
        self._freedom = data.size - data[0].size * detector.model.zero_mean
        self._quiet_count = quiet_values * self._freedom / data.size
        self._quiet = quiet_energy / self._quiet_count if quiet_values else np.inf
        self._least_noise = LEAST_NOISE * (self._energy + static_energy) + 1e-30
        self._spurs = SPURS * static_energy
        self._refused: set[Cell] = set()
        self._observed, self._wobble, self._forced = observed, wobble, False
        self.strict = False  # set where leakage is likely: an echo must then dominate its direction
        self.leakage = False  # whether signal lies outside the delays and Dopplers searched
        self.rivalled = False  # whether another lobe of a sparse array fits an echo as well
        self.glinting = False  # whether the echoes turned out to be the glints of larger bodies
        self.fit: Fit | None = None
        self.local_noise = np.zeros(0)  # at each echo
        self._take(None)

    def __len__(self) -> int:
        return len(self.fit or ())

    def _take(self, fit: Fit | None) -> None:
        """Adopt a fit. The residual and the quiet values each bound the noise from above."""
        self.fit = fit
        self._residual = fit.residual if fit else self._data
        count = max(self._freedom - 4 * len(self), 1)  # an echo fits 8 real numbers
        noise = left = (energy(fit.residual) if fit else self._energy) / count
        margin = 1 + 4 / np.sqrt(self._quiet_count + 1e-9)  # four deviations of that mean
        if self._quiet < left * margin:
            noise, count = self._quiet, self._quiet_count
        self._crowded = left > max(noise, self._least_noise) * margin
        self.noise = max(noise * self._observed.noise_gain, self._least_noise)
        self.threshold = for_estimated_noise(self._detector.threshold, count)

    def bodies(self, at_least: int) -> Bodies | None:
        """Return the strongest echoes as spread ones, where the frames are enough to tell."""
        if self._detector.spread is None:  # the beams are far quicker than a fit that crawls
            if not at_least and self._expects_glints:
                self.glinting = shows_a_body(self._detector.model.profile, self.glints)
            return None
        fit = self._detector.spread(self._data, self.noise, self._nuisance, at_least)
        if fit is None:
            return None
        self.glinting = not at_least and self._meets_glints(fit)
        return Bodies(self._detector.model, fit, self._data, self.noise, keep_all=bool(at_least))

    @property
    def _expects_glints(self) -> bool:
        """Where the sites are not placed, close points are taken to be meant as such."""
        return self.search.is_dense and self._detector.model.profile.rx.position_m is not None

    def _meets_glints(self, fit: Fit | None) -> bool:
        """Return whether a fit shows that going on would only add one glint after another."""
        return bool(fit and self._expects_glints and len(clumps(fit, self.noise)))

    def _bends_over_glints(self) -> bool:
        return bool(self.fit and self._expects_glints and has_a_bent_pair(self.fit, self.noise))

    @cached_property
    def glints(self) -> list[Target]:
        model = self._detector.model
        return Glints(model, self.search, self._data, self.noise, self.threshold).targets()

    def run(self, at_least: int, most: int, only_points: bool = False) -> bool:
        """Add echoes until none stands out or there are `most`, then until there are `at_least`.

        With `only_points`, give up and return False as soon as they turn out to be spread.
        """
        free = not at_least and self.search.is_dense
        for _ in range(3 * most):  # a limit of cost; some rounds add nothing
            if len(self) >= most or not self._round():
                break
            if free and (self._meets_glints(self.fit) or self._bends_over_glints()):
                self.glinting = True
                return False
            if only_points and self.fit and self.fit.is_in_pieces:
                return False
        if only_points and self.fit and self.fit.atonal_share(self._wobble) > LARGEST_ATONAL_SHARE:
            return False
        if free and self.fit and spoil_each_other(self.fit, self.noise):
            self.glinting = True
            return False
        self._forced, self._refused = True, set()
        while len(self) < at_least and self._round():
            pass
        self.rivalled = self._choose_lobes(0)
        return True

    def _choose_lobes(self, first: int) -> bool:
        """On a sparse array, settle the echoes from `first` on; return whether one has a rival."""
        locator, sparse = self.search.locator, self._detector.model.profile.rx.positions_wavelengths
        if not (self.fit and sparse and isinstance(locator, DictionaryLocator)):
            return False
        fit, rivalled = in_best_lobes(self.fit, range(first, len(self)), locator, self.noise)
        self._take(fit)
        return rivalled

    def _round(self) -> bool:
        """Look for more echoes; return whether looking again could find others."""
        search, before = self.search, len(self)
        lines = search.lines(self._residual)
        found: dict[Cell, Array] = {}
        if (self._crowded and before < FEW) or not search.has_beams:
            # As the only search, it passes on the few best cells even if they look like noise.
            tests = 1 if search.has_beams else 0.01
            found = self._candidates(lines, search.summed(lines, self.noise), tests)
        if not found and search.has_beams:
            found = self._candidates(lines, search.beams(lines, self.noise), lines.shape[2])
        if not found:
            return False
        parameters = np.vstack([*([self.fit.parameters] if self.fit else []), *found.values()])
        fit = Fit(self._detector.model, self._data, self._nuisance, parameters)
        self._take(refine(fit, self.noise))
        self._choose_lobes(before)
        while self.fit and (margins := self._margins(self.fit)).min() < 1 and not self._forced:
            kept = np.delete(self.fit.parameters, margins.argmin(), axis=0)
            self._take(refine(self.fit.at(kept), self.noise) if len(kept) else None)
        self.leakage |= bool(self.fit and self.fit.outside.any())
        if len(self) <= before:
            self._refused.update(found)
        return len(self._refused) < self._patience

    @property
    def _patience(self) -> int:
        """How many cells may disappoint. Each strong echo leaves a few that look promising."""
        return 12 + 4 * len(self)  # empirical: test_twenty_four_targets_with_eight_antennas

    def _candidates(self, lines: Array, scores: Array, tests: float) -> dict[Cell, Array]:
        """Return the parameters of the echoes worth refining in the best cells.

        Each score is the best of about `tests` chances for noise to look like an echo.
        """
        # Noise's best score is about the log of the number of chances. The margin and the cap are
        # empirical: the detection rates of benchmarks/accuracy.py.
        least = min(np.log(scores.size * tests) + 0.5, 0.6 * self.threshold)
        peaks = self.search.peaks(scores, -1 if self._forced else max(least, 0))
        ranked = list(islice((p for p in peaks if p[0] not in self._refused), self._patience))
        while ranked:
            room = 1 if self._forced else limits.TARGETS - len(self)
            cells = [cell for cell, score in ranked if score >= TOGETHER * ranked[0][1]][:room]
            del ranked[: len(cells)]
            parameters = self.search.inspect(lines, cells, self.noise)
            taken = [0] if self._forced else self._promising(parameters)
            if taken:
                return {cells[n]: parameters[n] for n in taken}
        return {}

    def _promising(self, parameters: Array) -> list[int]:
        """Return which places stand out of noise, of model error, and of each other."""
        places = self._detector.model.factors(parameters)
        strengths, noise = self._listen(places)
        needed = ON_GRID * self.threshold * noise
        if self.fit:
            needed += self._errors(places, self.fit).sum(axis=1)
        alike = likeness(places, places)[1].prod(axis=0) if len(parameters) > 1 else np.ones((1, 1))
        taken = []
        for place in np.argsort(-strengths):
            if strengths[place] >= needed[place]:
                taken.append(int(place))
                # One echo, seen from two cells. The 2 is empirical:
                # test_targets_that_share_all_but_one_parameter.
                needed += 2 * strengths[place] * alike[:, place]
        if not taken:
            return []
        space, units = self._detector.model.space, [unit[taken] for unit in places.units]
        snrs = strengths[taken] / self.noise
        outside = leaked_energy(self._observed, space, units, snrs, self.noise, self.threshold)
        leaked = outside > 0
        if self.strict:  # a wide subspace holds much of the leakage too, in many pieces
            frame, tx, rx, _ = (unit.conj() for unit in units)
            steered = np.einsum("qf,qt,qr,ftrk->qk", frame, tx, rx, self._residual, optimize=True)
            # Noise puts `space.size` in a direction; twice that is taken off.
            leaked |= snrs < DOMINANT * (power(steered).sum(axis=1) / self.noise - 2 * space.size)
        self.leakage |= bool(leaked.any() and (self.strict or outside.max() > self._spurs))
        return list(compress(taken, ~leaked))

    def _listen(self, places: Factors) -> tuple[Array, Array]:
        """Return the residual's energy at each place, and the noise at its delay and angles."""
        series = places.cuts(self._residual)[FRAME]
        noise = np.full(len(series), self.noise)
        if len(self._data) >= MANY_FRAMES:
            noise = local_noise(series, self.noise)
        return power((series * places.units[FRAME].conj()).sum(axis=1)), noise

    def _errors(self, places: Factors, fit: Fit) -> Array:
        errors = self._detector.model_error.at(
            places, fit.factors, fit.energies, self._static_energy
        )
        if (
            poor := fit.outside
        ).any():  # such an echo leaves much behind, at every delay in its direction
            errors += likeness(places, fit.factors)[1][:SYMBOL].prod(axis=0) * fit.energies * poor
        return errors

    def _most_error(self, fit: Fit) -> float:
        total = fit.energies.sum()
        return total * (self._detector.model_error.most + total / (self._static_energy or np.inf))

    def _margins(self, fit: Fit) -> Array:
        """Return each echo's GLRT statistic over what noise and the stronger echoes could give."""
        self.local_noise = np.full(len(fit), self.noise)
        if len(self._data) >= MANY_FRAMES:
            self.local_noise = self._listen(fit.factors)[1]
        allowed = self.threshold * self.local_noise
        if fit.needed.min() < allowed.max() + self._most_error(fit):
            stronger = fit.energies[None] > fit.energies[:, None]
            allowed += (self._errors(fit.factors, fit) * stronger).sum(axis=1)
        return np.where(fit.cancelled, 0, fit.needed / allowed)
