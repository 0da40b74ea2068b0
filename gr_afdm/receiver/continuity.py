"""Noticing lost samples: the static channel changes from one frame to the next all at once."""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis, power

# Both empirical: test_an_unannounced_loss_drops_its_interval_and_no_other, and the soak run of
# benchmarks/faults.py. Half a sample's slip changes 0.7 of the power.
SLOT_JUMP, DRIFT_MULTIPLE = 0.1, 60  # of the static channel's power, and of its usual change
ACROSS_BURST = 0.25  # more of that power, for what movers do meanwhile: one 12 dB down, inverted
# A burst is the same on all channels, so its match is χ² with 4 degrees. It passes so many times
# its power with a chance under 1e-9.
BURST_TAIL = 25
VANISHED = 0.1  # of a slot's match; the marker's own is about 1 / M
REMEMBERED_STEPS = 256


class Continuity:
    """Compares each slot with its antenna's last one that no burst had drowned."""

    def __init__(self) -> None:
        self._changes = np.zeros(0)
        self._recent: list[Array] = []
        self.phase_steps: list[Array] = []  # between neighbouring frames, since it was cleared

    def is_broken(self, match: Array, usable: Array, ages: Array, noise: Array) -> bool:
        """Return whether a slot differs by more than noise, bursts and drift explain.

        `match` [frame, replica, tx, channel] is at unit power. Its first frame holds the slots to
        go on from, which are `ages` [tx] frames old. `usable` and `noise` are [frame, tx].
        """
        index = np.arange(len(match))[:, None]
        before = np.maximum.accumulate(np.where(usable, index, 0))[:-1]
        antennas = np.arange(usable.shape[1])
        earlier = np.moveaxis(match[before, :, antennas], 1, 2)
        compared = usable[1:] & usable[before, antennas]
        adjacent = compared & (index[1:] - before + (before == 0) * (ages - 1) == 1)
        products = (earlier[:, 0].conj() * match[1:, 0]).sum(axis=2)
        steps = np.angle((products * adjacent).sum(axis=1))[adjacent.any(axis=1)]
        if len(steps):
            self.phase_steps.append(steps)
            self._recent = [*self._recent[-3:], steps]
        usual = np.median(np.concatenate(self._recent)) if self._recent else 0.0
        phases = cis(np.where(adjacent, usual, np.angle(products)))  # across a burst, any phase
        changes = power(match[1:] - earlier * phases[:, None, :, None]).sum(axis=1).mean(axis=2)
        if not compared.any():
            return False
        kept = max(REMEMBERED_STEPS, changes.size)
        self._changes = np.concatenate([self._changes, changes[adjacent]])[-kept:]
        steady = float(np.median(noise[usable]))
        from_noise = 4 * steady  # two frames, two replicas
        usual_change = np.median(self._changes) if len(self._changes) else 0.0
        from_drift = max(usual_change - from_noise, 0)  # phase noise, strong movers
        # Noise gives χ² with 4 degrees per channel, and passes this with a chance under 1e-9.
        tail = 2.5 + 10 / match.shape[3]
        bursts = np.maximum(noise - 2 * steady, 0)
        from_others = tail * from_noise + BURST_TAIL * (bursts[1:] + bursts[before, antennas])
        allowed = SLOT_JUMP + from_others + DRIFT_MULTIPLE * from_drift + ACROSS_BURST * ~adjacent
        # Whole slots that are lost put the marker in a pilot's place, however weak that pilot is.
        now, then = (power(slots[:, 0]).mean(axis=2) for slots in (match[1:], earlier))
        replaced = (bursts[1:] > 0) & (now < VANISHED * then) & (then > 2 * from_others)
        return bool(((changes > allowed) | replaced)[compared].any())
