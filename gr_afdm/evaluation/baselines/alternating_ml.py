"""Alternating maximum likelihood: one delay or Doppler at a time on a fine grid, the rest held."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.evaluation.baselines.common import captured, grid
from gr_afdm.evaluation.baselines.compressed_sensing import CompressedSensing
from gr_afdm.report import Target

# In samples and in subcarriers. The step is a choice, and sets the error's floor. The reach
# covers one step of the grid that it starts from, 1/8.
STEP, REACH = 1 / 500, 0.15
MOST_SWEEPS = 8  # a limit of cost


class AlternatingMl(CompressedSensing):
    def find(self, symbols: Array) -> list[Target]:
        signal = self.signal(symbols)
        echoes = np.array(self.pursue(signal))
        for _ in range(MOST_SWEEPS):
            before = echoes.copy()
            for q, echo in enumerate(echoes):
                others = np.delete(self.space.coordinates(*echoes.T)[0], q, axis=0)
                for axis in (0, 1):
                    tried = [echo[:1], echo[1:]]
                    tried[axis] = grid(echo[axis] - REACH, echo[axis] + REACH, STEP)
                    echo[axis] = tried[axis][captured(self.atoms(*tried), signal, others).argmax()]
            if np.allclose(echoes, before):
                break
        return [self.target(delay=delay, doppler=doppler) for delay, doppler in echoes]
