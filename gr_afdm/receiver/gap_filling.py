"""Putting back the slots that bursts took, by Wiener interpolation over frames.

Left empty, they would spread every echo over all Dopplers. The interpolator's spectrum is that of
the clean slots, found a few lines at a time as in CLEAN.
"""

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, cis
from gr_afdm.dsp.products import ThinMatrix
from gr_afdm.receiver.interference import echo_space
from gr_afdm.settings.sections import Waveform

FEWEST_FRAMES = 8  # with fewer there is nothing to interpolate from
MOST_SHARE = 0.9  # past this, the bursts are the noise, and the slots are left as they are
# Limits of cost. Each round takes the gaps' sidelobes down by 10 dB or more.
STRETCH, ROUNDS, MOST_LINES, MOST_CHANNELS = 256, 3, 48, 4
TOGETHER = 0.1  # lines down to this share of the strongest are added at once
NOISE_SIGMAS = 5  # of the summed noise, which 512 lines pass with a chance under 0.1%


def noise_gain(share: float, frames: int) -> float:
    """Return the noise on an echo over the noise between echoes, once `share` has been filled.

    An echo is measured on fewer slots, and the filled ones hold no noise of their own.
    """
    return 1 / (1 - min(share, MOST_SHARE)) ** 2 if frames >= FEWEST_FRAMES else 1.0


def _interpolators(heard: Array, clean: Array) -> tuple[Array, Array]:
    """Return tones [frame, line], and each antenna's weights [tx, line, frame] that fit them.

    `heard` is [tx, frame, value] at unit noise, and `clean` [tx, frame].
    """
    frames, counts = heard.shape[1], clean.sum(axis=1)
    mask = clean[..., None].astype(np.float32)
    heard = (
        heard - (heard * mask).sum(axis=1, keepdims=True) / counts[:, None, None].astype("f4")
    ) * mask
    values = heard.shape[0] * heard.shape[2]
    priors, left = np.zeros(2 * frames), heard  # each line's power per value, in noises
    priors[0] = 1e9
    for number in range(ROUNDS):
        lines = fft.fft(left, 2 * frames, axis=1).view(np.float32)
        excess = np.einsum("tlk,tlk->l", lines, lines) / (counts.mean() * values) - 1
        found = np.flatnonzero(excess > max(TOGETHER * excess.max(), NOISE_SIGMAS / values**0.5))
        if number and not len(found):
            break
        for step in (-1, 0, 1):  # a line off the grid needs its neighbours
            near = (found + step) % len(priors)
            priors[near] = np.maximum(priors[near], excess[found] / counts.mean())
        chosen = np.argsort(-priors)[: min(np.count_nonzero(priors), MOST_LINES)]
        tones = cis(np.pi * np.outer(np.arange(frames), chosen) / frames)
        seen = tones.conj().T * clean[:, None]
        ridge = np.maximum(1 / priors[chosen], 1e-7 * frames * (chosen > 0))  # single precision
        weights = (np.linalg.inv(seen @ tones + np.diag(ridge)) @ seen).astype(np.complex64)
        tones = tones.astype(np.complex64)
        if number < ROUNDS - 1:
            left = (heard - tones @ (weights @ heard)) * mask
    return tones, weights


def fill_gaps(spectra: Array, hits: Array, noise: float, wave: Waveform) -> None:
    """Replace the slots `hits` [frame, tx] of aligned spectra, whose clean bins hold `noise`."""
    if len(spectra) < FEWEST_FRAMES:
        return
    space, still = echo_space(wave)
    for frames in np.array_split(np.arange(len(spectra)), -(-len(spectra) // STRETCH)):
        part, hit = spectra[frames[0] : frames[-1] + 1], hits[frames]
        if not hit.any() or hit.mean(axis=0).max() > MOST_SHARE:
            continue
        some = np.ascontiguousarray(part[:, :, :: -(-part.shape[2] // MOST_CHANNELS)])
        heard = ThinMatrix(space[:, :still].conj())(some.reshape(-1, some.shape[3]))
        heard = heard.reshape(*hit.shape, -1).swapaxes(0, 1) / np.float32(np.sqrt(noise))
        tones, weights = _interpolators(np.ascontiguousarray(heard), ~hit.T)
        for antenna, missing in enumerate(hit.T):
            rows = part[:, antenna].reshape(len(part), -1)
            filled = tones[missing] @ (weights[antenna] @ rows)
            part[missing, antenna] = filled.reshape(-1, *part.shape[2:])
