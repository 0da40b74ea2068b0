"""Orthogonal matching pursuit over a grid of AoD, delay and Doppler.

The Doppler has to be in the dictionary, since it adds to the phase step from slot to slot.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis, power
from gr_afdm.estimation.cpd.decomposition import truncated_svd
from gr_afdm.evaluation.baselines.common import MOST_DOPPLER, Baseline, grid
from gr_afdm.report import Target

AOD_STEP_DEG, DELAY_STEP, DOPPLER_STEP = 0.5, 1 / 4, 1 / 32  # a choice, which sets the floor


class OmpAod(Baseline):
    def find(self, symbols: Array) -> list[Target]:
        profile, wave = self.profile, self.profile.waveform
        angles, delays = grid(-89.5, 89.5, AOD_STEP_DEG), grid(0, wave.prefix, DELAY_STEP)
        dopplers = grid(-MOST_DOPPLER, MOST_DOPPLER, DOPPLER_STEP)
        atoms = self.atoms(delays, dopplers).reshape(len(delays), len(dopplers), -1)
        slots = np.arange(profile.tx.elements)
        steering = cis(
            2 * np.pi * profile.tx.spacing_wavelengths * np.outer(np.sin(np.radians(angles)), slots)
        )
        doppler_phases = cis(2 * np.pi * wave.spacing_hz * wave.slot_s * np.outer(dopplers, slots))

        snapshots = self.projected(symbols).swapaxes(1, 2).reshape(-1, profile.rx.elements)
        left, values, _ = truncated_svd(snapshots, min(self.count, profile.rx.elements))
        signal = residual = left * values
        chosen, targets = [], []
        for _ in range(self.count):
            by_slot = np.einsum(
                "dfk,tkn->dftn",
                atoms.conj(),
                residual.reshape(len(slots), atoms.shape[2], -1),
                optimize=True,
            )
            delay = int(power(by_slot).sum(axis=(2, 3)).max(axis=1).argmax())
            near = slice(max(delay - 2, 0), delay + 3)  # only these can hold the best atom
            match = power(steering.conj() @ (by_slot[near] * doppler_phases.conj()[..., None])).sum(
                axis=3
            )
            row, doppler, angle = np.unravel_index(match.argmax(), match.shape)
            chosen.append(
                np.kron(steering[angle] * doppler_phases[doppler], atoms[near][row, doppler])
            )
            basis = np.linalg.qr(np.array(chosen).T)[0]
            residual = signal - basis @ (basis.conj().T @ signal)
            targets.append(self.target(aod_deg=float(angles[angle])))
        return targets
