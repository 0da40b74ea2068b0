"""MUSIC across the transmit array.

It finds the phase step from slot to slot, which holds the Doppler too. To be fair to it, each
component is then unmixed and given the paper's own BR-AEG for that Doppler.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis, power
from gr_afdm.estimation.cpd.br_aeg import BrAeg
from gr_afdm.estimation.targets import remove_doppler
from gr_afdm.evaluation.baselines.common import MOST_DOPPLER, Baseline, angle_peaks, principal
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile


class MusicAod(Baseline):
    def __init__(self, profile: Profile, targets: int | None) -> None:
        super().__init__(profile, targets)
        self._br_aeg = BrAeg(profile.waveform, MOST_DOPPLER)

    def find(self, symbols: Array) -> list[Target]:
        projected = self.projected(symbols)
        slots = np.arange(len(symbols))
        count = min(self.count, len(slots) - 1)
        signal = np.linalg.qr(principal(projected.reshape(len(slots), -1).T, count))[0]

        def tones(half_steps_deg: Array) -> Array:
            return cis(np.outer(2 * np.radians(half_steps_deg), slots))

        peaks = np.array(
            angle_peaks(lambda x: power(tones(x).conj() @ signal).sum(axis=1), count, 0.5)
        )
        unmixed = np.tensordot(np.linalg.pinv(tones(peaks).T).astype(projected.dtype), projected, 1)
        targets = []
        for peak, component in zip(peaks, unmixed, strict=True):
            (_, doppler), _ = self._br_aeg(self.space.basis.conj() @ principal(component, 1)[:, 0])
            doppler_hz = doppler * self.profile.waveform.spacing_hz
            sine = remove_doppler(
                2 * np.radians(peak),
                doppler_hz,
                self.profile.waveform.slot_s,
                self.profile.tx.spacing_wavelengths,
            )
            targets.append(self.target(aod_deg=np.degrees(np.arcsin(np.clip(sine, -1, 1)))))
        return targets
