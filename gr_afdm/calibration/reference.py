"""One reference path: whether its recording is good enough, and the calibration that it gives."""

from datetime import datetime, timezone
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gr_afdm.calibration.elements import Responses, fit_responses, plain_responses
from gr_afdm.calibration.result import RIPPLE_POINTS, Calibration, Element, Settings, radio_in_words
from gr_afdm.calibration.ripple import fit_ripple, without_tails
from gr_afdm.calibration.snapshot import Snapshot, rebuild
from gr_afdm.dsp.arrays import Array, decibels, energy, power
from gr_afdm.dsp.geometry import LIGHT_MPS
from gr_afdm.errors import AfdmError, log, named
from gr_afdm.receiver.levels import weak
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import DirectPath
from gr_afdm.settings.tables import validate

LIVE_INTERVALS = 4  # heard when calibrating from a radio; wander needs at least two
LEAST_SNR_DB = 26.0  # per element; a phase is then good to 1 / √(2 SNR), or 2°
# Empirical: test_a_poor_reference_is_refused_with_the_reason refuses -2 dB, and benchmarks/rooms.py
# calibrates under -7 dB.
STRONGEST_ECHO_DB = -5.0
LARGEST_RESIDUAL_DB = -17.0  # empirical: benchmarks/rooms.py
LARGEST_WANDER_DEG = 6.0  # empirical: test_a_dead_channel_or_drifting_phases_are_refused
FAINTEST_REFLECTOR_DB = 30  # under the leakage: a weaker path is the fit's own error
DEAD_DB = 20  # under the median element. Empirical: the same test

# An echo that the fit does not separate goes mostly into the elements' phases. What shows of it, as
# a residual or as unequal ripple, is so many times smaller. Empirical: benchmarks/rooms.py.
HIDDEN = 3.0
SPOILED_DEG = 2.0  # a phase deviation that costs about 0.5° of angle on four elements


class Measurement(NamedTuple):
    """The elements as one pose shows them."""

    path: DirectPath
    responses: Responses
    ripple: list[Array]  # Legendre series, [element, order], of the tx array and the rx array
    snr_db: float
    residual_db: float
    noise_deg: float
    echoes_deg: float  # what echoes may have cost the phases
    latency_s: float | None = None


def _refuse(reason: str, remedy: str) -> AfdmError:
    return AfdmError(f"this reference is too poor to calibrate from: {reason}. {remedy}.")


def _spoiled(found: Responses) -> tuple[str, str] | None:
    """Return why one pose will not do, and the remedy, if its echoes could not be fitted."""
    remedy = "Move away from walls and metal, use a cable, or average several --poses"
    if found.echo_db > STRONGEST_ECHO_DB:
        return f"an echo is only {-found.echo_db:.1f} dB under the known path", remedy
    if found.residual_db > LARGEST_RESIDUAL_DB:
        left = f"one still path and its echoes leave {found.residual_db:.0f} dB unexplained"
        return left, f"Check for movement, interference and the profile. {remedy}"
    return None


def _refuse_leakage(found: Responses, later_m: float) -> None:
    """Refuse a reflector that is outshone by the leakage, which comes so much earlier."""
    first, *echoes = found.paths
    for echo in echoes:
        is_strong = (echo.snr_db or 0) > (first.snr_db or 0) - FAINTEST_REFLECTOR_DB
        if is_strong and abs((echo.delay_s - first.delay_s) * LIGHT_MPS - later_m) < later_m / 4:
            raise _refuse(
                "its strongest path seems to be the leakage, with the known one after it",
                "Use a nearer or larger reflector, or turn the arrays face to face",
            )


def measure(
    profile: Profile,
    snapshot: Snapshot,
    path: DirectPath,
    cable_m: float | None = None,
    is_averaged: bool = False,
) -> Measurement:
    """Return what a still recording of `path` says of the elements. Refuse a poor one.

    A cable has a length, but its wave is plane. A pose that `is_averaged` may have any echoes.
    """
    if snapshot.clipped:
        raise _refuse(f"{named('receive channel', snapshot.clipped)} clipping", "Lower the gain")
    if flags := sorted(set(snapshot.flags) - {"dead_channel"}):
        raise _refuse(f"it is flagged as {' and '.join(flags)}", "Mend that, and record again")
    part = profile.at_one_stop()
    spectra, wave = snapshot.spectra[:, : part.rx.elements], part.waveform
    signal = power(spectra).sum(axis=2) - snapshot.noise * wave.used
    sides = {"transmit antenna": signal.sum(axis=1), "receive channel": signal.sum(axis=0)}
    if np.median(signal) * min(signal.shape) > snapshot.noise * 10 ** (LEAST_SNR_DB / 10):
        for name, powers in sides.items():
            if dead := weak(powers, DEAD_DB):
                raise _refuse(f"{named(name, dead)} dead, counting from 0", "Check the cables")
    snr_db = decibels(min(powers.min() for powers in sides.values()) / snapshot.noise)
    # Five deviations of the noise energy that was taken off `signal`.
    doubt_db = decibels(5 * np.sqrt(wave.subcarriers * max(signal.shape)))
    if snr_db < max(LEAST_SNR_DB, doubt_db):
        raise _refuse("the path is too weak", "Raise the gains, or record longer")
    noise_deg = float(np.degrees(10 ** (-snr_db / 20) / np.sqrt(2)))

    found = fit_responses(part, spectra, snapshot.noise, path)
    # From 40 dB on, noise gives 0.4° of phase, and cannot pass for wander.
    if snapshot.wander_deg > LARGEST_WANDER_DEG and snr_db > 2 * LEAST_SNR_DB - 12:
        raise _refuse(
            f"the channels' phases move by {snapshot.wander_deg:.0f}° during the recording",
            "Keep the scene still, and check that the channels share their oscillator",
        )
    if not found.paths:
        raise _refuse("no path is found in it", "Check the profile")
    if spoiled := _spoiled(found):
        if not is_averaged:
            raise _refuse(*spoiled)
        found = plain_responses(part, spectra, path)
    if profile.is_monostatic and path.range_m and not is_averaged:
        _refuse_leakage(found, path.range_m - (profile.baseline_m or 0))
    level = found.undo(spectra)
    noises = snapshot.noise * energy(found.undo(np.ones_like(spectra)))
    paths = without_tails(part, found.paths[0], list(found.paths))
    ripple = fit_ripple(part, level, noises / level.size, paths, path.range_m)
    energies = rebuild(part, level, paths)[1]
    left = max(ripple.left - noises, noises / np.sqrt(level.size)) / energies[0]
    # Echoes cannot have cost more than if they had not been fitted at all.
    shown = (
        ripple.unequal + max(ripple.left - noises * (1 + 3 / np.sqrt(level.size)), 0) / energies[0]
    )
    unfitted = energies[1:].sum() / energies[0] / 2 + HIDDEN * shown
    echoes_deg = float(np.degrees(np.sqrt(min(HIDDEN**2 * shown, unfitted))))
    length_m, latency_s = path.range_m if cable_m is None else cable_m, None
    if length_m is not None and not profile.free_running:
        heard_s = snapshot.late_s + paths[0].delay_s + ripple.delay / wave.bandwidth_hz
        latency_s = heard_s - length_m / LIGHT_MPS
    figures = snr_db, decibels(left), noise_deg, echoes_deg
    return Measurement(path, found, ripple.series, *figures, latency_s)


def _elements(profile: Profile, gains: Array, delays: Array, ripple: Array) -> tuple[Element, ...]:
    sampled = 1 + legendre.legval(np.linspace(-1, 1, RIPPLE_POINTS), ripple.T)
    shaped = bool(ripple.any())
    return tuple(
        Element(
            gain_db=round(decibels(abs(gain) ** 2), 4),
            phase_deg=round(float(np.degrees(np.angle(gain))), 4),
            delay_s=round(float(delay / profile.waveform.bandwidth_hz), 14),
            ripple_db=(10 * np.log10(power(values))).round(4).tolist() if shaped else None,
            ripple_deg=np.angle(values, deg=True).round(3).tolist() if shaped else None,
        )
        for gain, delay, values in zip(gains, delays, sampled, strict=True)
    )


def calibration_from(profile: Profile, measured: Measurement, **more: object) -> Calibration:
    """Return a measurement as a calibration. Warn if echoes may have spoiled it."""
    if measured.echoes_deg > SPOILED_DEG:
        log.warning(
            f"echoes may have spoiled this calibration: its phases are good only to about "
            f"{measured.echoes_deg:.0f}°. Move away from walls and metal, use a cable, or "
            "add poses."
        )
    found = measured.responses
    tx, rx = map(_elements, [profile] * 2, found.gains, found.delays, measured.ripple)
    keys = {
        "version": 2,
        "date": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "settings": Settings.of(profile),
        "radio": radio_in_words(profile),
        "reference": measured.path,
        "snr_db": round(measured.snr_db, 1),
        "residual_db": round(measured.residual_db, 1),
        "phase_std_deg": round(float(np.hypot(measured.noise_deg, measured.echoes_deg)), 4),
    }
    if measured.latency_s is not None:
        keys |= {"version": 3, "latency_s": round(measured.latency_s, 14)}
    return validate(Calibration, {**keys, "tx": tx, "rx": rx, **more}, "the calibration")


def calibrate_snapshot(
    profile: Profile, snapshot: Snapshot, path: DirectPath, cable_m: float | None = None
) -> Calibration:
    """Return the calibration that a still recording of `path` gives."""
    return calibration_from(profile, measure(profile, snapshot, path, cable_m))
