"""The least residual that is assumed: what no real array and no exact sphere can be free of."""

import numpy as np

from gr_afdm.dsp.arrays import Array, energies, power
from gr_afdm.estimation.factors import unit_rows
from gr_afdm.estimation.ml.fit import Fit
from gr_afdm.estimation.model import Model
from gr_afdm.system.compiled import kernel, reads

# As shares of an echo's energy. Beam squint, amplitude taper and a mirror's coupling of the two
# arrays (-28 dB) lie along the echo's own derivatives. Their higher orders, which are about the
# square of that, lie anywhere in its direction.
SMOOTH = 10 ** (-24 / 10)
ROUGH = 10 ** (-55 / 10)
# The loop's copies are projected out of each frame. This share of the movers' energy differs from
# slot to slot, and stays. Empirical: test_lost_samples_are_still_caught_among_bursts.
UNEVEN = 10 ** (-33 / 10)
ROUNDING = 1e-10  # -100 dB: a margin over the -138 dB of single precision, for long sums


class ModelError:
    """The energy that an imperfect model may put at one place because of an echo at another.

    Each element's response is off by `element_error` radians, root mean square. `sounding_error` is
    the share of an echo's energy that the sounding's own response leaves out.
    """

    def __init__(
        self, model: Model, element_error: float, sounding_error: float, false_alarm_rate: float
    ) -> None:
        self._smooth = max(SMOOTH, 2 * model.squint)
        self._rough = max(ROUGH, model.squint**2) + sounding_error
        # Element errors scatter evenly over an array's N beams. The highest of those is over
        # ln(N / rate) times their mean at that rate.
        self._tx, self._rx = (
            element_error**2 * np.log(count / false_alarm_rate) / count * (count > 1)
            for count in (len(model.tx), len(model.rx))
        )

    def at(self, places: list[Array], fit: Fit) -> Array:
        """Return the error's energy, [place, echo], at unit vectors in each of the four modes."""
        factors, count = fit.factors, len(fit)
        modes = fit.slow[:2], factors.tx, factors.rx, factors.symbol
        (_, tx, rx, symbol), (near_frame, near_tx, near_rx, near_symbol) = np.swapaxes(
            [shares_along(*pair) for pair in zip(places, modes, strict=True)], 0, 1
        )
        near_angles = near_tx * near_rx * near_symbol
        share = self._smooth * near_angles + self._rough * near_rx
        share += near_symbol * ((tx + self._tx) * (rx + self._rx) - tx * rx)
        share = near_frame * share + near_angles * wobble(fit) + ROUNDING
        share += (near_frame * near_tx * near_rx) * fit.outside[factors.owners]  # it fits badly
        if fit.snapshots.measured.frames_stand_alone:
            share[:, :count] += near_angles[:, :count] * _harmonics(places[0], fit)
        if fit.spread.any():
            lifted = 1 + power(places[0]) @ (fit.snapshots.weights**-2 - 1)  # without the weights
            errors = _slot_error(fit) / lifted[:, None]
            share[:, :count] += (near_tx * rx * symbol)[:, :count] * errors
        by_echo = share[:, :count].copy()
        np.maximum.at(by_echo.T, factors.owners[count:], share.T[count:])
        return by_echo * fit.energies


def _slot_error(fit: Fit) -> Array:
    """Return the share of each echo that its Doppler spread moves to other angles of departure.

    Antennas send in turn, so each of its Dopplers has a phase step of its own along that array.
    """
    model, waveforms = fit.model, fit.snapshots.in_frames(fit.waveforms)
    lagged = np.abs((waveforms[:, 1:] * waveforms[:, :-1].conj()).sum(axis=1))
    steps = energies(waveforms) * 2 - power(waveforms[:, [0, -1]]).sum(axis=1) - 2 * lagged
    slots = (model.sounding.slot_s / model.frame_s) ** 2 * (len(model.tx) ** 2 - 1) / 12
    return np.asarray(2 * slots * steps * fit.spread / energies(fit.waveforms))


def wobble(fit: Fit) -> float:
    """Return the share of each echo that a receiver's carrier loop copies to other Dopplers.

    The loop follows the static channel's phase. Moving echoes disturb that by their parts along it.
    """
    if not (static_energy := fit.snapshots.measured.static_energy):
        return 0.0
    disturbance = fit.unweighted / fit.norms @ power(fit.along_nuisance[:, 0])
    return min(float(disturbance) / static_energy, 1) / 2


def _harmonics(slow: Array, fit: Fit) -> Array:
    """Return the share [place, echo] that aligning each frame copies to unit waveforms `slow`.

    Movers pull a frame's gain and delay, and dividing by those mixes their Dopplers. An echo that
    is nearly the static channel itself gives most: twice the amplitude of its pull.
    """
    snapshots, waveforms = fit.snapshots, fit.snapshots.in_frames(fit.waveforms)
    static = np.sqrt(snapshots.measured.static_energy / waveforms.shape[1]) + 1e-30
    gain, delay = fit.along_nuisance.conj().T @ waveforms / static
    copies = np.array([2 * gain, delay, delay.conj()])[:, None] * unit_rows(waveforms)
    shares = power(copies @ snapshots.reader @ slow.conj().T).sum(axis=0).T
    return np.asarray(shares * fit.unweighted / fit.energies)


def of_the_loop(fit: Fit) -> Array | float:
    """Return the energy that each echo may get from the loop's copies of the static channel."""
    if (nuisance := fit.snapshots.measured.nuisance) is None:
        return 0.0
    _, _, rx, symbol = fit.units
    shares = power(np.einsum("trq,qr->qt", nuisance[0] @ symbol.conj().T, rx.conj())).sum(axis=1)
    return np.asarray(UNEVEN * fit.unweighted.sum() * shares * fit.energies / fit.unweighted)


@kernel(reads("c16", 2), reads("c16", 3))
def shares_along(units: Array, mode: Array) -> Array:
    """Return the share of each unit vector along each echo, and along it or its derivatives."""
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
