"""Steps in one channel's gain or phase during a run.

Whatever moves in a scene changes all channels, and gradually. A step is sudden, and spares most.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gr_afdm.dsp.arrays import Array, decibels, power, quantile
from gr_afdm.errors import named
from gr_afdm.integrity.evidence import Evidence, bank
from gr_afdm.integrity.monitor import Finding
from gr_afdm.integrity.recheck import Recheck
from gr_afdm.integrity.remedies import SIDES
from gr_afdm.receiver.observation import Observation
from gr_afdm.settings.profile import Profile
from gr_afdm.system.compiled import kernel, reads

# The frames that may be averaged. Noise wants many, and fast movers few.
BLOCK_FRAMES, CHOOSE_EVERY = (1, 4, 15), 16  # the second in intervals
REMEMBERED = 32  # changes
# A frame that a burst hits in part has a poorer phase. A running median takes such frames out.
MEDIAN_FRAMES = 5
MOST_ROWS = 800  # slots times channels of a frame that are followed: a limit of cost
# The least step: 0.7 dB or 4.6°, which moves an angle by about 1° on four elements. Across a break,
# or a burst, the scene has had longer to change.
LEAST_STEP, LEAST_ACROSS_BREAK = 0.08, 0.15
LEAST_UNCHECKED = 0.3  # there, where too few antennas tell a step from a slow mover 16 dB down
# Deviations. Gaussian changes pass the first with a chance of 2e-9. The second is for a scatter
# that is poorly known, and is set by the sound rooms of benchmarks/tracking.py.
SIGMAS, UNSURE_SIGMAS, SURE_FREEDOM = 4.5, 7.0, 40
FEWEST_CHANGES = 6  # in time, or degrees of freedom, from which their scatter is known
FEWEST_CHANNELS = 12  # likewise
GONE = 0.2  # a gain this far from 1 is a channel that died or slipped, which `Pilots` names
MOST_STEPS = 4  # in an interval


class Step(NamedTuple):
    side: int
    gains: Array  # 1 for each element that it spared
    common: float  # the gain of those; 1 unless that stepped too


def _lower_median(values: Array) -> float:
    """Return a median that stays with the lower half, where the two halves differ."""
    return float(np.sort(values)[max(len(values) // 2 - 1, 0)])


@kernel(*[reads("c16", 2, contiguous=False)] * 2)
def column_gains(before: Array, after: Array) -> tuple[Array, Array, float]:
    """Return the gain that best turns each column into that `after`, its energy, and the rest."""
    rows, columns = before.shape
    gains, weights, left = np.zeros(columns, np.complex128), np.full(columns, 1e-30), 0.0
    for column in range(columns):
        for row in range(rows):
            weights[column] += abs(before[row, column]) ** 2
            gains[column] += after[row, column] * before[row, column].conjugate()
        gains[column] *= 1 / weights[column]
        for row in range(rows):
            left += abs(after[row, column] - gains[column] * before[row, column]) ** 2
    return gains, weights, left


def _step(before: Array, after: Array, usual: float | None, across: bool) -> Step | None:
    """Return the gains on one array that turn [tx, rx] `before` into `after`, if they stand out."""
    fits = []
    for side in (1, 0) if len(before) > 2 else (1,):
        gains, weights, left = column_gains(*((before, after) if side else (before.T, after.T)))
        freedom = before.size - gains.size
        fits.append((left / max(freedom, 1), side, gains, weights, freedom))
    left, side, gains, weights, freedom = min(fits, key=lambda fit: fit[0] * (2 - fit[1]))
    if usual is None and freedom < FEWEST_CHANGES:
        return None
    unchecked = LEAST_UNCHECKED if freedom < FEWEST_CHANGES else LEAST_ACROSS_BREAK
    least, sigmas = (
        unchecked if across else LEAST_STEP,
        SIGMAS if freedom > SURE_FREEDOM else UNSURE_SIGMAS,
    )
    some = gains[:: len(gains) // 16 + 1]
    alike = (np.abs(gains - some[:, None]) < least * np.abs(some[:, None])).sum(axis=1)
    level = np.abs(np.log(np.abs(some) + 1e-9)).round(1)  # of two halves, the one that kept its own
    reference = some[np.lexsort([level, -alike])[0]] + 1e-30
    apart = np.abs(gains / reference - 1)
    scatter = max(_lower_median(apart), usual or 0)
    doubt = np.maximum(np.sqrt(left / weights) / abs(reference), scatter)
    # What moves adds alike to all, so more to a faded one's gain.
    doubt = np.maximum(doubt, scatter * np.sqrt(quantile(weights) / weights))
    if len(gains) >= FEWEST_CHANNELS:
        doubt = np.maximum(doubt, _lower_median(apart * np.sqrt(weights)) / np.sqrt(weights))
    # Across a gap the scene's change counts too, and it is larger against a faded element's gain.
    faded = np.sqrt(np.maximum(weights.mean() / weights, 1)) if across else 1
    stepped = apart > np.maximum(least * faded, sigmas * doubt)
    together = usual is not None and abs(abs(reference) - 1) > max(least, sigmas * quantile(doubt))
    if not (stepped.any() or together):
        return None
    return Step(side, np.where(stepped, gains / reference, 1), abs(reference) if together else 1.0)


def _power_step(before: Array | None, after: Array | None) -> Step | None:
    """Return the gains of the few channels whose power changed far more than the others' did."""
    if before is None or after is None or not (before.all() and after.all()):
        return None
    nepers = np.log(after / before) / 2
    nepers -= np.median(nepers)
    # As amplitudes: in a fade, a small change is many nepers.
    changes = np.abs(np.expm1(nepers)) * np.sqrt(before)
    stepped = np.abs(nepers) > LEAST_STEP
    for values in (np.abs(nepers), changes):  # 1.48 medians are the deviation of Gaussian ones
        stepped &= values > UNSURE_SIGMAS * 1.48 * np.median(values)
    return Step(1, np.exp(nepers * stepped), 1.0) if stepped.any() else None


def _blocks(series: Array, size: int) -> Array:
    blocks = series[len(series) % size :].reshape(-1, size, *series.shape[1:])
    return np.ascontiguousarray(blocks.sum(axis=1) / size)


@kernel(*[reads("c16", 3)] * 2)
def largest_changes(before: Array, after: Array) -> Array:
    """Return how much the channel that changed most did, against all, in each of [n, tx, rx].

    A phase that they all share is no change.
    """
    count, antennas, channels = before.shape
    changes = np.zeros(count)
    for n in range(count):
        cross, level = 0j, 1e-30
        for tx, rx in np.ndindex(antennas, channels):
            cross += before[n, tx, rx] * after[n, tx, rx].conjugate()
            level += (before[n, tx, rx].real ** 2 + before[n, tx, rx].imag ** 2) / channels
        back = np.exp(1j * np.angle(cross))
        for rx in range(channels):
            total = 0.0
            for tx in range(antennas):
                change = after[n, tx, rx] * back - before[n, tx, rx]
                total += change.real**2 + change.imag**2
            changes[n] = max(changes[n], np.sqrt(total / level))
    return changes


def _outdoes_phase_noise(step: Step, before: Array, after: Array) -> bool:
    """Antennas send in turn, so phase noise moves each by itself, and all channels agree on it."""
    turns = (after * before.conj()).sum(axis=2)
    apart = np.abs(np.angle(turns[:, 0] * turns[:, -1].conj()))
    deviation = 1.48 * np.median(apart) * (len(apart) >= FEWEST_CHANGES)  # of a Gaussian
    return bool(step.common != 1 or np.abs(step.gains - 1).max() > SIGMAS * deviation)


def _usual_change(series: Array, size: int) -> float:
    blocks = _blocks(series[: 16 * size], size)
    return float(np.sort(largest_changes(blocks[:-2], blocks[2:]))[7])


def _peaks(changes: Array, least: float) -> list[int]:
    peaks: list[int] = []
    for at in np.argsort(-changes)[: 4 * MOST_STEPS].tolist():
        if changes[at] > least and all(abs(at - other) > 2 for other in peaks):
            peaks.append(at)
    return sorted(peaks[:MOST_STEPS])


def _chatters(changes: Array, at: int) -> bool:
    """Return whether a change is one of many, as between slots that were heard and filled in.

    A step and its way back are two comparisons each.
    """
    nearby = changes[max(at - REMEMBERED, 0) : at + REMEMBERED]
    return np.count_nonzero(nearby > changes[at] / 3) > 4


class Steps:
    """Follows the strongest delay's amplitude on each pair of elements.

    After a step the calibration is wrong until a step back, unless it is being `corrected`.
    """

    def __init__(self, profile: Profile, corrected: bool) -> None:
        self._profile, self._corrected = profile, corrected
        self._antennas = min(max(MOST_ROWS // profile.rx.channels, 2), profile.tx.elements)
        self._cell, self._size, self._next_s = 0, 1, 0.0
        self._last: Array | None = None  # the interval before
        self._bridges = False  # whether that is the one before it
        self._powers: Array | None = None
        self._changes = np.zeros(0)
        self._usual: float | None = None  # half the median of those
        self._errors: dict[int, Array] = {}  # of each side, since the start
        self._lasting: dict[int, Finding] = {}
        self._recheck = Recheck()

    def _series(self, evidence: Evidence) -> Array:
        """Return [frame, tx, rx] at the strongest delay."""
        observed, cell = evidence.observed, evidence.strongest_cell(self._cell)
        if cell != self._cell:
            self._cell, self._last = cell, None
        part = Observation(observed.wave, observed.values[:, -self._antennas :], observed.stage)
        series = part.filtered(bank(observed.wave)[1][:, cell])
        series = series.astype(complex)
        if evidence.header.interference and len(series) > 4 * MEDIAN_FRAMES:
            windows = sliding_window_view(series.view(float), MEDIAN_FRAMES, axis=0)
            series = np.sort(windows)[..., MEDIAN_FRAMES // 2].copy().view(complex)
        return series

    def __call__(self, evidence: Evidence) -> list[Finding]:
        profile, time_s, series = self._profile, evidence.header.time_s, self._series(evidence)
        broken = abs(time_s - self._next_s) > profile.tensor_frame_s
        last, self._last, self._next_s = self._last, series, time_s + profile.interval_s
        found: list[Finding] = []
        for frame, step in (steps := self._steps(series, None if broken else last, evidence)):
            found += self._taken(step, time_s + frame * profile.tensor_frame_s, inside=frame > 0)
            self._recheck.note(step.side, step.gains, is_sure=not evidence.header.interference)
            self._last = series[min(frame + 2 * BLOCK_FRAMES[-1], len(series) - 1) :]
        # A sign that flips halfway through an interval's only frame cancels there, as if the
        # channel had died. The frames on each side of that one tell which it was.
        gone = len(series) == 1 and any(np.abs(step.gains).min() < GONE for _, step in steps)
        self._bridges = gone and not self._bridges
        if self._bridges:
            self._last = last
        powers, self._powers = self._powers, self._channel_powers(evidence.observed)
        if not steps:
            across, static = None, series.mean(axis=0)  # a mean leaves out what moves
            if broken and last is not None:
                across = _step(last.mean(axis=0), static, self._usual, across=True)
            if seen := across or _power_step(powers, self._powers):
                found += self._taken(seen, time_s, inside=False)
                self._recheck.note(seen.side, seen.gains, is_sure=not across)
            elif (refuted := self._recheck.refuted(static)) and refuted[0] in self._lasting:
                self._add_error(refuted[0], 1 / refuted[1], self._lasting[refuted[0]])
        return [*found, *self._lasting.values()]

    def _channel_powers(self, observed: Observation) -> Array | None:
        """Return the channels' powers where movers change the amplitudes from frame to frame."""
        if self._profile.free_running or self._profile.rx.channels < FEWEST_CHANNELS:
            return None
        slots = observed.values[-1, -self._antennas :]
        if slots.strides[1] == slots.itemsize:  # as they arrived, so I and Q of all lie in a row
            parts = slots.swapaxes(1, 2).view(slots.real.dtype)
            return np.asarray(np.einsum("tnr,tnr->r", parts, parts).reshape(-1, 2).sum(axis=1))
        return np.asarray(power(slots).sum(axis=(0, 2)))

    def _steps(
        self, series: Array, last: Array | None, evidence: Evidence
    ) -> list[tuple[int, Step]]:
        """Return the steps in [frame, tx, rx], which follows `last` at once, and their frames."""
        if evidence.number % CHOOSE_EVERY == 0:
            sizes = [
                size
                for size in BLOCK_FRAMES
                if size == 1 or len(series) >= 16 * size + MEDIAN_FRAMES
            ]
            self._size = min(sizes, key=lambda n: _usual_change(series, n)) if sizes[1:] else 1
        size, bursts = self._size, bool(evidence.header.interference)
        least = max(LEAST_ACROSS_BREAK if bursts else LEAST_STEP, SIGMAS * (self._usual or 0))
        # A step inside a block is whole in the comparison of that block's two neighbours.
        lag, blocks = min(len(series), 2), _blocks(series, size)
        earlier = _blocks(series[:0] if last is None else last[-lag * size :], size)
        joined = np.concatenate([earlier, blocks])
        before, after = joined[:-lag], joined[lag:]
        changes = largest_changes(before, after)
        self._changes = np.concatenate([self._changes, changes])[-max(REMEMBERED, len(changes)) :]
        if len(self._changes) >= FEWEST_CHANGES:
            self._usual = float(np.sort(self._changes)[len(self._changes) // 2]) / 2
        return [
            (max(at + lag - 1 - len(earlier), 0) * size, step)
            for at in _peaks(changes, least / 2)
            if not (bursts and _chatters(changes, at))
            and (step := _step(before[at], after[at], self._usual, across=bursts))
            and (step.side or _outdoes_phase_noise(step, before, after))
        ]

    def _taken(self, step: Step, when_s: float, inside: bool) -> Iterator[Finding]:
        """Note a step, and yield what it does to this interval."""
        if step.common != 1 and inside:
            yield Finding(
                "gain_step",
                f"the gain of all channels steps by {decibels(step.common**2):+.1f} dB near "
                f"{when_s:.4f} s. Turn automatic gain control (AGC) off.",
                "all",
            )
        if not len(which := np.flatnonzero(step.gains != 1)):
            return
        gain = step.gains[which[np.abs(step.gains[which] - 1).argmax()]]
        start = (
            f"{named(SIDES[step.side], which.tolist())} off from {when_s:.4f} s on, by a step of"
        )
        if abs(np.log(abs(gain) + 1e-9)) > abs(np.angle(gain)) or abs(gain) < GONE:
            finding = Finding(
                "gain_step",
                f"{start} {decibels(abs(gain) ** 2):+.1f} dB in gain. Turn automatic gain control "
                "(AGC) off, check the connectors, and calibrate again.",
            )
        else:
            finding = Finding(
                "phase_step",
                f"{start} {np.angle(gain, deg=True):+.0f}° in phase. An oscillator has probably "
                "locked anew, or a device lost whole frames. Calibrate again, or give "
                "[direct_path] in the profile and pass --correct.",
            )
        if inside or not self._corrected:
            yield finding
        if not self._corrected and GONE < abs(gain) < 1 / GONE:
            self._add_error(step.side, step.gains, finding)

    def _add_error(self, side: int, gains: Array, finding: Finding) -> None:
        errors = self._errors[side] = self._errors.get(side, 1) * gains
        errors[np.abs(errors - 1) < LEAST_STEP * (1 + np.abs(gains - 1))] = 1  # stepped back
        self._lasting[side] = finding
        if (errors == 1).all():
            del self._lasting[side]
