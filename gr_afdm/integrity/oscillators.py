"""Channels whose phases wander apart, as on devices that share no oscillator.

The static scene then seems to move. What truly moves turns in a circle about the static channel,
so it changes a channel's amplitude as much as its phase. An oscillator changes the phase alone,
and alike for each element of the other array.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from gr_afdm.dsp.arrays import Array, cis, energy, power
from gr_afdm.errors import log, named
from gr_afdm.integrity.evidence import Evidence
from gr_afdm.integrity.ghosts import Static
from gr_afdm.integrity.monitor import Finding
from gr_afdm.integrity.remedies import SIDES
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Target

# The chance that movers give so large a ratio of the phases' variance to the amplitudes', at which
# the fault is noticed, is confirmed in the next interval, and is then followed through one.
NOTICED, CONFIRMED, FOLLOWED = 1e-3, 0.03, 0.1
# The fault also makes false targets of the movers, which nothing ties to it. So the receive
# channels are tested unprompted, in one interval of so many (a limit of cost), at this chance.
ROUTINE_EVERY, ROUTINE = 16, 1e-6
FASTEST_DEG = 2.0  # per frame. Beyond it, not even the first frame shows the phases at the start
SAME_SCENE = 0.9  # the share of the static channel that phases on one array must explain
TURN = 0.9  # a ramp along the array explains all of a turn, and at most 0.8 of devices that drift
DRIFT = 0.5  # what a ramp in time explains of a drift, which adds up where a jitter does not


class Wander(NamedTuple):
    side: int
    phases: Array  # [frame, element]
    chance: float  # that movers gave them


def _parts(values: Array) -> Array:
    """Return the two parts of [frame, element, ...], less what the carrier loop takes out."""
    values = values - values.mean(axis=0)
    return np.array([values.real, values.imag - values.imag.mean(axis=1, keepdims=True)])


def wander(series: Array, side: int) -> Wander:
    """Return the phases of one array's elements in [frame, tx, rx], without the movers' part.

    The other array's spare dimensions hear the movers and not the fault, as the auxiliary beams of
    a sidelobe canceller do. Their weights are fitted on the amplitudes, which the fault spares.
    """
    series = series if side else series.swapaxes(1, 2)
    rows = series.transpose(2, 0, 1)  # [element, frame, other]
    static = np.linalg.eigh(rows.swapaxes(1, 2) @ rows.conj())[1][:, :, -1:]
    gains = rows @ static.conj() + 1e-30
    spare = ((rows - gains * static.swapaxes(1, 2)) / gains).swapaxes(0, 1)
    spare = spare * cis(-np.angle(static.swapaxes(1, 2) @ static[:1].conj()))[:, 0]
    logs = np.log(np.abs(gains[..., 0].T)) + 1j * np.unwrap(np.angle(gains[..., 0].T), axis=0)
    own, movers = _parts(logs), _parts(np.concatenate([spare, 1j * spare], axis=2))
    weights = [
        np.linalg.lstsq(beams.reshape(part.size, -1), part.ravel(), rcond=1e-3)[0]
        for part, beams in zip(own, movers, strict=True)
    ]
    amplitudes, phases = (
        power(fft.rfft(part - beams @ weight, axis=0)).sum(axis=1)
        for part, beams, weight in zip(own, movers, weights, strict=True)
    )
    ratio = phases @ phases / (phases @ amplitudes + 1e-300)  # at the Dopplers where they change
    shares = (phases / (phases.max() + 1e-300)) ** 2 + 1e-30
    freedom = 2 * (len(rows) - 1) * shares.sum() ** 2 / (shares @ shares)
    own_phases = logs.imag - logs.imag.mean(axis=0) - movers[1] @ weights[0]
    return Wander(side, own_phases, float(special.fdtrc(freedom, freedom, ratio)))


def _ramp_share(found: Wander, axis: int) -> float:
    """Return the share of the phases' differences that is a ramp: in time, or along the array."""
    apart = found.phases - found.phases.mean(axis=1, keepdims=True)
    ramp = np.linspace(-1, 1, apart.shape[axis])
    return energy(np.tensordot(apart, ramp, (axis, 0))) / (energy(apart) * energy(ramp) + 1e-300)


def _hear_a_still_path(series: Array, side: int) -> Array:
    """Return which of one array's elements do. A dead one hears noise, whose phase wanders too."""
    still, every = power(series.mean(axis=0)), power(series).mean(axis=0)
    return np.asarray(still.sum(axis=1 - side) > SAME_SCENE * every.sum(axis=1 - side))


class Oscillators:
    """Follows the phases once they are seen to wander, and holds them where they were at first.

    A fault lasts. What shows in one interval and not in the next was a slow mover, and is let go.
    """

    def __init__(self, corrected: bool, has_direct_path: bool) -> None:
        self._has_direct_path = has_direct_path  # or else the strongest path may be a mover's
        self._corrected, self._seen = corrected, 0
        self._let_go()

    def _let_go(self) -> None:
        self._is_adrift, self._intervals = False, 0  # that have been followed
        self._side: int | None = None
        self._first: Array | None = None  # the static channel [tx, rx] that they are held to
        self._offsets: Array | float = 0.0

    @property
    def follows(self) -> bool:
        return self._side is not None

    def __call__(self, evidence: Evidence) -> Iterator[Finding]:
        if self._is_adrift and not self._corrected:
            yield Finding(
                "calibration",
                "the channels' phases drift apart so fast that no calibration holds. Give "
                "[direct_path] in the profile, and pass --correct.",
            )

    def noticed(self, static: Static, targets: Sequence[Target]) -> bool:
        """Return whether a phase is seen to wander, where none did. Such targets may show it."""
        is_due = self._has_direct_path and self._seen % ROUTINE_EVERY == 0
        self._seen += 1
        for side in () if self.follows else (1, 0):
            if static.channel.shape[side] == 1:
                continue
            is_suspect = static.is_shared(targets, 1 - side)
            if is_suspect or (side and is_due and _hear_a_still_path(static.series, side).all()):
                found = wander(static.series, side)
                # A quarter of an array may be one device's share.
                is_still = self._has_direct_path or (
                    _hear_a_still_path(static.series, side).mean() >= 0.25
                )
                turns = found.phases.shape[1] > 2 and _ramp_share(found, 1) > TURN
                # From one antenna's slot to the next, any oscillator has its phase noise.
                is_fault = not turns and (side or _ramp_share(found, 0) > DRIFT)
                if found.chance < (NOTICED if is_suspect else ROUTINE) and is_still and is_fault:
                    self._side = side
                    return True
        return False

    def steadied(self, observed: Observation, series: Array) -> Observation:
        """Return an interval with those phases taken out. `series` is its strongest delay's."""
        assert self._side is not None
        found, other = wander(series, self._side), 1 - self._side
        drifts, self._intervals = _ramp_share(found, 0) > DRIFT, self._intervals + 1
        if self._intervals == 2:
            if found.chance > CONFIRMED:
                self._let_go()
                return observed
            log.warning(_message(found))
        phases = found.phases * (found.chance < FOLLOWED)
        channel = (series * np.expand_dims(cis(-phases), 1 + other)).mean(axis=0)
        if self._first is None:
            self._first = channel * np.expand_dims(cis(phases[0] * drifts), other)
            self._is_adrift = np.degrees(np.ptp(phases[-1] - phases[0])) > FASTEST_DEG * len(phases)
        cross = (channel * self._first.conj()).sum(axis=other)
        is_alike = np.abs(cross).sum() ** 2 > SAME_SCENE * energy(channel) * energy(self._first)
        if is_alike and drifts and phases.any():
            self._offsets = np.angle(cross)
        turns = cis(-phases - self._offsets).astype(np.complex64)
        return observed.times(np.expand_dims(turns, 1 + other))


def _message(found: Wander) -> str:
    apart = found.phases - found.phases[:, :1]
    spreads = apart.std(axis=0)
    which = np.flatnonzero(spreads > spreads.max() / 2)
    if len(which) == len(spreads) - 1 > 1:
        which = np.zeros(1, int)
    return (
        f"{named(SIDES[found.side], which.tolist())} drifting or jittering in phase against the "
        f"others, by {np.degrees(spreads.max()):.2g}° within an interval. The phases are now held "
        "to the static scene as it was at first. Give all channels one oscillator."
    )
