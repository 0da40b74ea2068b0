"""Whether a stream began some slots into a frame, so that each antenna is taken for another.

With a shared clock no marker says where a frame begins. The strongest echo's phase along the
transmit array then has one jump, and is a plane wave again once the slots are rolled back.
"""

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, cis, energies, energy, power
from gr_afdm.estimation.ml.residual import Residual, most_noise
from gr_afdm.report import Target

NATS = 5.0  # that the roll must gain: a likelihood ratio of 150


def _along_tx(residual: Residual, echo: int) -> Array:
    """Return what each antenna sent by way of an echo, and of any other that shares its place."""
    fit, (slow, _, rx, symbol) = residual.fit, residual.fit.units
    shares = np.prod([unit @ unit[echo].conj() for unit in (slow, rx, symbol)], axis=0)
    own = np.where(power(shares) > 0.5, shares * np.sqrt(fit.energies), 0) @ fit.units[1]
    return own + slow[echo].conj() @ (residual.heard[..., 0, echo] @ rx[echo].conj())


def _misfits(vectors: Array) -> Array:
    """Return the energy that the best plane wave leaves of each vector, to -55 dB."""
    count = vectors.shape[1]
    return energies(vectors) - power(fft.fft(vectors, 512 * count)).max(axis=1) / count


def has_slipped(residual: Residual, targets: list[Target], element_error: float) -> bool:
    """Return whether a roll explains the strongest echo better than errors of the elements do."""
    fit, count = residual.fit, len(residual.fit.model.tx)
    echo, freedom = int(fit.energies.argmax()), count - 1.5
    if count < 3:
        return False
    turns = 2 * np.pi * targets[echo].doppler_hz * fit.model.sounding.slot_s * np.arange(count)
    heard = _along_tx(residual, echo) * cis(-turns)
    rolled = heard[(np.arange(count)[:, None] + np.arange(count)) % count]
    # The Doppler's error makes a jump too, which has about twice the noise's energy.
    exact = 3 * residual.noise + 1e-6 * energy(heard)
    rough = exact + element_error**2 * energy(heard) / count
    if (plain := _misfits(rolled[:1]).min()) < NATS * exact:
        return False
    best, narrower = _misfits(rolled[1:]).min(), freedom * np.log(rough / exact)
    # Either order may be exact. Asking for a roll and for errors of the elements costs twice.
    gain = min(plain / exact - narrower, plain / rough)
    gain -= min(best / exact - narrower, best / rough + NATS)
    return bool(gain > NATS and best < rough * most_noise(freedom))
