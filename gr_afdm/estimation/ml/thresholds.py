"""How strong an echo must be: the CFAR threshold, and what stronger echoes leave behind."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.factors import FRAME, RX, SYMBOL, TX, Factors
from gr_afdm.estimation.model import Model
from gr_afdm.estimation.targets import widest_sine
from gr_afdm.system.compiled import kernel, reads

# What an exact sphere leaves out, as shares of an echo's energy. Beam squint, amplitude taper and
# a mirror's coupling of the two arrays (-28 dB) all lie along the echo's own derivatives.
# The three levels are empirical. The first two are held by
# test_model_error_is_no_target_but_one_twenty_decibels_down_is.
SMOOTH_ERROR = 10 ** (-24 / 10)
ROUGH_ERROR = 10 ** (-55 / 10)  # their higher orders, anywhere near the echo's direction
BAND_EDGE_ERROR = 10 ** (-30 / 10)  # without oversampling, the tails of neighbouring slots
ROUNDING = 1e-10  # -100 dB: a margin over the -138 dB of single precision, for long sums


def noise_threshold(model: Model) -> float:
    """Return the GLRT's threshold: the SNR that noise passes at the profile's false-alarm rate.

    The matched filter's output over continuous parameters is a smooth Gaussian field. Along one
    parameter its power crosses T upward L·σ·sqrt(T/π)·exp(-T) times, where L is the span searched
    and σ the spread of the phase's slope; over several, the factors multiply.
    test_false_alarms_follow_the_rate_that_is_set checks the result.
    """
    profile, positions = model.profile, model.positions_m / model.wavelength_m
    uniform = 2 * np.pi / np.sqrt(12)
    bend = model.wavelength_m / profile.min_range_m * 2 / 3  # cos²θ averages two thirds
    spans = np.array(
        [
            2 * widest_sine(profile) * 2 * np.pi * positions.std(),
            bend * np.pi * (positions**2).std(),
            profile.waveform.prefix * uniform,
            2 * model.space.most_doppler * uniform,
            uniform * np.sqrt(profile.tx.elements**2 - 1),
            uniform * np.sqrt(profile.frames**2 - 1),
        ]
    )
    threshold = 10.0  # only the start of a fixed-point iteration
    for _ in range(8):
        cells = np.prod(1 + spans * np.sqrt(threshold / np.pi))
        threshold = float(np.log(cells / profile.processing.false_alarm_rate))
    return threshold


def for_estimated_noise(threshold: float, count: float) -> float:
    """Return the threshold with the same false alarms when `count` values gave the noise level.

    This is the cell-averaging CFAR factor N (Pfa^(-1/N) - 1), with Pfa = exp(-threshold). The cap
    only keeps it finite.
    """
    return float(count * np.expm1(min(threshold / count, 20)))


class ModelError:
    """The energy that an imperfect model may put at one place because of an echo at another."""

    def __init__(self, model: Model) -> None:
        profile, wave, squint = model.profile, model.profile.waveform, model.squint
        self._smooth = max(SMOOTH_ERROR, 2 * squint)
        self._rough = max(ROUGH_ERROR, squint**2)
        self._band_edge = BAND_EDGE_ERROR * (wave.oversampling == 1)
        # Element errors scatter evenly over an array's beams; this is the highest likely peak.
        # The largest of N noise powers is near ln N. The margins on that are empirical:
        # `element_phase_deg` in benchmarks/faults.py.
        variance = np.radians(profile.processing.element_error_deg) ** 2
        self._rx, self._tx = (
            variance * min(1.5 * np.log(count) + 9, 3 * (count - 1)) / count
            for count in (profile.rx.elements, profile.tx.elements)
        )
        spread = (1 + self._rx) * (1 + self._tx) - 1
        self.most = self._smooth + self._rough + self._band_edge + spread  # of an echo, anywhere

    def at(self, places: Factors, echoes: Factors, energies: Array, static_energy: float) -> Array:
        """Return the error's energy, [place, echo].

        `static_energy` is the static signal's, if the carrier loop followed its phase. Moving
        echoes disturb that phase a little, which copies each of them to other Dopplers.
        """
        same, near = likeness(places, echoes)
        spread = (same[RX] + self._rx) * (same[TX] + self._tx) - same[RX] * same[TX]
        share = self._smooth * near.prod(axis=0) + near[FRAME] * near[SYMBOL] * spread
        share += near[FRAME] * near[RX] * (self._band_edge + self._rough) + ROUNDING
        if static_energy:
            share += near[1:].prod(axis=0) * min(energies.sum() / static_energy, 1) / 2
        return share * energies


def likeness(places: Factors, echoes: Factors) -> tuple[Array, Array]:
    """Return the share of each place that lies along an echo, and along it or its derivatives.

    Both are [mode, place, echo].
    """
    shares = np.array(
        [shares_along(*pair) for pair in zip(places.units, echoes.modes, strict=True)]
    )
    return shares[:, 0], shares[:, 1]


@kernel(reads("c16", 2), reads("c16", 3))
def shares_along(units: Array, mode: Array) -> Array:
    """Return `likeness` in one mode, [2, place, echo], by Gram-Schmidt on each echo's vectors."""
    kinds, count, length = mode.shape
    shares, basis = np.zeros((2, len(units), count)), np.empty((kinds, length), np.complex128)
    for echo in range(count):
        for kind in range(kinds):
            vector, whole, left = basis[kind], 0.0, 0.0
            for n in range(length):
                vector[n] = mode[kind, echo, n]
                whole += vector[n].real ** 2 + vector[n].imag ** 2
            for earlier in range(kind):
                along = 0j
                for n in range(length):
                    along += basis[earlier, n].conjugate() * vector[n]
                for n in range(length):
                    vector[n] -= along * basis[earlier, n]
            for n in range(length):
                left += vector[n].real ** 2 + vector[n].imag ** 2
            scale = 1 / (np.sqrt(left + 1e-9 * whole) + 1e-30)  # it may add nothing new
            for n in range(length):
                vector[n] *= scale
            for place in range(len(units)):
                along = 0j
                for n in range(length):
                    along += vector[n].conjugate() * units[place, n]
                shares[0, place, echo] += (kind == 0) * abs(along) ** 2
                shares[1, place, echo] += abs(along) ** 2
    return shares
