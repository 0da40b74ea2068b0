"""A scene that stands still: its average over a recording, and its echoes rebuilt from targets."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft

from gr_afdm.dsp.alignment import match
from gr_afdm.dsp.arrays import Array, cis, delay_ramp, energy, power
from gr_afdm.dsp.geometry import steering
from gr_afdm.estimation.response import responses, subspace
from gr_afdm.receiver.interval import Interval
from gr_afdm.receiver.levels import clipping
from gr_afdm.receiver.symbols import from_band
from gr_afdm.receiver.tensor import as_symbols, as_tensor
from gr_afdm.report import Target
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import Waveform
from gr_afdm.waveform.daft import demodulate, modulate


class Snapshot(NamedTuple):
    """The average of a recording's frames."""

    spectra: Array  # [tx, channel, bin]
    noise: float  # per entry
    wander_deg: float  # how far the channels' phases moved against each other, root mean square
    clipped: list[int]  # channels
    flags: list[str]
    late_s: float = 0.0  # by how much its slots were cut late


def spectra_of(tensor: Array, wave: Waveform) -> Array:
    """Return a one-frame tensor as [tx, rx, bin]."""
    return fft.fft(
        modulate(as_symbols(tensor)[0].astype(complex), wave.c1, wave.c2), norm="forward"
    )


def tensor_of(spectra: Array, wave: Waveform) -> Array:
    """Return spectra [tx, rx, bin] as a one-frame tensor."""
    return as_tensor(demodulate(from_band(spectra[None].astype(complex)), wave.c1, wave.c2))


def delay_basis(wave: Waveform) -> Array:
    """Return orthonormal spectra, [bin, dimension], that give a static echo's coordinates."""
    # Down to -80 dB, so that little of an echo is left to pass for noise.
    symbols = subspace(wave, 0.0, 1e-8).basis.conj().T
    return fft.fft(modulate(symbols, wave.c1, wave.c2), norm="ortho").conj().T


def noise_of(spectra: Array, wave: Waveform) -> float:
    """Return the power per entry where no static echo reaches."""
    basis, spectra = delay_basis(wave), spectra.astype(complex)
    outside = energy(spectra) - energy(spectra @ basis)
    count = spectra[..., 0].size * max(wave.used - basis.shape[1], 1)
    return max(outside / count, 1e-12 * energy(spectra) / spectra.size, 1e-300)


def average(intervals: Iterable[Interval]) -> Snapshot:
    """Return the mean of all frames. Each interval has its own phase, which is taken off."""
    total, count, wander = np.zeros(0), 0, 0.0
    clipped: set[int] = set()
    flags: set[str] = set()
    for interval in intervals:
        clipped.update(clipping(interval.raw) if len(interval.raw) else ())
        flags.update(interval.header.flags or ())
        wave = interval.observed.wave
        mean = interval.observed.mean().spectra()[0].astype(complex)
        if count:
            size = wave.subcarriers
            (gain,), (delay,) = match(mean.reshape(1, -1, size), total.reshape(1, -1, size))
            mean *= delay_ramp(-delay, size) * cis(-np.angle(gain))
            cross = (mean * total.conj()).sum(axis=2)
            wander += max(np.mean(np.angle(cross.sum(axis=side)) ** 2) for side in (0, 1))
        total, count = total + mean if count else mean, count + 1
    spectra = total / count
    wander_deg = np.degrees(np.sqrt(wander / max(count - 1, 1)))
    return Snapshot(
        spectra, noise_of(spectra, wave), float(wander_deg), sorted(clipped), sorted(flags)
    )


def wavefronts(
    profile: Profile, aoa_deg: float | None, range_m: float | None, aod_deg: float | None
) -> tuple[Array, Array]:
    """Return a path's response on the transmit array and on the receive array."""
    wavelength = profile.waveform.wavelength_m
    sines = np.sin(np.radians([aod_deg or 0.0, aoa_deg or 0.0]))
    return (
        steering(profile.tx_positions_m, wavelength, sines[0]),
        steering(profile.rx_positions_m, wavelength, sines[1], 1 / (range_m or np.inf)),
    )


def echo_modes(profile: Profile, targets: list[Target]) -> tuple[Array, Array, Array]:
    """Return static targets' responses over the antennas, the elements and the bins."""
    wave = profile.waveform
    sides = [wavefronts(profile, t.aoa_deg, t.range_m, t.aod_deg) for t in targets]
    tx, rx = (np.array(side) for side in zip(*sides, strict=True))
    delays = np.array([target.delay_s for target in targets]) * wave.bandwidth_hz
    symbols = responses(wave, delays, np.zeros(1))[:, 0]
    return tx, rx, fft.fft(modulate(symbols, wave.c1, wave.c2), norm="forward")


def rebuild(profile: Profile, spectra: Array, targets: list[Target]) -> tuple[Array, Array]:
    """Return the sum of static targets' echoes at the best gains, and each one's energy."""
    tx, rx, bins = echo_modes(profile, targets)
    products = np.prod([mode.conj() @ mode.T for mode in (tx, rx, bins)], axis=0)
    matched = np.einsum("trq,qt,qr->q", spectra @ bins.conj().T, tx.conj(), rx.conj())
    gains = np.linalg.lstsq(products, matched, rcond=1e-10)[0]
    outer = gains[:, None, None] * tx[:, :, None] * rx[:, None]
    return np.tensordot(outer, bins, (0, 0)), power(gains) * np.diag(products).real
