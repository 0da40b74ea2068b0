"""The least residual that is assumed: what no real array and no exact sphere can be free of."""

import numpy as np

from gr_afdm.dsp.arrays import Array, power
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
        (_, near_frame), (tx, near_tx), (rx, near_rx), (symbol, near_symbol) = map(
            shares_along, places, modes
        )
        near_angles = near_tx * near_rx * near_symbol
        share = self._smooth * near_angles + self._rough * near_rx
        share += near_symbol * ((tx + self._tx) * (rx + self._rx) - tx * rx)
        share = near_frame * share + near_angles * fit.wobble + ROUNDING
        if fit.outside.any():  # and so fits badly
            share += (near_frame * near_tx * near_rx) * fit.outside[factors.owners]
        if fit.snapshots.measured.frames_stand_alone:
            share[:, :count] += near_angles[:, :count] * _harmonics(places[0], fit)
        if fit.is_any_spread:
            lifted = 1 + power(places[0]) @ (fit.snapshots.weights**-2 - 1)  # without the weights
            errors = _slot_error(fit) / lifted[:, None]
            share[:, :count] += (near_tx * rx * symbol)[:, :count] * errors
        for part, echo in enumerate(factors.owners[count:], count):
            share[:, echo] = np.maximum(share[:, echo], share[:, part])
        return np.asarray(share[:, :count] * fit.energies)


@kernel(reads("c16", 2))
def unsteadiness(waveforms: Array) -> Array:
    """Return the energy of each waveform's change from frame to frame, but for a steady turn."""
    changes = np.empty(len(waveforms))
    for echo in range(len(waveforms)):
        total, lagged = 0.0, 0j
        for frame in range(1, waveforms.shape[1]):
            new, old = waveforms[echo, frame], waveforms[echo, frame - 1]
            total += new.real**2 + new.imag**2 + old.real**2 + old.imag**2
            lagged += new * old.conjugate()
        changes[echo] = total - 2 * abs(lagged)
    return changes


def _slot_error(fit: Fit) -> Array:
    """Return the share of each echo that its Doppler spread moves to other angles of departure.

    Antennas send in turn, so each of its Dopplers has a phase step of its own along that array.
    """
    model, waveforms = fit.model, fit.snapshots.in_frames(fit.waveforms)
    slots = (model.sounding.slot_s / model.frame_s) ** 2 * (len(model.tx) ** 2 - 1) / 12
    return np.asarray(2 * slots * unsteadiness(waveforms) * fit.spread * fit.norms / fit.energies)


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
def shares_along(units: Array, mode: Array) -> tuple[Array, Array]:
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
    return shares[0], shares[1]
