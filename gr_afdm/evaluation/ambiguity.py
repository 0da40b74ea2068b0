"""The ambiguity function of one symbol, as a receiver that removes the prefix sees it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import FigureBase

from gr_afdm.dsp.arrays import Array, decibels, energy, power
from gr_afdm.estimation.cpd.br_aeg import BrAeg
from gr_afdm.evaluation.figures import WAVEFORM_COLOURS, finish
from gr_afdm.evaluation.results import Plot, Results, Row, rounded
from gr_afdm.evaluation.settings import modulations
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.settings.sections import Waveform
from gr_afdm.system.files import PathLike
from gr_afdm.view import COLOUR_MAP
from gr_afdm.waveform.modulations import compared_as

STEPS = 16  # in a sample, and in a subcarrier
MOST_DELAY, MOST_DOPPLER, SPAN_DB = 32, 8, 40  # that are drawn
HALF_POWER = 0.886  # the width of an even aperture's main lobe, in resolutions


def _surface(wave: Waveform, delays: Array, dopplers: Array) -> Array:
    """Return |Σ s(t - τ) s*(t) exp(j 2π ν t)|² against its peak, [delay, Doppler]."""
    predictor, size = BrAeg(wave.model_copy(update={"oversampling": 1}), 0), wave.subcarriers
    delayed = np.array([predictor.predict(np.array([delay, 0]))[0] for delay in delays])
    symbol = delayed[len(delays) // 2]
    tones = np.exp(2j * np.pi * np.outer(np.arange(size) / size, dopplers))
    return np.asarray(power((delayed * symbol.conj()) @ tones) / energy(symbol) ** 2)


def _main_lobe(cut: Array) -> tuple[float, int]:
    """Return a cut's half-power width and its first null's distance from the peak, in steps."""
    side = cut[len(cut) // 2 :]
    rises = np.flatnonzero(np.diff(side) > 0)
    null = int(rises[0]) if len(rises) else len(side) - 1
    return 2 * float(np.interp(-0.5, -side[: null + 1], range(null + 1), right=np.nan)), null


def _figures(name: str, surface: Array, profile: Profile) -> Row:
    wave, middle = profile.waveform, np.array(surface.shape) // 2
    cuts = surface[:, middle[1]], surface[middle[0]]
    (delay, doppler), nulls = zip(*map(_main_lobe, cuts), strict=True)
    outside = [
        np.abs(np.arange(2 * n + 1) - n) >= null for n, null in zip(middle, nulls, strict=True)
    ]
    lobes = cuts[0][outside[0]], cuts[1][outside[1]], surface[outside[0][:, None] | outside[1]]
    keys = "delay_side_lobe_db", "doppler_side_lobe_db", "peak_side_lobe_db"
    across_hz = HALF_POWER / profile.interval_s if profile.frames > 1 else np.nan
    return {
        "waveform": name,
        "delay_resolution_s": rounded(delay / STEPS / wave.bandwidth_hz),
        "doppler_resolution_hz": rounded(doppler / STEPS * wave.spacing_hz),
        "interval_resolution_hz": rounded(across_hz),
    } | {key: round(decibels(lobe.max()), 2) for key, lobe in zip(keys, lobes, strict=True)}


def _draw(rows: list[Row], arrays: dict[str, Array], figure: FigureBase) -> None:
    delay_ns, doppler_khz = arrays["delay_s"] * 1e9, arrays["doppler_hz"] / 1e3
    top, bottom = figure.subfigures(2, 1)  # type: ignore[misc]
    maps: Any = top.subplots(1, len(rows), sharey=True, squeeze=False)[0]
    by_delay, by_doppler = bottom.subplots(1, 2, sharey=True)
    for row, axes in zip(rows, maps, strict=True):
        name, levels_db = row["waveform"], arrays[f"{row['waveform']}_db"]
        limits = {"vmin": -SPAN_DB, "vmax": 0, "rasterized": True}
        mesh = axes.pcolormesh(delay_ns, doppler_khz, levels_db.T, cmap=COLOUR_MAP, **limits)
        axes.set_title(f"{name.upper()}, lobes to {row['peak_side_lobe_db']:.1f} dB", fontsize=8)
        axes.set_xlabel("Delay (ns)", fontsize=9)
        axes.tick_params(labelsize=8)
        style = {"color": WAVEFORM_COLOURS[name], "lw": 1}
        width_ns, width_khz = (
            np.float64(row[key]) * scale
            for key, scale in (("delay_resolution_s", 1e9), ("doppler_resolution_hz", 1e-3))
        )
        label = f"{name.upper()}: {width_ns:.3g} ns, {row['delay_side_lobe_db']:.1f} dB"
        by_delay.plot(delay_ns, levels_db[:, len(doppler_khz) // 2], label=label, **style)
        label = f"{name.upper()}: {width_khz:.3g} kHz, {row['doppler_side_lobe_db']:.1f} dB"
        by_doppler.plot(doppler_khz, levels_db[len(delay_ns) // 2], label=label, **style)
    maps[0].set_ylabel("Doppler (kHz)", fontsize=9)
    top.colorbar(mesh, ax=maps, label="dB").ax.tick_params(labelsize=8)
    by_delay.set_ylim(-SPAN_DB, 1)
    finish(by_delay, "Delay (ns), at zero Doppler", "dB", 2)
    finish(by_doppler, "Doppler (kHz), at zero delay", "", 2)


def ambiguity(profile: PathLike | Profile = "paper", *, waveforms: Sequence[str] = ()) -> Results:
    """Return the pilot's ambiguity function, or those of `waveforms` on the same QPSK symbols."""
    profile = load_profile(profile)
    profile.require_pilot()
    wave = profile.waveform
    waves = {name: compared_as(wave, name) for name in modulations(waveforms)} or {"afdm": wave}
    delays, dopplers = (
        np.arange(-STEPS * most, STEPS * most + 1) / STEPS
        for most in (min(max(wave.prefix, 2), MOST_DELAY), min(MOST_DOPPLER, wave.subcarriers // 2))
    )
    surfaces = {name: _surface(own, delays, dopplers) for name, own in waves.items()}
    rows = [_figures(name, surface, profile) for name, surface in surfaces.items()]
    arrays = {"delay_s": delays / wave.bandwidth_hz, "doppler_hz": dopplers * wave.spacing_hz}
    arrays |= {f"{name}_db": 10 * np.log10(own + 1e-12) for name, own in surfaces.items()}
    return Results(rows, {"ambiguity": Plot(partial(_draw, rows, arrays), (7.2, 5))}, arrays)
