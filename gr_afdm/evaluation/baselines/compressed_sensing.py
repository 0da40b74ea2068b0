"""On-grid compressed sensing of delay and Doppler: matching pursuit on all channels at once."""

from gr_afdm.dsp.arrays import Array
from gr_afdm.evaluation.baselines.common import MOST_DOPPLER, Baseline, captured, grid, principal
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

DELAY_STEP, DOPPLER_STEP = 1 / 8, 1 / 16  # samples, subcarriers; a choice, which sets the floor


class CompressedSensing(Baseline):
    def __init__(self, profile: Profile, targets: int | None) -> None:
        super().__init__(profile, targets)
        self._delays = grid(0, profile.waveform.prefix, DELAY_STEP)
        self._dopplers = grid(-MOST_DOPPLER, MOST_DOPPLER, DOPPLER_STEP)
        self._atoms = self.atoms(self._delays, self._dopplers)

    def signal(self, symbols: Array) -> Array:
        return principal(self.projected(symbols).reshape(-1, self.space.size), self.count)

    def pursue(self, signal: Array) -> list[tuple[float, float]]:
        """Return the delay and Doppler of each atom chosen."""
        chosen: list[int] = []
        for _ in range(self.count):
            chosen.append(int(captured(self._atoms, signal, self._atoms[chosen]).argmax()))
        cells = (divmod(atom, len(self._dopplers)) for atom in chosen)
        return [(self._delays[row], self._dopplers[column]) for row, column in cells]

    def find(self, symbols: Array) -> list[Target]:
        return [self.target(delay=d, doppler=f) for d, f in self.pursue(self.signal(symbols))]
