"""The default estimator: the pilot's slots projected, the loop run on them, and its echoes read."""

from itertools import compress

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.products import touch_blas_buffer
from gr_afdm.errors import Once
from gr_afdm.estimation.glints import with_glints
from gr_afdm.estimation.ml.detection import Detection
from gr_afdm.estimation.ml.leakage import WholeSymbols, pieces_outside
from gr_afdm.estimation.ml.readout import read_targets
from gr_afdm.estimation.ml.remainder import Detector
from gr_afdm.estimation.ml.search import doppler_grid
from gr_afdm.estimation.ml.slot_order import has_slipped
from gr_afdm.estimation.model import DOPPLER
from gr_afdm.estimation.parts import model_of
from gr_afdm.estimation.projector import Projector
from gr_afdm.estimation.response import (
    DOPPLER_MARGIN,
    Subspace,
    guarded_doppler,
    searched_doppler,
    subspace,
)
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.tensor import as_symbols, checked_symbols
from gr_afdm.report import Target
from gr_afdm.settings import limits
from gr_afdm.settings.profile import Profile

BAND_EDGE_ERROR = 10 ** (-30 / 10)  # without oversampling, the tails of neighbouring slots
SLOW = 0.05  # subcarriers. A slower echo has under 1% of its energy outside the still subspace


class MaximumLikelihood:
    """Finds the count, and fits exact spherical wavefronts to all echoes at once.

    It searches the slowest Dopplers first, in the smallest subspace, and again in a larger one if
    an echo turns out to be faster.
    """

    def __init__(self, profile: Profile, targets: int | None = None) -> None:
        self._profile, self._count = profile, targets
        self._once, self._element_error = Once(), np.radians(profile.processing.element_error_deg)
        touch_blas_buffer()
        self.flags: set[str] = set()  # of the last interval
        self._detectors: dict[tuple[float, bool], Detector] = {}
        searched = searched_doppler(profile)
        self._reaches = sorted({searched, guarded_doppler(profile)})
        if searched and profile.tensor_frames > 2 and not doppler_grid(searched).any():
            self._reaches.insert(0, 0.0)
        self._detector(self._reaches[0], profile.removes_static)

    def _space(self, reach: float) -> Subspace:
        wave, searched = self._profile.waveform, searched_doppler(self._profile)
        return subspace(wave, searched).still if reach < searched else subspace(wave, reach)

    def _detector(self, reach: float, zero_mean: bool) -> Detector:
        if (reach, zero_mean) not in self._detectors:
            profile = self._profile
            self._detectors[reach, zero_mean] = Detector(
                model_of(profile, self._space(reach), zero_mean),
                profile.processing.false_alarm_rate,
                self._element_error,
                BAND_EDGE_ERROR * (profile.has_pilot and profile.waveform.oversampling == 1),
            )
        return self._detectors[reach, zero_mean]

    def estimate(self, tensor: Array, clutter: Array | None = None) -> list[Target]:
        return self._warned(self._targets_in(self._projector(tensor, clutter)))

    def estimate_observed(
        self, observed: Observation, mean: Observation | None = None
    ) -> list[Target]:
        return self._warned(self._targets_in(Projector(observed, mean)))

    def survey(self, tensor: Array, most: int = limits.TARGETS) -> list[Target]:
        """Return up to `most` echoes that explain a tensor, even those that its residual hides."""
        return self._targets_in(self._projector(tensor), most, keeps_doubtful=True)

    def _projector(self, tensor: Array, clutter: Array | None = None) -> Projector:
        wave = self._profile.waveform
        mean = None if clutter is None else Observation(wave, as_symbols(clutter))
        return Projector(Observation(wave, checked_symbols(tensor, self._profile)), mean, True)

    def _targets_in(
        self, observed: Projector, most: int = limits.TARGETS, keeps_doubtful: bool = False
    ) -> list[Target]:
        """Return the targets, strongest first."""
        profile, self.flags = self._profile, set()
        if not observed.scale:
            return []
        for reach in self._reaches:
            space = self._space(reach)
            measured = observed.measure(space, profile.follows_carrier)
            found = Detection(self._detector(reach, observed.has_mean), measured)
            found.run(self._count or 0, most, keeps_doubtful)
            if not found.left.residual:
                return []
            residual = found.left.residual
            fit, whole = residual.fit, WholeSymbols.of(observed, residual.fit, residual.noises)
            leaked = whole.leaked(space, found.left.thresholds.curved)
            leaking = fit.outside | (leaked * residual.noise > measured.spurs)
            if not (leaking.any() or self._is_too_fast(whole, reach)):
                break
        targets, stand_out = read_targets(
            residual,
            found.left.thresholds.plane,
            self._element_error,
            profile.fastest_hz,
            keeps_doubtful,
        )
        leaks = bool((leaking & stand_out).any())
        leaks = leaks or whole.are_folded(space, searched_doppler(profile) + DOPPLER_MARGIN)
        is_clear = not leaks and stand_out[fit.energies.argmax()]
        may_slip = is_clear and profile.has_pilot and not profile.free_running
        raised = {
            "leakage": leaks,
            "ambiguous": found.rivalled,
            "slot_order": may_slip and has_slipped(residual, targets, self._element_error),
            "unexplained": is_clear and residual.unexplained,
        }
        self.flags = {flag for flag, is_raised in raised.items() if is_raised}
        inside = ~pieces_outside(residual) & (leaked == 0) & stand_out | bool(self._count)
        kept = sorted(compress(targets, inside), key=lambda target: -(target.snr_db or 0))
        return with_glints(profile, kept)[: self._count]

    def _is_too_fast(self, whole: WholeSymbols, reach: float) -> bool:
        if reach == self._reaches[-1]:
            return False
        if reach:
            return bool(np.abs(whole.fit.echoes[:, DOPPLER]).max() > reach + DOPPLER_MARGIN / 2)
        # The Doppler within a symbol also tells a step's aliases apart, if the limit allows any.
        aliased = 0.5 / (self._profile.tensor_frame_s * self._profile.waveform.spacing_hz)
        least = min(SLOW, aliased) if self._reaches[-1] > aliased else SLOW
        return whole.are_faster(self._space(self._reaches[1]), least)

    def _warned(self, targets: list[Target]) -> list[Target]:
        for flag in sorted(self.flags):
            self._once.warn(flag, _warning(flag, self._profile))
        return targets


def _warning(flag: str, profile: Profile) -> str:
    wave = profile.waveform
    latest_s = wave.prefix / wave.bandwidth_hz
    return {
        "ambiguous": "on this sparse array another angle and range fit a target as well, so its "
        "own may be wrong by far more than their deviations. Raise processing.min_range_m, or add "
        "elements.",
        "leakage": f"some signal lies outside the delays (to {latest_s:.3g} s) "
        + (
            f"and Dopplers (to {guarded_doppler(profile) * wave.spacing_hz:.3g} Hz) that are "
            "searched. For an echo, raise waveform.prefix or processing.max_doppler_hz. Otherwise "
            "check that the profile is the transmitter's."
            if profile.has_pilot
            else "that are searched. A delay τ must be exp(-j 2π f τ), and not below zero. If the "
            'snapshots have timing errors, set processing.sync to "direct_path".'
        ),
        "slot_order": "the transmit antennas seem to come in the wrong slots, so angles of "
        "departure are wrong. With a shared clock the stream must begin with a frame. Otherwise "
        "calibrate, and check those antennas' cables.",
        "unexplained": "the targets explain little of the signal around the strongest one, so "
        "their angles may be wrong. Calibrate the arrays and pass --calibration, and check the "
        "cables' order.",
    }[flag]
