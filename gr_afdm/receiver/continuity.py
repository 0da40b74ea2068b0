"""Noticing lost samples: the static channel changes from one frame to the next all at once."""

import numpy as np

from gr_afdm.dsp.arrays import Array, cis, quantile
from gr_afdm.errors import named
from gr_afdm.system.compiled import kernel, reads

# Both empirical: test_an_unannounced_loss_drops_its_interval_and_no_other, and the soak run of
# benchmarks/faults.py. Half a sample's slip changes 0.7 of the power.
SLOT_JUMP, DRIFT_MULTIPLE = 0.1, 60  # of the static channel's power, and of its usual change
ACROSS_BURST = 0.25  # more of that power, for what movers do meanwhile: one 12 dB down, inverted
# A burst is the same on all channels, so its match is χ² with 4 degrees. It passes so many times
# its power with a chance under 1e-9.
BURST_TAIL = 25
VANISHED = 0.1  # of a slot's match; the marker's own is about 1 / M
REMEMBERED_STEPS = 256
LEAST_JUMP_DB, HEARD = 2.0, 50  # a smaller one breaks no lock; noise moves so strong a pilot less
CAUSES = "a loose connector or AGC, or from an underflow of the transmitter"


@kernel(reads("?", 2), reads("i8", 1))
def earlier_slots(usable: Array, ages: Array) -> tuple[Array, Array, Array]:
    """Return for each slot after the first frame, [frame, tx], its antenna's last usable frame.

    Then come whether both are usable, and whether they are neighbours too.
    """
    frames, antennas = len(usable) - 1, usable.shape[1]
    before = np.zeros((frames, antennas), np.int64)
    compared, adjacent = np.zeros(before.shape, np.bool_), np.zeros(before.shape, np.bool_)
    for tx in range(antennas):
        last, age = 0, ages[tx]
        for frame in range(frames):
            before[frame, tx] = last
            compared[frame, tx] = usable[frame + 1, tx] and usable[last, tx]
            adjacent[frame, tx] = compared[frame, tx] and age == 1
            last, age = (frame + 1, 1) if usable[frame + 1, tx] else (last, age + 1)
    return before, compared, adjacent


@kernel(reads("c16", 4), reads("i8", 2))
def against_earlier(match: Array, before: Array) -> tuple[Array, Array, Array, Array]:
    """Compare each slot after the first frame with that of the frame `before` [frame, tx].

    Return their product on the direct path, and on both replicas. Then come their power on both,
    and whether the direct path has `VANISHED`, as its earlier power or else 0. All are means over
    the channels.
    """
    (frames, antennas), channels = before.shape, match.shape[3]
    direct, both = np.zeros(before.shape, np.complex128), np.zeros(before.shape, np.complex128)
    totals, vanished = np.zeros(before.shape), np.zeros(before.shape)
    for frame, tx in np.ndindex(frames, antennas):
        for replica in (1, 0):
            product, now, then = 0j, 0.0, 0.0
            for rx in range(channels):
                new = match[frame + 1, replica, tx, rx]
                old = match[before[frame, tx], replica, tx, rx]
                product += old.conjugate() * new * (1 / channels)
                now += (new.real**2 + new.imag**2) / channels
                then += (old.real**2 + old.imag**2) / channels
            both[frame, tx] += product
            totals[frame, tx] += now + then
        direct[frame, tx], vanished[frame, tx] = product, then * (now < VANISHED * then)
    return direct, both, totals, vanished


def gain_jump(levels: Array, before: Array, noise: Array, witness: int | None) -> str | None:
    """Return what a break was, if the pilot stayed in its place and only its gain changed.

    `levels` are [2, frame, tx, channel]: the direct path's energy, and the whole slot's. `noise`
    is each slot's, per bin. Lost samples take more of the first than of the second. Where frames
    are summed, the only channel is the `witness`.
    """
    direct, whole = levels / (before + 1e-30)
    is_heard = (levels[0] > HEARD * noise[..., None]) & (before[0] > HEARD * noise[..., None])
    changes_db = 10 * np.log10(np.where(is_heard, direct, 1))
    agrees = np.abs(changes_db - 10 * np.log10(whole + 1e-30)) < np.abs(changes_db) / 2
    jumps = agrees & (np.abs(changes_db) > LEAST_JUMP_DB)
    if jumps.sum() < 2:
        return None
    channels, size_db = np.flatnonzero(jumps.any(axis=(0, 1))), np.median(changes_db[jumps])
    if witness is not None:
        which = f"receive channel {witness}, or of all channels,"
        return f"the gain of {which} steps by {size_db:+.0f} dB, from {CAUSES}"
    if len(channels) == jumps.shape[2]:
        return f"the gain of all channels steps by {size_db:+.0f} dB, from AGC or an underflow"
    which = named("receive channel", channels.tolist())
    return f"{which} off by a step of {size_db:+.0f} dB in gain, from {CAUSES}"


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
        before, compared, adjacent = earlier_slots(usable, ages)
        products, both, totals, vanished = against_earlier(match, before)
        steps = np.angle(np.einsum("ft,ft->f", products, adjacent))[adjacent.any(axis=1)]
        if len(steps):
            self.phase_steps.append(steps)
            self._recent = [*self._recent[-3:], steps]
        usual = quantile(np.concatenate(self._recent)) if self._recent else 0.0
        # Across a burst, any phase will do.
        phases = usual if adjacent.all() else np.where(adjacent, usual, np.angle(products))
        changes = totals - 2 * (both * cis(-phases)).real  # the difference's power
        if not compared.any():
            return False
        kept = max(REMEMBERED_STEPS, changes.size)
        self._changes = np.concatenate([self._changes, changes[adjacent]])[-kept:]
        if changes.max() <= SLOT_JUMP and not vanished.any():  # which nothing below would fault
            return False
        steady = float(quantile(noise[usable]))
        from_noise = 4 * steady  # two frames, two replicas
        usual_change = quantile(self._changes) if len(self._changes) else 0.0
        from_drift = max(usual_change - from_noise, 0)  # phase noise, strong movers
        # Noise gives χ² with 4 degrees per channel, and passes this with a chance under 1e-9.
        tail = 2.5 + 10 / match.shape[3]
        bursts, antennas = np.maximum(noise - 2 * steady, 0), np.arange(len(ages))
        from_others = tail * from_noise + BURST_TAIL * (bursts[1:] + bursts[before, antennas])
        allowed = SLOT_JUMP + from_others + DRIFT_MULTIPLE * from_drift + ACROSS_BURST * ~adjacent
        # Whole slots that are lost put the marker in a pilot's place, however weak that pilot is.
        replaced = (bursts[1:] > 0) & (vanished > 2 * from_others)
        return bool(((changes > allowed) | replaced)[compared].any())
