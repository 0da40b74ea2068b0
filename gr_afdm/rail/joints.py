"""Aligning a rail's stops with each other, and naming those that do not fit.

Radios restart between stops, so each has its own gain, phase and time. What two stops both heard
gives the difference: their shared elements, or the channel whose antenna stayed put.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from gr_afdm.calibration.snapshot import Snapshot, delay_basis
from gr_afdm.dsp.alignment import match
from gr_afdm.dsp.arrays import Array, decibels, delay_ramp, energy
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile

# A joint's misfit beyond noise, as a share of its signal. Under the first, its phase is good to
# 0.4°. Over the second it is worse than 7°, which no rail's play excuses: that is λ/10 with an
# echo 10 dB down and 35° away.
ALWAYS_FINE = 10 ** (-40 / 10)
NEVER_FINE = 10 ** (-15 / 10)
FALSE_REFUSALS = 1e-3  # of sweeps with nothing wrong but play
SAME_FILE = 1e-3  # of the misfit that two draws of the noise would leave


def outlier_ratio(joints: int) -> float:
    """Return how many times the median joint's misfit the worst may have by play alone.

    Play shifts the echoes' phases against each other by a Gaussian amount, so at worst a misfit is
    χ² with one degree of freedom. This is the threshold of an order-statistic CFAR test on that.
    """
    rank, edges = joints // 2 + 1, np.linspace(0, 1, 4001) ** 3
    shares = np.diff(special.betainc(rank, joints + 1 - rank, edges))  # of the median's quantile
    medians = special.erfinv((edges[1:] + edges[:-1]) / 2)
    ratios = np.geomspace(1, 1e8, 200)
    passes = special.erfc(np.outer(np.sqrt(ratios), medians)) / special.erfc(medians)
    refused = (1 - (1 - passes) ** (joints - rank)) @ shares  # by any of those over the median
    return float(ratios[np.argmax(refused < FALSE_REFUSALS)]) if joints > rank else np.inf


class Joint(NamedTuple):
    """How a stop must be scaled and delayed to continue another, and how well it then does."""

    gain: complex
    delay: float  # samples
    misfit: float  # the share of the common signal that still differs
    expected: float  # the share that noise alone would leave
    phase_variance: float

    @property
    def excess(self) -> float:
        return max(self.misfit - 2 * self.expected, 0.0)


class Rail:
    """The stops of one sweep, with their names for messages."""

    def __init__(self, profile: Profile, stops: list[Snapshot], names: list[str]) -> None:
        part = profile.rx.subarray
        assert part is not None
        self._profile, self._part, self.stops, self.names = profile, part, stops, names
        self._basis = delay_basis(profile.waveform)
        shared = list(range(part.channels - part.step))
        self._heard_before = [part.step + c for c in shared] + [part.channels] * part.reference
        self._heard_after = shared + [part.channels] * part.reference

    def _compare(self, first: int, rows: list[int], second: int, same_rows: list[int]) -> Joint:
        one, other = self.stops[first], self.stops[second]
        size = one.spectra.shape[2]
        wanted, got = (
            one.spectra[:, rows].reshape(-1, size),
            other.spectra[:, same_rows].reshape(-1, size),
        )
        (gain,), (delay,) = match(wanted[None], got[None], rounds=6)
        wanted, got = wanted @ self._basis, (got * delay_ramp(delay, size)) @ self._basis
        signal = energy(wanted) + 1e-300
        gain = np.sqrt(signal / (energy(got) + 1e-300)) * np.exp(1j * np.angle(gain))
        misfit = energy(wanted - gain * got) / signal
        noise = (one.noise + abs(gain) ** 2 * other.noise) / signal
        # What differs beyond noise is a few echoes, so it averages over the rows and no further.
        beyond = max(misfit - noise * (wanted.size + 2 * np.sqrt(wanted.size)), 0) / len(wanted)
        return Joint(complex(gain), float(delay), misfit, noise * wanted.size, (noise + beyond) / 2)

    def joint(self, first: int, second: int) -> Joint:
        """Return the joint as if `second` were the stop after `first`."""
        return self._compare(first, self._heard_before, second, self._heard_after)

    def _twins(self, first: int, second: int) -> Joint:
        channels = list(range(self._part.channels))
        return self._compare(first, channels, second, channels)

    def name(self, stop: int) -> str:
        return f"stop {stop + 1} ({self.names[stop]})"

    def checked_joints(self) -> list[Joint]:
        """Return the joints, or name the stop that is missing, repeated or out of place."""
        count, wanted = len(self.stops), self._profile.rx.stops
        joints = [self.joint(k, k + 1) for k in range(count - 1)]
        excess = [joint.excess for joint in joints]
        # Play that is under a tenth of the noise is lost in the scatter of the noise's own misfit.
        play = sorted(max(joint.misfit - joint.expected, joint.expected / 10) for joint in joints)
        most = outlier_ratio(len(play)) * play[len(play) // 2] if play else 0.0
        allowed = min(max(most, ALWAYS_FINE), NEVER_FINE)
        bad = [k for k, value in enumerate(excess) if value > allowed]
        self._refuse_repeats(joints, allowed)
        if count != wanted:
            fault = "missing" if count < wanted else "one too many"
            places = [f"between {self.name(k)} and {self.name(k + 1)}" for k in bad[:3]]
            where = (
                " and ".join(places) or "at an end of the rail, or where the data cannot show it"
            )
            raise AfdmError(
                f"the profile's rail has {wanted} stops, but {count} recordings were given. A stop "
                f"is {fault} {where}."
            )
        if bad:
            raise self._blame(bad, joints, allowed)
        return joints

    def _refuse_repeats(self, joints: list[Joint], allowed: float) -> None:
        """Two recordings of one place are alike, and their joint does not fit.

        Likeness alone proves nothing: where one step turns all echoes by about the same phase,
        true neighbours are alike too, and play can make them more so.
        """
        for k, joint in enumerate(joints):
            twin = self._twins(k, k + 1)
            same_file = twin.misfit < SAME_FILE * twin.expected
            unmoved = twin.excess < allowed < joint.excess
            if same_file or (unmoved and twin.misfit < self.joint(k + 1, k).misfit):
                raise AfdmError(
                    f"{self.name(k + 1)} repeats {self.name(k)}: the subarray did not move between "
                    "them. Leave one out, and record any stop that is then missing."
                )

    def _blame(self, bad: list[int], joints: list[Joint], allowed: float) -> AfdmError:
        first = bad[0]
        shuffled = len(bad) >= min(2, len(joints))  # a stop out of place breaks two joints
        for other in sorted({k for joint in bad for k in (joint, joint + 1)} - {first, first + 1}):
            if shuffled and self.joint(first, other).excess <= allowed:
                return AfdmError(
                    f"the stops are out of order: {self.name(other)} belongs after "
                    f"{self.name(first)}. Give the recordings in the order of the rail."
                )
        if shuffled and self.joint(first + 1, first).excess <= allowed:
            return AfdmError(
                f"the stops are out of order: {self.name(first + 1)} belongs before "
                f"{self.name(first)}. Give the recordings from the lowest element up."
            )
        if first + 1 in bad or first + 2 == len(self.stops):
            blamed = self.name(first + 1)
        else:
            blamed = self.name(0) if first == 0 else f"{self.name(first)} or {self.name(first + 1)}"
        return AfdmError(
            f"{blamed} is disturbed: its joint misfits by {decibels(joints[first].misfit):.0f} dB. "
            "The scene changed or the subarray was off its mark; record it again."
        )

    def joined(self, joints: list[Joint]) -> Array:
        """Return the whole array's spectra, [tx, element, bin]; shared elements are averaged."""
        part, elements = self._part, self._profile.rx.elements
        antennas, _, size = self.stops[0].spectra.shape
        total, visits = np.zeros((antennas, elements, size), complex), np.zeros(elements)
        gain, delay = 1 + 0j, 0.0
        for k, stop in enumerate(self.stops):
            if k:
                gain, delay = gain * joints[k - 1].gain, delay + joints[k - 1].delay
            place = slice(k * part.step, k * part.step + part.channels)
            total[:, place] += stop.spectra[:, : part.channels] * delay_ramp(delay, size) * gain
            visits[place] += 1
        return total / visits[:, None]
