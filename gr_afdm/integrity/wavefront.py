"""Whether the direct path is one wavefront, and arrives where the profile puts it.

A dominant path is a product of a transmit and a receive signature, whatever the elements do to it.
Only calibrated elements in the right order make those the surveyed wavefronts.
"""

from collections import deque
from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from gr_afdm.calibration.drift import Drift
from gr_afdm.calibration.snapshot import wavefronts
from gr_afdm.dsp.arrays import Array, cis, energy, power
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.errors import named
from gr_afdm.estimation.direct_path import surveyed_angles
from gr_afdm.integrity.evidence import Evidence, bank
from gr_afdm.integrity.monitor import Finding
from gr_afdm.integrity.recheck import mean_channel
from gr_afdm.integrity.remedies import undo
from gr_afdm.settings.profile import Profile

# The dominant path's share of the energy at its delay, from which a reversal shows, from which one
# array's fault does, and from which it is hardly an echo round a partition. The first two are set
# on 500 emulated rooms, and checked on others in benchmarks/monitors.py. An echo had up to 0.91.
VISIBLE, LIKELY, DOMINANT = 0.45, 0.6, 0.92
SURVEY_SINE = 0.1  # how far the direct path may be off: 6° to 8°, for a tape measure and a floor
# The phase error that a sound signature may have, root mean square: for coupling of -14 dB, and
# times the amplitude of the other paths for what those add.
COUPLING_DEG, ECHOES_DEG = 20.0, 35.0
GROSS_DEG = 40.0  # where no wiring explains it. Rooms give up to 30°, and random phases about 55°
CERTAIN_DEG = 12.0  # random phases on four elements fit one given wiring so well once in 400
# Root mean square. In the benchmark of faults, errors within ±10° (5.8°) do no harm, and those
# within ±20° (11.5°) lose the walker.
STALE_DEG = 8.0
FLAT_WAVELENGTHS = 2  # from the centre; so far, a wave from 10 λ bends by under 1.3 rad
# A blend of the direct path and one echo: the least amplitude of the first against the second, and
# how much of the room's other paths may be left on that array. Set on 900 emulated rooms.
FADED, LEFT_OF_OTHERS = 1 / 3, 0.25
FEWEST_BLENDED = 4  # elements. Two waves fit any signature of fewer
MOST_PERMUTED = 5  # elements. A longer array is only tried reversed, and by halves and pairs
CHECK_EVERY_S = 0.2  # `Steps` sees what happens between
# A slow walker's echo stays in one interval's mean, but not in the mean of so many checks.
AVERAGED = 8
# The squared correlation with that mean, under which the channel itself has changed. One of four
# channels that turns by 90° leaves 0.63.
SAME_CHANNEL = 0.7


class Side(NamedTuple):
    name: str
    signature: Array
    offsets: Array  # in wavelengths
    wave: Array  # the surveyed wavefront


def _errors_deg(signatures: Array, side: Side, reach: float) -> tuple[Array, Array]:
    """Return the phase errors of [..., element] from the nearest wave, and that wave's offset.

    The wave's sine is at most `reach` from the surveyed one.
    """
    steps = int(8 * reach * np.ptp(side.offsets)) + 2
    sines = np.linspace(-reach, reach, 2 * steps + 1)
    beams = cis(-2 * np.pi * np.outer(sines, side.offsets))
    left = cis(np.angle(signatures)) * side.wave.conj()
    best = power(left @ beams.T).argmax(axis=-1)
    left = left * beams[best]
    return np.angle(left * left.sum(axis=-1, keepdims=True).conj(), deg=True), sines[best]


def _misfit_deg(signatures: Array, side: Side, reach: float = SURVEY_SINE) -> Array:
    return np.asarray(np.sqrt(np.mean(_errors_deg(signatures, side, reach)[0] ** 2, axis=-1)))


def _is_blend(side: Side, others: float) -> bool:
    """Return whether a signature is the surveyed wave and one echo, as well as this room allows.

    The floor may fade the direct path until a wall's echo, which shares its other angle, is the
    stronger. `others` is the share that all other paths have in this room.
    """
    if len(side.signature) < FEWEST_BLENDED:
        return False
    sines = np.linspace(-1, 1, int(32 * np.ptp(side.offsets)) + 1)
    echoes = cis(2 * np.pi * np.outer(sines, side.offsets)) * side.wave
    echoes = echoes[power(echoes @ side.wave.conj()) < len(side.wave) ** 2 / 2]  # a beam away
    pairs = np.stack([np.broadcast_to(side.wave, echoes.shape), echoes], axis=2)
    gains = np.linalg.pinv(pairs) @ side.signature
    left = power((pairs @ gains[..., None])[..., 0] - side.signature).sum(axis=1)
    direct, echo = np.abs(gains[left.argmin()])
    return bool(
        left.min() < LEFT_OF_OTHERS * others * energy(side.signature) and direct > FADED * echo
    )


def _orders(count: int) -> Array:
    """Return ways to mix up cables, the reversal first."""
    straight = np.arange(count)
    if count <= MOST_PERMUTED:
        return np.array(list(permutations(straight))[:0:-1])
    if count % 2:
        return straight[None, ::-1]
    return np.array([straight[::-1], np.roll(straight, count // 2), straight ^ 1])


class Wavefront:
    """While other paths hide the direct one, a verdict stands for as long as it had been upheld."""

    def __init__(self, profile: Profile, corrected: bool, drift: Drift | None) -> None:
        self._drift = drift
        self._profile, self._corrected, self._angles = profile, corrected, surveyed_angles(profile)
        aoa_deg, aod_deg = (0, 0) if self._angles is None else self._angles
        self._waves = wavefronts(profile, aoa_deg, profile.baseline_m, aod_deg)
        # With a shared clock there need be no direct path at all, and leakage is no wavefront.
        self._is_there = (profile.free_running and not profile.is_monostatic) or bool(
            profile.direct_path
        )
        self._verdict: list[Finding] = []
        self._checked_s, self._upheld = -np.inf, 0
        self._statics: deque[Array] = deque(maxlen=AVERAGED)

    def __call__(self, evidence: Evidence) -> list[Finding]:
        header = evidence.header
        due = not 0 <= header.time_s - self._checked_s < CHECK_EVERY_S
        if due and (self._is_there or self._angles is not None):
            self._checked_s = header.time_s
            self._judge(evidence)
        error_deg = header.calibration_error_deg or 0
        miswired = any(finding.flag in ("channel_order", "inverted") for finding in self._verdict)
        stale_deg = max(STALE_DEG, 2 * self._drift.doubt_deg if self._drift else 0)
        if miswired or self._corrected or error_deg < stale_deg:
            return self._verdict
        return [
            Finding(
                "calibration",
                f"element phases are {error_deg:.0f}° off the direct path, so "
                "angles will be wrong. Calibrate again, or pass --correct to follow it.",
            )
        ]

    def _judge(self, evidence: Evidence) -> None:
        profile, (delays, filters) = self._profile, bank(self._profile.waveform)
        cell = evidence.strongest_cell()
        if not self._is_there:
            direct = (profile.baseline_m or 0) / LIGHT_MPS * profile.waveform.bandwidth_hz
            if abs(delays[cell] - direct) > 0.5:
                return
        mean = evidence.mean or evidence.observed.mean()
        # Half a sample before the peak, the echoes have not yet risen.
        static = mean.filtered(filters[:, max(cell - 1, 0)])[0].astype(complex)
        if not static.any():
            return
        tx, values, rx = np.linalg.svd(self._averaged(static), full_matrices=False)
        # An echo that shares one of its angles hides in that product. Half its power ripples the
        # amplitudes, which no wiring does, and half the phases.
        even = [np.abs(signature).sum() ** 2 / len(signature) for signature in (tx[:, 0], rx[0])]
        share = values[0] ** 2 / energy(values) * (even[0] * even[1]) ** 2
        # With one antenna, nothing shows the other paths. Allow for one 10 dB down.
        others = np.sqrt(1 - share if len(values) > 1 else 1 - DOMINANT)
        sides = [
            Side("transmit antenna", tx[:, 0], profile.tx.offsets_wavelengths, self._waves[0]),
            Side("receive channel", rx[0], profile.rx.offsets_wavelengths, self._waves[1]),
        ]
        allowed_deg = COUPLING_DEG + ECHOES_DEG * others
        if found := list(self._findings(sides, allowed_deg, share)) if share > VISIBLE else []:
            self._verdict, self._upheld = found, self._upheld + 1
        else:
            self._upheld = 0 if share > DOMINANT else max(self._upheld - 1, 0)
            self._verdict = self._verdict if self._upheld else []

    def _averaged(self, static: Array) -> Array:
        """Take a static channel [tx, rx], and return the mean of the latest that are like it."""
        static = static / np.linalg.norm(static)
        if self._statics:
            usual = mean_channel(self._statics)
            if abs(np.vdot(usual, static)) ** 2 < SAME_CHANNEL * energy(usual):
                self._statics.clear()
        self._statics.append(static)
        return mean_channel(self._statics)

    def _findings(self, sides: list[Side], allowed_deg: float, share: float) -> Iterator[Finding]:
        sides = [side for side in sides if len(side.signature) > 1]
        off = [side for side in sides if self._angles is None or not self._fits(side, allowed_deg)]
        off = [side for side in off if self._angles is None or not _is_blend(side, 1 - share)]
        # An echo is off on both sides, and may then fit one of many wirings by chance.
        one_sided = len(off) == 1 and share > LIKELY
        if self._angles is not None:
            faults = [self._miswired(side, allowed_deg, one_sided) for side in off]
            if all(faults):
                yield from filter(None, faults)
                return
            off = [
                side
                for side in off
                if not self._fits(side, min(2 * allowed_deg - COUPLING_DEG, GROSS_DEG))
            ]
        if not (off and self._is_there and share > LIKELY) or self._corrected:
            return
        is_direct = self._angles is not None and (one_sided or share > DOMINANT)
        if max(map(self._bent_deg, off)) > (allowed_deg if is_direct else GROSS_DEG):
            yield Finding(
                "calibration",
                "the direct path does not look like one wavefront, so angles will be wrong. "
                "Calibrate the arrays and pass --calibration, and check the cables' order.",
            )
        elif is_direct:
            yield self._elsewhere(off[-1])

    @staticmethod
    def _fits(side: Side, allowed_deg: float) -> bool:
        errors = _errors_deg(side.signature, side, SURVEY_SINE)[0]
        heard = np.abs(side.signature) > np.median(np.abs(side.signature)) / 2
        return bool(np.sqrt(np.mean(errors**2)) < allowed_deg and (abs(errors[heard]) < 120).all())

    @staticmethod
    def _bent_deg(side: Side) -> float:
        """Return the misfit of the array's middle to any plane wave."""
        near = np.abs(side.offsets) <= max(FLAT_WAVELENGTHS, np.abs(side.offsets).min())
        middle = Side(side.name, side.signature[near], side.offsets[near], np.ones(near.sum()))
        return float(_misfit_deg(middle.signature, middle, 1.0))

    def _miswired(self, side: Side, allowed_deg: float, any_way: bool) -> Finding | None:
        """Return the wiring that explains a signature. Unless `any_way`, only a reversal may."""
        profile, signature, count = self._profile, side.signature, len(side.signature)
        any_way &= not self._corrected  # random phases fit too many, and a sign is corrected
        orders = _orders(count)[: None if any_way else 1]
        doubled = side._replace(wave=side.wave**2)  # a sign does not show in a signature's square
        slope = _errors_deg(signature**2, doubled, 2 * SURVEY_SINE)[1] / 2
        left = signature * side.wave.conj() * cis(-2 * np.pi * slope * side.offsets)
        flipped = (left * np.sqrt((left**2).sum()).conj()).real < 0
        flipped ^= flipped.sum() > count / 2 or (flipped.sum() == count / 2 and flipped[0])
        tried = np.vstack([signature[orders], np.where(flipped, -signature, signature)])
        # Of those that fit, the one that needs the least error of the survey is likeliest.
        misfits, exact = _misfit_deg(tried, side), _misfit_deg(tried, side, SURVEY_SINE / 5)
        exact[0] *= 0.8  # a reversal is the usual mistake
        best = int(exact.argmin())
        inverted = best == len(orders)
        if misfits[best] > CERTAIN_DEG + (allowed_deg - COUPLING_DEG) / 2:
            return None
        if (inverted and not any_way) or (self._corrected and count < 3):
            return None
        start = "the direct path is not where the profile puts it, but would be if"
        certain = "receive" in side.name and bool(np.sort(exact)[1] > 2 * exact[best] + 5)
        if inverted:
            channels = np.flatnonzero(flipped).tolist()
            which = named(side.name, channels).removesuffix(" is").removesuffix(" are")
            offer = f" {undo(profile, 'inverted', channels)}" * certain
            return Finding(
                "inverted",
                f"{start} {which} had the opposite sign. A divider or a balun may have inverted "
                f"it. Calibrate the arrays and pass --calibration.{offer}",
                side.name,
            )
        order = "the opposite order" if best == 0 else f"the order {orders[best].tolist()}"
        offer = f" {undo(profile, 'order', orders[best].tolist())}" * certain
        return Finding(
            "channel_order",
            f"{start} the {side.name}s were in {order}. Check the cables: seen from behind the "
            f"array, the indices rise to the left.{offer}",
            side.name,
        )

    def _elsewhere(self, side: Side) -> Finding:
        assert self._angles is not None
        end = side.name.startswith("transmit")
        sine = (
            np.sin(np.radians(self._angles[int(end)])) + _errors_deg(side.signature, side, 1.0)[1]
        )
        angle = np.degrees(np.arcsin((sine + 1) % 2 - 1))
        return Finding(
            "direct_path",
            f"the direct path has an {'AoD' if end else 'AoA'} near {angle:.0f}°, but the profile "
            f"puts it at {self._angles[int(end)]:.0f}°. Check position_m, facing_deg and "
            "[direct_path], the cables' order, and the calibration.",
        )
