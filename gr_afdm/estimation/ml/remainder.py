"""What a fit leaves: its noise, which echoes stand out, and where to try next."""

from functools import cached_property

import numpy as np

from gr_afdm.dsp.arrays import Array, energies, energy
from gr_afdm.estimation import model as m
from gr_afdm.estimation.factors import Factors, likeness, matched, unit_rows
from gr_afdm.estimation.ml.fit import Fit
from gr_afdm.estimation.ml.model_error import ModelError, of_the_loop, shares_along
from gr_afdm.estimation.ml.residual import MINOR, NEIGHBOURS, Residual
from gr_afdm.estimation.ml.search import ON_GRID, Search
from gr_afdm.estimation.ml.snapshots import KNEE, Snapshots
from gr_afdm.estimation.ml.thresholds import thresholds
from gr_afdm.estimation.ml.tones import strongest_steps

LEAST_NOISE = 1e-12  # of the data's energy: single precision gives no more
IN_CELL = 0.65  # of its energy, what an echo is taken to keep once its angles are found
INEXACT = 0.3  # of a wave, what is left along its slopes if it is two, half a beam apart
FEW = 3  # echoes. A limit of cost: trying the faint ones beside more doubles the fits in a room


class Detector:
    """What stays the same from one interval to the next. See `ModelError` for the two errors."""

    def __init__(
        self,
        model: m.Model,
        false_alarm_rate: float,
        element_error: float,
        sounding_error: float = 0.0,
    ) -> None:
        self.model, self.search, self.false_alarm_rate = model, Search(model), false_alarm_rate
        self.thresholds = thresholds(model, false_alarm_rate)
        self.model_error = ModelError(model, element_error, sounding_error, false_alarm_rate)

    def rates(self, fit: Fit) -> Array:
        """Return each echo's false-alarm rate for one direction. A curved one had more tries."""
        plane, curved = self.thresholds
        return self.false_alarm_rate * np.exp((plane - curved) * (fit.echoes[:, m.CURVATURE] != 0))


class Remainder:
    """Snapshots less a fit, if there is one."""

    def __init__(self, detector: Detector, snapshots: Snapshots, fit: Fit | None) -> None:
        self._detector, self._model, self._search = detector, detector.model, detector.search
        self.snapshots, self.fit, self._spurs = snapshots, fit, snapshots.measured.spurs
        self.echoes = fit.echoes if fit else np.zeros((0, m.PARAMETERS))
        self._cells = 12 + 4 * len(self.echoes)  # to look into: a strong echo leaves a few
        self.noise, count = self._noise()
        self.thresholds = detector.thresholds.for_estimated_noise(count)
        self.residual = Residual(fit, self.noise) if fit else None

    def _noise(self) -> tuple[float, float]:
        """Return the thermal noise, and from how many values.

        What is left and the quiet values each bound it from above.
        """
        snapshots, measured = self.snapshots, self.snapshots.measured
        left, kept = measured.energy, 1 - self._model.zero_mean / self._model.frames
        if self.fit:
            left = snapshots.energy(self.fit.residual) + snapshots.energy_outside
        count = max(kept * measured.data.size - 4 * len(self.echoes), 1)  # a point has 8 reals
        noise = left / count
        if measured.quiet is not None and (quiet := kept * measured.quiet.size):
            level = energy(measured.quiet) / quiet
            if level < noise * (1 + 4 / quiet**0.5):  # four of its deviations
                noise, count = level, quiet
        least = LEAST_NOISE * (measured.energy + measured.static_energy) + 1e-30
        return max(noise * measured.noise_gain, least), count

    @cached_property
    def shortfalls(self) -> Array:
        """What noise and stronger echoes' errors could give, over each echo's GLRT statistic."""
        if not self.residual:
            return np.zeros(0)
        fit = self.residual.fit
        thresholds = np.where(fit.echoes[:, m.CURVATURE] == 0, *self.thresholds)
        # A waveform takes the noise of each snapshot, and these were chosen for having much.
        allowed = (thresholds + 3 * fit.spread * len(fit.snapshots.data)) * self.residual.noises
        stronger = fit.energies > fit.energies[:, None]
        allowed += (self._detector.model_error.at(fit.units, fit) * stronger).sum(axis=1)
        allowed += of_the_loop(fit)
        # With its waveform free, an echo can stand in for any error in another's parameters.
        statistics = np.where(fit.spread, fit.distinct if fit.is_any_spread else 0, fit.statistics)
        if (statistics < allowed).any():  # the fit may be a step short of its peak
            statistics = statistics + fit.stepped(self.noise)[1].clip(0, self.noise)
        return np.asarray(allowed / (statistics + 1e-300))

    @cached_property
    def doubts(self) -> Array:
        """What the residual near each echo could give, over its GLRT statistic."""
        if not self.residual:
            return np.zeros(0)
        fit = self.residual.fit
        needed = self.residual.thresholds(self._detector.rates(fit))
        # The stricter statistic is of first order, and would break up a cluster of equals.
        is_minor = self.residual.are_minor & (needed > 0) & ~fit.spread
        statistics = np.where(is_minor, fit.distinct if is_minor.any() else 0, fit.statistics)
        return np.asarray(needed / (statistics + 1e-300))

    def _in_frames(self) -> Array:
        return self.fit.whole_residual() if self.fit else self.snapshots.measured.data

    def glanced(self) -> Array:
        """Return the strong echoes that are worth fitting. Whitened snapshots give spread ones."""
        snapshots, threshold, channels = self.snapshots, self.thresholds.plane, self._model.channels
        left = self.fit.residual if self.fit else snapshots.data
        if self.fit and not self.fit.excess(self.noise):
            return self.echoes[:0]  # what is left may be noise alone
        echoes = self._search.glance(left, self.noise, self._spurs, threshold, self._cells)
        if not len(echoes):
            return echoes
        echoes[:, m.STEP] = np.nan
        tx, rx, symbol = (factors := self._model.factors(echoes)).units
        heard, steering = matched(left, symbol), (tx[:, :, None] * rx[:, None]).conj()
        waveforms = np.einsum("strq,qtr->qs", heard, steering, order="C")
        strengths = energies(waveforms)
        needed = np.full(len(echoes), (ON_GRID * threshold + len(left)) * self.noise)
        if not snapshots.is_whitened:
            steps = strongest_steps(self._model, snapshots.in_frames(waveforms))
            echoes[:, m.STEP], factors.frame = steps, self._model.tones(steps)
        elif self.fit:
            # With any waveform, a signature takes its share of all that is left at its delay.
            levels = (energies(heard.reshape(-1, len(echoes)).T) - strengths) / max(channels - 1, 1)
            nats = np.log(channels / self._detector.false_alarm_rate)
            # Other bodies are among that, so at first whatever is as strong as a ghost is tried.
            share = KNEE if len(self.fit) < FEW else MINOR
            needed += np.minimum(nats * levels, share * self.fit.energies.max())
        return self._promising(echoes, factors, unit_rows(waveforms), strengths, needed)

    def scanned(self) -> Array:
        """Return the weak points that are worth fitting."""
        basis, levels = self.snapshots.basis, np.array(self.noise)
        # Without quiet values, an echo that is left passes for noise, and no glance has seen it.
        quiet = self.snapshots.measured.quiet
        if self.fit and (self.fit.excess(self.noise) or (quiet is not None and quiet.size)):
            levels = self._search.clutter(self.fit.residual, basis, self.noise)
        echoes, strengths = self._search.scan(
            self._in_frames(), levels, self._spurs, self.thresholds.plane, self._cells
        )
        if not len(echoes):
            return echoes
        factors = self._model.factors(echoes)
        slow = unit_rows(factors.frame[0]) @ basis.conj().T
        needed = np.full(len(echoes), IN_CELL * self.thresholds.plane * self.noise)
        return self._promising(echoes, factors, slow, strengths, needed)

    def best(self) -> Array:
        """Return the strongest point, however weak."""
        return self._search.scan(self._in_frames(), np.array(self.noise), 0, -1, 1)[0]

    def _promising(
        self, echoes: Array, factors: Factors, slow: Array, strengths: Array, needed: Array
    ) -> Array:
        """Return the echoes that have the energy `needed`, beyond the fit's and each other's.

        `slow` are their unit waveforms over the snapshots.
        """
        if (strengths < needed).all():
            return echoes[:0]
        (tx, rx, symbol), places = factors.units, [slow, *factors.units]
        is_long = len(self._model.rx) > NEIGHBOURS
        if self.residual:
            needed = needed + self._detector.model_error.at(places, self.residual.fit).sum(axis=1)
            needed += self.residual.beside(places, echoes[:, m.SINE]) if is_long else 0
        # A wave may be seen from two cells, or be what is left where a stronger one is not exact.
        shares = 2 * likeness(rx) + (INEXACT * shares_along(rx, factors.rx)[1] if is_long else 0)
        shares *= shares_along(symbol, factors.symbol)[1] * likeness(tx)
        if not m.is_spread(echoes).any():
            shares *= shares_along(unit_rows(factors.frame[0]), factors.frame[:2])[1]
        taken = []
        for one in np.argsort(-strengths).tolist():
            if strengths[one] >= needed[one]:
                taken.append(one)
                needed = np.maximum(needed, strengths[one] * shares[:, one])
        return np.asarray(echoes[taken])
