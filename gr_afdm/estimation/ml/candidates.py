"""What a fit leaves of a measurement: its noise, and the places in it that are worth fitting."""

import numpy as np

from gr_afdm.dsp.arrays import Array, energies, power
from gr_afdm.estimation import model as m
from gr_afdm.estimation.factors import Factors, matched, unit_rows
from gr_afdm.estimation.ml.fit import Fit
from gr_afdm.estimation.ml.model_error import ModelError, shares_along
from gr_afdm.estimation.ml.orders import strongest_steps
from gr_afdm.estimation.ml.residual import MINOR, Residual
from gr_afdm.estimation.ml.search import ON_GRID, Search
from gr_afdm.estimation.ml.snapshots import Snapshots
from gr_afdm.estimation.ml.thresholds import thresholds

LEAST_NOISE = 1e-12  # of the data's energy: single precision gives no more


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
        noise, quiet = left / count, kept * measured.quiet_values
        if quiet and measured.quiet_energy / quiet < noise * (1 + 4 / quiet**0.5):  # deviations
            noise, count = measured.quiet_energy / quiet, quiet
        least = LEAST_NOISE * (measured.energy + measured.static_energy) + 1e-30
        return max(noise * measured.noise_gain, least), count

    def _in_frames(self) -> Array:
        return self.fit.whole_residual() if self.fit else self.snapshots.measured.data

    def glanced(self) -> Array:
        """Return the strong echoes that are worth fitting. Whitened snapshots give spread ones."""
        snapshots, threshold, channels = self.snapshots, self.thresholds.plane, self._model.channels
        left = self.fit.residual if self.fit else snapshots.data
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
            echoes[:, m.STEP] = strongest_steps(self._model, snapshots.in_frames(waveforms))
        elif self.fit:
            # With any waveform, a signature takes its share of all that is left at its delay.
            levels = (power(heard).sum(axis=(0, 1, 2)) - strengths) / (channels - 1)
            nats = np.log(channels / self._detector.false_alarm_rate)
            needed += np.minimum(nats * levels, MINOR * self.fit.energies.max())
        return echoes[self._promising(unit_rows(waveforms), 1.0, factors, strengths, needed)]

    def scanned(self) -> Array:
        """Return the weak points that are worth fitting."""
        basis, threshold, levels = self.snapshots.basis, self.thresholds.plane, np.array(self.noise)
        if self.fit:
            levels = self._search.clutter(self.fit.residual, basis, self.noise)
        echoes, strengths = self._search.scan(
            self._in_frames(), levels, self._spurs, threshold, self._cells
        )
        if not len(echoes):
            return echoes
        factors = self._model.factors(echoes)
        tones = unit_rows(factors.frame[0])
        needed = np.full(len(echoes), ON_GRID * threshold * self.noise)
        near = shares_along(tones, factors.frame[:2])[1]
        return echoes[self._promising(tones @ basis.conj().T, near, factors, strengths, needed)]

    def best(self) -> Array:
        """Return the strongest point, however weak."""
        return self._search.scan(self._in_frames(), np.array(self.noise), 0, -1, 1)[0]

    def _promising(
        self, slow: Array, near: Array | float, factors: Factors, strengths: Array, needed: Array
    ) -> list[int]:
        """Return which places have the energy `needed`, beyond model error and each other's.

        `slow` are their unit waveforms over the snapshots, and `near` is how alike those are.
        """
        if (strengths < needed).all():
            return []
        if self.fit:
            errors = self._detector.model_error.at([slow, *factors.units], self.fit)
            needed = needed + errors.sum(axis=1)
        tx, rx, symbol = factors.units
        near = near * shares_along(symbol, factors.symbol)[1]
        shares = 2 * near * power(tx.conj() @ tx.T) * power(rx.conj() @ rx.T)  # seen from two cells
        taken = []
        for one in np.argsort(-strengths).tolist():
            if strengths[one] >= needed[one]:
                taken.append(one)
                needed = np.maximum(needed, strengths[one] * shares[:, one])
        return taken
