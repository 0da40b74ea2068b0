"""Targets that a radio's fault has made out of the static channel, which is far stronger."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from gr_afdm.calibration.snapshot import wavefronts
from gr_afdm.dsp.arrays import Array, cis, energy, parabola_peak, power
from gr_afdm.dsp.matrices import principal_axes
from gr_afdm.estimation.antennas import AntennaArray
from gr_afdm.estimation.parts import arrays
from gr_afdm.integrity.evidence import DELAY_STEP, bank, matched
from gr_afdm.integrity.monitor import Finding
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile

ALIKE = 0.9  # a squared correlation of signatures: a sixth of a beam's width
SAME_DELAY = 0.25  # samples, for the echoes that blend with the strongest static path
SIGMAS = 3
LEAST_IMAGE_DB = 3.0  # under its mover. A hard limiter's is as strong, but that shows as clipping


class Static:
    """An interval's static channel, at its strongest delay."""

    def __init__(self, profile: Profile, observed: Observation, mean: Observation) -> None:
        self._profile, self._observed, self._mean = profile, observed, mean

    @cached_property
    def _responses(self) -> Array:
        return matched(self._mean.spectra()[0], self._profile.waveform).astype(complex)

    @cached_property
    def _cell(self) -> float:
        powers = power(self._responses).sum(axis=(0, 1))
        return parabola_peak(powers, int(powers.argmax()))

    @property
    def channel(self) -> Array:
        """Its amplitudes, [tx, rx]."""
        return self._responses[..., round(self._cell)]

    @cached_property
    def strongest(self) -> tuple[Array, Array]:
        """Its strongest path's wavefronts on the two arrays."""
        tx = principal_axes(self.channel @ self.channel.conj().T)[:, -1]
        return tx, tx.conj() @ self.channel

    @cached_property
    def series(self) -> Array:
        """The same in each frame, with whatever moves there: [frame, tx, rx]."""
        filters = bank(self._profile.waveform)[1]
        return self._observed.filtered(filters[:, round(self._cell)]).astype(complex)

    def samples_after(self, target: Target) -> float:
        wave = self._profile.waveform
        return float(
            target.delay_s * wave.bandwidth_hz - bank(wave)[0][0] - self._cell * DELAY_STEP
        )

    def signatures(self, target: Target) -> Sequence[Array]:
        """Return a target's wavefronts on the transmit and the receive array."""
        return wavefronts(self._profile, target.aoa_deg, target.range_m, target.aod_deg)

    def tolerance(self, target: Target) -> float:
        """Return how far from the static channel's delay a target may seem to be, in samples."""
        return SIGMAS * (target.delay_std_s or 0) * self._profile.waveform.bandwidth_hz

    def is_shared(self, targets: Sequence[Target], side: int) -> bool:
        """Return whether any target has its delay, and its signature on one array."""
        near = [t for t in targets if abs(self.samples_after(t)) <= SAME_DELAY + self.tolerance(t)]
        if not near:
            return False
        sines = np.sin(np.radians([(t.aod_deg, t.aoa_deg)[side] or 0 for t in near]))
        curvatures = np.array([side / (t.range_m or np.inf) for t in near])
        signatures = self._arrays[side].responses(sines, curvatures)[0]
        return any(_are_alike(self.strongest[side], signature) for signature in signatures)

    @cached_property
    def _arrays(self) -> Sequence[AntennaArray]:
        return arrays(self._profile)


def _are_alike(one: Array, other: Array) -> bool:
    return bool(abs(np.vdot(one, other)) ** 2 >= ALIKE * energy(one) * energy(other))


def compression(static: Static, targets: Sequence[Target], profile: Profile) -> Iterator[Finding]:
    """An amplifier's third-order term mirrors each mover m about the static channel s, as s² m*.

    That image has the opposite Doppler, and comes no later than the static channel.
    """
    for mover, image in combinations(targets, 2):
        spread_hz = (mover.doppler_spread_hz or 0) + SIGMAS * (image.doppler_std_hz or 0)
        if (
            abs(mover.doppler_hz + image.doppler_hz) < spread_hz + 0.1 / profile.interval_s
            and abs(mover.doppler_hz) > 0.5 / profile.interval_s
            and (mover.snr_db or 0) - (image.snr_db or 0) > LEAST_IMAGE_DB
            and static.samples_after(image)
            < min(static.tolerance(image), static.samples_after(mover))
            and static.channel.size > 1
        ):
            mirrored = (
                cis(2 * np.angle(np.outer(*static.strongest)))
                * np.outer(*static.signatures(mover)).conj()
            )
            if _are_alike(mirrored, np.outer(*static.signatures(image))):
                yield Finding(
                    "compression",
                    "a mover has a mirror image at the opposite Doppler, so the receiver is "
                    "compressing the strongest path. Lower the gain.",
                )
                return
