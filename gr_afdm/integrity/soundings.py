"""Monitors of a file of channels, which has no samples and no pilot to look at."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from gr_afdm.calibration.snapshot import delay_basis
from gr_afdm.dsp.arrays import Array, energy, power
from gr_afdm.integrity.evidence import Evidence
from gr_afdm.integrity.monitor import Finding
from gr_afdm.integrity.pilots import CLEAR
from gr_afdm.integrity.remedies import SIDES, dead
from gr_afdm.integrity.samples import DEAD_DB
from gr_afdm.receiver.gap_filling import FEWEST_FRAMES
from gr_afdm.receiver.levels import weak
from gr_afdm.settings.profile import Profile

MOST_FRAMES, MOST_CHANNELS = 32, 16  # that are looked at: limits of cost
ALIKE = 0.7  # a correlation of two snapshots: the same channel, at an SNR of 4 dB
OUTSIDE = 0.1  # of the searched delays' energy


def _some(values: Array) -> Array:
    return values[:MOST_FRAMES, :, :: -(-values.shape[2] // MOST_CHANNELS)].astype(complex)


def _antennas(values: Array) -> Iterator[Finding]:
    for side, name in enumerate(SIDES):
        rows = np.moveaxis(values[:MOST_FRAMES], side + 1, 0)
        if indices := weak(power(rows).sum(axis=(1, 2, 3)), DEAD_DB):
            yield dead(name, indices)
        firsts = {row[0].tobytes(): number for number, row in reversed([*enumerate(rows)])}
        if 1 < len(firsts) < len(rows) and not indices:  # all are alike if one wave has no noise
            copy = min(set(range(len(rows))) - set(firsts.values()))
            words = f"{name}s {firsts[rows[copy, 0].tobytes()]} and {copy} have the same values"
            yield Finding("copied_channel", f"{words}. Check how the array was filled.")


def _is_unsynchronised(values: Array) -> bool:
    """Return whether snapshots are alike only once each has its own phase and delay."""
    cross = (values[1:] * values[:-1].conj()).sum(axis=(1, 2))
    sizes = np.sqrt(power(values).sum(axis=(1, 2, 3))) + 1e-300
    cross /= (sizes[1:] * sizes[:-1])[:, None]
    by_lag = np.abs(fft.fft(fft.fftshift(cross, axes=1), 4 * cross.shape[1]))
    best = np.median(by_lag.max(axis=1))
    return bool(best > ALIKE and abs(cross.sum(axis=1).mean()) < best / 2)


class Soundings:
    def __init__(self, profile: Profile) -> None:
        self._profile, self._basis = profile, delay_basis(profile.waveform)

    def _has_late_path(self, values: Array) -> bool:
        rows = values[0].reshape(-1, values.shape[3])
        outside = rows - (inside := rows @ self._basis) @ self._basis.conj().T
        by_delay = power(fft.ifft(outside)).mean(axis=0)
        return bool(
            energy(outside) > OUTSIDE * energy(inside)
            and by_delay.max() > CLEAR * np.quantile(by_delay, 0.75)
        )

    def __call__(self, evidence: Evidence) -> Iterator[Finding]:
        profile, wave, values = (
            self._profile,
            self._profile.waveform,
            _some(evidence.observed.values),
        )
        yield from _antennas(evidence.observed.values)
        if not profile.free_running and len(values) >= FEWEST_FRAMES and _is_unsynchronised(values):
            yield Finding(
                "unsynchronised",
                "each snapshot has a phase or a delay of its own, as from a Wi-Fi card. Set sync = "
                '"direct_path" under [processing].',
            )
        elif self._has_late_path(values):
            yield Finding(
                "leakage",
                "a strong path lies outside the delays that are searched, 0 to "
                f"{wave.prefix / wave.bandwidth_hz:.3g} s. Raise waveform.prefix, or take a common "
                "delay out of the channels.",
                "path",
            )
