"""What the baselines share."""

import math
from collections.abc import Callable

import numpy as np

from gr_afdm.dsp.arrays import Array, power
from gr_afdm.errors import AfdmError
from gr_afdm.estimation.response import Subspace, subspace
from gr_afdm.receiver.tensor import checked_symbols
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

ANGLE_STEP_DEG = 0.01  # a choice; it sets a floor of step / √12 on each angle's error
MOST_DOPPLER = 1.0  # subcarriers; the paper's fastest target is at 0.4


class Baseline:
    """A method for one frame on two uniform arrays. `find` takes the symbols, [tx, rx, M]."""

    def __init__(self, profile: Profile, targets: int | None) -> None:
        plain = profile.frames == 1 and not profile.free_running
        if not plain or profile.rx.positions_wavelengths or profile.tx.elements < 2 or not targets:
            raise AfdmError(
                "it needs a count of targets, one frame per estimate, a shared clock, a uniform "
                "receive array and two or more transmit antennas."
            )
        self.profile, self.count = profile, targets

    @property
    def space(self) -> Subspace:
        return subspace(self.profile.waveform, MOST_DOPPLER, 1e-4)

    def estimate(self, tensor: Array, clutter: Array | None = None) -> list[Target]:
        return self.find(np.ascontiguousarray(checked_symbols(tensor, self.profile)[0]))

    def find(self, symbols: Array) -> list[Target]:
        raise NotImplementedError

    def target(
        self,
        aoa_deg: float = math.nan,
        aod_deg: float = math.nan,
        delay: float = math.nan,
        doppler: float = math.nan,
    ) -> Target:
        """Return a target from a delay in samples and a Doppler in subcarriers."""
        wave = self.profile.waveform
        return Target(
            aoa_deg=float(aoa_deg),
            range_m=None,
            aod_deg=float(aod_deg),
            delay_s=float(delay / wave.bandwidth_hz),
            doppler_hz=float(doppler * wave.spacing_hz),
        )

    def projected(self, symbols: Array) -> Array:
        """Return symbols in the subspace of allowed delays and Dopplers, [tx, rx, size]."""
        return symbols @ self.space.basis.astype(symbols.dtype)

    def atoms(self, delays: Array, dopplers: Array) -> Array:
        """Return the unit responses of every delay with every Doppler: [delay × Doppler, size]."""
        pairs = np.meshgrid(delays, dopplers, indexing="ij")
        atoms = self.space.coordinates(*(axis.ravel() for axis in pairs))[0]
        return atoms / np.linalg.norm(atoms, axis=1, keepdims=True)


def grid(low: float, high: float, step: float) -> Array:
    """Return the multiples of `step` from `low` to `high`."""
    return float(step) * np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)


def principal(rows: Array, count: int) -> Array:
    """Return `count` columns that hold the strongest components of rows [snapshot, size]."""
    values, vectors = np.linalg.eigh((rows.T @ rows.conj()).astype(complex))
    return vectors[:, -count:] * np.sqrt(np.maximum(values[-count:], 0))


def captured(atoms: Array, signal: Array, others: Array) -> Array:
    """Return the energy of `signal` [size, n] that each atom adds to what `others` explain."""
    known = np.linalg.qr(others.T)[0] if len(others) else np.zeros((len(signal), 0))
    fresh = atoms - (atoms @ known.conj()) @ known.T
    return power(fresh.conj() @ signal).sum(axis=1) / (power(fresh).sum(axis=1) + 1e-6)


def angle_peaks(spectrum: Callable[[Array], Array], count: int, coarse_deg: float) -> list[float]:
    """Return the `count` highest peaks of a spectrum over degrees, to `ANGLE_STEP_DEG`."""
    angles = grid(-90, 90, coarse_deg)
    heights = np.pad(spectrum(angles), 1, constant_values=-np.inf)
    peaks = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    found = []
    for peak in peaks[np.argsort(-heights[peaks + 1])][:count]:
        near = grid(angles[peak] - coarse_deg, angles[peak] + coarse_deg, ANGLE_STEP_DEG)
        found.append(float(near[spectrum(near).argmax()]))
    return found
