"""One trial: a seeded channel, and each method's wrong bits and packets on one receive antenna.

The samples pass the emulator. Another modulation differs only in its data slots: it has the same
pilots, bits, channel and noise as AFDM.
"""

import json
import zlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import gammaincinv
from threadpoolctl import threadpool_limits

from gr_afdm.channel.emulator import heard_of
from gr_afdm.dsp.arrays import Array, cis, decibels, delay_ramp
from gr_afdm.evaluation.ber.settings import BerSettings
from gr_afdm.link.cancellation import cancelled
from gr_afdm.link.channel import Channel, ChannelEstimator
from gr_afdm.link.coding import GOLDEN, Code
from gr_afdm.link.demapper import demap
from gr_afdm.link.equaliser import equalise
from gr_afdm.link.viterbi import NoDecoder, Viterbi
from gr_afdm.receiver.link_slots import Batch, spectrum_width
from gr_afdm.receiver.symbols import cut_windows, to_band
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Path, Scene
from gr_afdm.waveform.daft import demodulate
from gr_afdm.waveform.frame import data_frames, mean_power
from gr_afdm.waveform.modulations import compared_as, modulated
from gr_afdm.waveform.qam import to_bits

# Three paths, after Bemani et al. (IEEE TWC, 2023): their delays in samples, and the largest
# Doppler in subcarriers.
DELAYS, MOST_DOPPLER = (0, 1, 2), 2.0


def drawn_paths(settings: BerSettings, trial: int) -> list[Path]:
    """Return a trial's paths, which have a mean power of 1 in all: Rayleigh, with Jakes's Dopplers.

    The trials take even quantiles of the total power, since its rare fades decide a low BER.
    """
    wave, rng = settings.profile.waveform, np.random.default_rng([settings.seed, trial])
    if settings.scene:
        powers = np.array([10 ** (path.gain_db / 10) for path in settings.scene.path])
        places = [(path.delay_s, path.doppler_hz) for path in settings.scene.path]
        powers /= powers.sum()
    else:
        quantile = (np.random.default_rng(settings.seed).random() + trial * GOLDEN) % 1
        total = gammaincinv(len(DELAYS), quantile) / len(DELAYS)
        powers = total * rng.dirichlet(np.ones(len(DELAYS)))
        dopplers = MOST_DOPPLER * wave.spacing_hz * np.cos(2 * np.pi * rng.random(len(DELAYS)))
        places = list(zip(np.divide(DELAYS, wave.bandwidth_hz), dopplers, strict=True))
    return [
        Path(aoa_deg=0, delay_s=s, doppler_hz=hz, gain_db=decibels(p), phase_deg=360 * rng.random())
        for (s, hz), p in zip(places, powers, strict=True)
    ]


def known_channel(profile: Profile, paths: list[Path], snr_db: float) -> Channel:
    """Return what a perfect measurement would give, in the receiver's own scale."""
    wave, size = profile.waveform, profile.waveform.subcarriers
    middle_s = (wave.prefix + (size - 1 / wave.oversampling) / 2) / wave.bandwidth_hz
    times_s = middle_s + profile.frame_s * np.arange(profile.frames)
    responses = [
        np.outer(
            cis(np.radians(path.phase_deg or 0) + 2 * np.pi * path.doppler_hz * times_s),
            delay_ramp(path.delay_s * wave.bandwidth_hz, size) * 10 ** (path.gain_db / 20),
        )
        for path in paths
    ]
    return Channel(
        np.array([path.doppler_hz / wave.spacing_hz for path in paths]),
        np.array(responses, np.complex64)[:, :, None] / np.float32(np.sqrt(size)),
        np.full((1, spectrum_width(profile)), 10 ** (-snr_db / 10) / size, np.float32),
    )


def _heard(profile: Profile, scene: Scene, symbols: Array) -> Array:
    """Return the spectra [frame, slot, 1, bin] of the frames that carry some symbols."""
    wave, pieces = profile.waveform, heard_of(profile, scene, [data_frames(profile, symbols)])
    samples = np.concatenate([piece for piece in pieces if isinstance(piece, np.ndarray)])
    windows = cut_windows(samples[:, 0].reshape(profile.frames, -1, 1, wave.slot_samples), wave)
    return to_band(windows, wave, out=np.empty((*windows.shape[:3], spectrum_width(profile)), "c8"))


@lru_cache(maxsize=2)
def _prepared(text: str) -> tuple[BerSettings, Code, Viterbi | None]:
    settings = BerSettings.model_validate(json.loads(text))
    code = Code(settings.profile)
    try:
        return settings, code, Viterbi(code)
    except NoDecoder:
        return settings, code, None


def run_trial(
    text: str, _: Mapping[str, Any], point: tuple[Any, ...], trial: int
) -> dict[str, Any]:
    """Return each method's share of wrong bits before decoding, and of wrong packets after it."""
    (settings, code, viterbi), snr_db = _prepared(text), point[0]
    profile, paths = settings.profile, drawn_paths(settings, trial)
    assert profile.link
    wave, each, antennas = profile.waveform, profile.link.bits_per_symbol, profile.tx.elements
    rng = np.random.default_rng([settings.seed, trial, zlib.crc32(repr(snr_db).encode())])
    # A scene's SNR is of the mean power, with the silences. This one is of a data symbol, Es/N0.
    scene_db = snr_db + decibels(mean_power(profile))
    scene = Scene(path=tuple(paths), snr_db=scene_db, seed=int(rng.integers(2**31)))
    packets = rng.integers(0, 256, (profile.frames, profile.packet_bytes), np.uint8)
    symbols = code.encode(packets)
    bits, results = to_bits(symbols, each).reshape(len(symbols), -1), {}
    with threadpool_limits(1, "blas"):
        for name in settings.methods:
            own = compared_as(wave, name.split("-")[0])
            sent = demodulate(modulated(symbols, own), wave.c1, wave.c2)
            spectra, is_measured = _heard(profile, scene, sent), "-" in name
            channel = (
                ChannelEstimator(profile)(Batch.of_aligned(spectra[:, :antennas]))
                if is_measured
                else known_channel(profile, paths, snr_db)
            )
            data = spectra[:, antennas:]
            equalised = equalise(profile, channel, Batch.of_aligned(data))
            first = demap(own, each, equalised, follows_phase=is_measured)
            soft = (
                cancelled(profile, channel, data, first) if name == "afdm-ep" else first.soft(each)
            )
            wrong = (viterbi(soft) != packets).any(axis=1).mean() if viterbi else None
            results[name] = {"ber": float(((soft > 0) != bits).mean()), "per": wrong}
    warnings = (
        [] if viterbi else ["the packet error rate needs GNU Radio's decoder on the workers."]
    )
    return {"point": list(point[:2]), "trial": trial, "methods": results, "warnings": warnings}
