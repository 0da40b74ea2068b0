"""The one loop: detect, fit, subtract, and repeat until nothing stands out of the residual."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation import model as m
from gr_afdm.estimation.ml.fit import Fit, refine
from gr_afdm.estimation.ml.lobes import in_best_lobes
from gr_afdm.estimation.ml.orders import may_need_more, own_steps, with_optional, with_spreads
from gr_afdm.estimation.ml.remainder import Detector, Remainder
from gr_afdm.estimation.ml.residual import Residual
from gr_afdm.estimation.ml.snapshots import Snapshots
from gr_afdm.estimation.ml.wavefront import DictionaryLocator
from gr_afdm.estimation.sounding import Measurement

# Echoes that are not fitted yet look like residual, and hide each other. So up to this many are
# added before any is judged, or as many as one cell can hold: a limit of cost.
UNJUDGED = 8
ONE_STEP = 0.85  # the least share of its peak that an echo is predicted to have, from the grid
OVERLAP = 0.1  # squared correlation, from which dropping one echo changes the verdict on another


class Detection:
    """The echoes in one measurement. `left` holds their fit, and what it leaves."""

    def __init__(self, detector: Detector, measured: Measurement) -> None:
        self._detector, self._model = detector, detector.model
        self.left = Remainder(detector, Snapshots.of(measured), None)
        if self._model.knowable[m.SWEEP]:  # with fewer frames, every waveform is a tone
            self.left.snapshots = self.left.snapshots.whitened(self.left.noise)
        self.rivalled = False  # whether another lobe of a sparse array fits an echo as well

    def __len__(self) -> int:
        return len(self.left.echoes)

    def run(self, at_least: int, most: int, keeps_doubtful: bool = False) -> None:
        """Add echoes until none stands out or there are `most`, then until there are `at_least`.

        Quick glances go on while they add an echo that stands out, and a scan of all cells follows.
        """
        sure, glancing, unjudged = 0, True, min(UNJUDGED, self._model.channels // 2 + 1)
        for _ in range(most):  # a limit of cost
            if glancing:
                more = self._grow(min(len(self) + unjudged, most))
            else:
                more = self._add(self.left.scanned()[: most - len(self)], not keeps_doubtful)
                if not more:
                    break
            changed = self._review()
            now = len(self) if keeps_doubtful else int(np.count_nonzero(self.left.doubts < 1))
            if now <= sure and not glancing:
                break
            glancing, sure = (more or changed) and now > sure, max(now, sure)
        while not keeps_doubtful and self._drop(self.left.doubts, len(self) - at_least):
            pass
        while len(self) < at_least:
            self._take(refine(self._fit(self.left.echoes, self.left.best()), self.left.noise))
        self.rivalled = self._choose_lobes(0)

    def _grow(self, most: int) -> bool:
        """Add what a glance shows, and return whether it was `most` that ended that."""
        while len(self) < most:
            if not self._add(self.left.glanced()[: most - len(self)]):
                return False
        return True

    def _add(self, found: Array, judged: bool = False) -> bool:
        """Fit more echoes, and return whether any is left.

        Most of what noise gives is not worth refining. Nor is what the residual gives, if `judged`.
        """
        if not len(found):
            return False
        before, fit, noise = len(self), self._fit(self.left.echoes, found), self.left.noise
        is_old, least = np.arange(len(fit)) < before, ONE_STEP * self.left.thresholds.plane * noise
        kept = is_old | (fit.statistics > least)
        if not kept.all():
            gains = own_steps(fit, noise)[0] * fit.gradient.reshape(-1, len(fit)).T
            kept |= fit.statistics + gains.sum(axis=1) > least
        if judged and before and kept[before:].any():
            needed = Residual(fit, noise).thresholds(self._detector.rates(fit))
            kept &= is_old | (fit.statistics > needed)
        if not kept[before:].any():
            return False
        self._refine(fit if kept.all() else fit.at(fit.echoes[kept]))
        self._choose_lobes(before)
        residual, threshold = self.left.residual, self.left.thresholds.plane
        if residual and may_need_more(residual, threshold):
            self._change(with_optional(residual, threshold))
        return len(self) > before

    def _review(self) -> bool:
        """Give each echo the parameters it needs, and drop what noise or model error explains.

        Return whether a Doppler spread has come or gone, which may uncover more.
        """
        changed = False
        if self.left.residual and self._model.knowable[m.SWEEP]:
            changed = self._change(with_spreads(self.left.residual))
        if self.left.residual:
            self._change(with_optional(self.left.residual, self.left.thresholds.plane))
        while self._drop(self.left.shortfalls, len(self)):
            pass
        return changed

    def _fit(self, *some: Array) -> Fit:
        """Return the echoes' fit, to snapshots that hold them and are whitened if any is spread."""
        echoes, snapshots = np.concatenate(some), self.left.snapshots
        spread = m.is_spread(echoes)
        if not spread.all() and self._model.frames > 1:
            tones = self._model.factors(echoes[~spread]).frame
            snapshots = snapshots.including(tones.reshape(-1, self._model.frames))
        if spread.any() != snapshots.is_whitened:
            snapshots = snapshots.whitened(self.left.noise if spread.any() else np.inf)
        return Fit(self._model, snapshots, echoes)

    def _take(self, fit: Fit) -> None:
        self.left = Remainder(self._detector, fit.snapshots, fit)

    def _refine(self, fit: Fit) -> None:
        while (fit := refine(fit, self.left.noise)).tangled.any():
            fit = self._fit(np.delete(fit.echoes, np.flatnonzero(fit.tangled)[-1], axis=0))
        self._take(fit)

    def _change(self, echoes: Array) -> bool:
        """Fit these echoes instead if they have other parameters, and return whether they do."""
        changed = not np.array_equal(self._model.free(echoes), self._model.free(self.left.echoes))
        if changed:
            self._refine(self._fit(echoes))
        return changed

    def _drop(self, shortfalls: Array, most: int) -> bool:
        """Leave out up to `most` echoes that fall short, but of two that overlap only the worse."""
        if most < 1 or not self.left.residual or not (shortfalls > 1).any():
            return False
        overlap = np.prod(self.left.residual.likeness, axis=0) > OVERLAP
        worse = (overlap & (shortfalls > shortfalls[:, None])).any(axis=1)
        dropped = [n for n in np.argsort(-shortfalls) if shortfalls[n] > 1 and not worse[n]]
        if len(kept := np.delete(self.left.echoes, dropped[:most], axis=0)):
            self._refine(self._fit(kept))
        else:
            self.left = Remainder(self._detector, self.left.snapshots, None)
        return True

    def _choose_lobes(self, first: int) -> bool:
        """On a sparse array, settle the echoes from `first` on; return whether one has a rival."""
        fit, locator = self.left.fit, self._detector.search.locator
        if not fit or self._model.rx.spacing or not isinstance(locator, DictionaryLocator):
            return False
        fit, rivalled = in_best_lobes(fit, range(first, len(fit)), locator, self.left.noise)
        self._take(fit)
        return rivalled
