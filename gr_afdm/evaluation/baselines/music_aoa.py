"""Far-field MUSIC across the receive array, with every symbol of every slot as a snapshot."""

import numpy as np

from gr_afdm.dsp.arrays import Array, phasor, power
from gr_afdm.estimation.cpd.decomposition import truncated_svd
from gr_afdm.evaluation.baselines.common import Baseline, angle_peaks
from gr_afdm.report import Target


class MusicAoa(Baseline):
    def find(self, symbols: Array) -> list[Target]:
        rx = self.profile.rx
        snapshots = symbols.swapaxes(0, 1).reshape(rx.elements, -1)
        signal = truncated_svd(snapshots, min(self.count, rx.elements - 1))[0].astype(np.complex64)

        def spectrum(angles_deg: Array) -> Array:
            """MUSIC's 1 / (N - this) peaks where this does."""
            plane = phasor(-rx.spacing_wavelengths * np.sin(np.radians(angles_deg)), rx.elements)
            return power(plane @ signal).sum(axis=1)

        return [self.target(aoa_deg=angle) for angle in angle_peaks(spectrum, self.count, 0.1)]
