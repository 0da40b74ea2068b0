"""Glints: the bright spots of a body that a long array resolves in angle, and in nothing else.

They are too many and too close for a wavefront to be fitted to each. So the array is turned into
plane-wave beams, which blur a near spot by no more than the aperture's own size. Each beam is a
snapshot in which a few echoes are fitted in delay, Doppler and AoD, all beams at once. The work
does not depend on how many glints there are.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, power, wrap
from gr_afdm.estimation.ml.beam_fit import DELAY, DOPPLER, SLOT_STEP, BeamFit
from gr_afdm.estimation.ml.search import ON_GRID, Search
from gr_afdm.estimation.model import Model
from gr_afdm.estimation.targets import Echo, make_target, remove_doppler, resolve_doppler
from gr_afdm.report import Target

KAISER_BETA, SIDELOBE = 6.0, 10 ** (-38 / 10)  # that taper's is -44 dB, and two may add in phase
MOST_BEAMS, MOST_ECHOES = 400, 3  # limits of cost. The second is per beam: cars in one lane
# What one echo's fit leaves of two or three glints in its beam: a share of it anywhere, and more
# times the squared correlation of the signatures. Past `UNRESOLVED` two echoes are one. All three
# are empirical: the false tracks of benchmarks/roads.py.
LEFT_ANYWHERE, LEFT_NEARBY, UNRESOLVED = 0.003, 0.1, 0.5
BLUR = 0.4  # of a resolution: the deviation of two glints' common peak about either of them


def _taper(count: int) -> Array:
    window = np.kaiser(count + 2, KAISER_BETA)[1:-1]
    return (window / np.linalg.norm(window)).astype(np.float32)


def _peak_offsets(before: Array, peak: Array, after: Array) -> Array:
    """Return where a Gaussian through three powers has its top, in steps from the middle one."""
    before, peak, after = np.log(np.array([before, peak, after]) + 1e-30)
    return np.asarray(0.5 * (after - before) / np.maximum(2 * peak - before - after, 1e-9))


class Glints:
    """The glints in data [frame, tx, rx, subspace]. `threshold` is the CFAR one, over the noise."""

    def __init__(
        self, model: Model, search: Search, data: Array, noise: float, threshold: float
    ) -> None:
        self._model, self._search = model, search
        self._noise, self._least = noise, threshold * noise
        frames, _, elements, _ = data.shape
        tapered = data * (_taper(frames)[:, None, None] * _taper(elements))[..., None]
        beams = fft.fft(tapered, search.fft_size, axis=2, overwrite_x=True)[:, :, search.visible]
        lines = fft.fft(beams, len(search.frame_steps), axis=0) if frames > 1 else beams
        self._grid = len(lines), len(search.visible)
        self._snapshots = lines.swapaxes(1, 2).reshape(-1, data.shape[1], data.shape[3])

    def _fits(self) -> list[tuple[Array, BeamFit]]:
        """Return the snapshots that hold one echo and their fit, then those with two, and so on."""
        energies, starts = self._search.strongest(self._snapshots)
        which = np.argsort(-energies)[:MOST_BEAMS]
        which = which[energies[which] > ON_GRID * self._least]
        parameters, fits = starts[which, None], list[tuple[Array, BeamFit]]()
        while len(which):
            fit = BeamFit(self._model, self._snapshots[which], parameters).refined()
            stronger = fit.energies[:, None] * (fit.energies[:, None] > fit.energies[..., None])
            left = (stronger * (LEFT_ANYWHERE + LEFT_NEARBY * fit.likeness)).sum(axis=2)
            holds = (fit.needed > self._least + left).all(axis=1)
            holds &= np.triu(fit.likeness, 1).max(axis=(1, 2)) < UNRESOLVED
            if not len(which := which[holds]):
                break
            fits.append((which, fit := fit.part(holds)))
            if len(fits) == MOST_ECHOES:
                break
            energies, starts = self._search.strongest(fit.residual)
            more = energies > ON_GRID * (self._least + LEFT_ANYWHERE * fit.energies.max(axis=1))
            which = which[more]
            parameters = np.concatenate([fit.parameters, starts[:, None]], axis=1)[more]
        later = [which for which, _ in fits[1:]] + [np.zeros(0, int)]
        last = [~np.isin(which, more) for (which, _), more in zip(fits, later, strict=False)]
        return [
            (w[own], fit.part(own)) for (w, fit), own in zip(fits, last, strict=True) if own.any()
        ]

    def _peaks(self, which: Array, fit: BeamFit) -> Array:
        """Return a row for each echo that is weaker in the neighbouring beams and Doppler lines.

        It holds the energy, the line, the beam, the fit's three parameters and their deviations.
        """
        place, own = np.array(np.unravel_index(which, self._grid)), power(fit.gains)
        is_peak, exact = ~fit.outside, []
        for axis, step in enumerate(np.eye(2, dtype=int)[..., None]):
            before, after = (
                power(fit.gains_in(self._snapshots[np.ravel_multi_index(at, self._grid, "wrap")]))
                for at in (place - step, place + step)
            )
            if self._grid[axis] > 1:
                is_peak &= (own > before) & (own >= after)
            exact.append(place[axis, :, None] + _peak_offsets(before, own, after))
        first = np.stack([fit.energies, *exact], axis=2)
        return np.concatenate([first, fit.parameters, fit.deviations(self._noise)], axis=2)[is_peak]

    def targets(self) -> list[Target]:
        """Return the glints, strongest first. They have no wavefront range."""
        model, rows = self._model, [self._peaks(*pair) for pair in self._fits()]
        found = np.concatenate([np.zeros((0, 9)), *rows])
        found = found[np.argsort(-found[:, 0])]
        energies, lines, beams = found[:, :3].T
        apart = np.abs(found[:, None, 3:6] - found[:, 3:6])
        apart[..., SLOT_STEP] = abs(wrap(apart[..., SLOT_STEP])) * model.profile.tx.elements / 6
        alike = (apart < 1).all(axis=2)  # within a resolution
        is_sidelobe = (alike & (energies[:, None] < SIDELOBE * energies)).any(axis=1)
        # Neighbouring beams are fitted apart, so both may claim one peak.
        twice = (abs(beams[:, None] - beams) < 1) & (abs(lines[:, None] - lines) < 1)
        twice = np.tril(twice & (apart < UNRESOLVED).all(axis=2), -1).any(axis=1)
        return list(filter(None, map(self._target, found[~is_sidelobe & ~twice])))

    def _target(self, row: Array) -> Target | None:
        model, profile, (energy, line, beam) = self._model, self._model.profile, row[:3]
        wave, snr, parameters, deviations = (
            profile.waveform,
            energy / self._noise,
            row[3:6],
            row[6:],
        )
        doppler_hz = parameters[DOPPLER] * wave.spacing_hz
        doppler_std_hz = deviations[DOPPLER] * wave.spacing_hz
        blur = np.hypot(BLUR, snr**-0.5)
        if profile.frames > 1:
            across_hz = wrap(line / self._grid[0], 1) / profile.frame_s
            if model.zero_mean and abs(across_hz) * profile.interval_s < 1:
                return None  # the mean that was taken off a mover
            doppler_hz = resolve_doppler(profile, doppler_hz, 2 * doppler_std_hz, across_hz)
            if 3 * doppler_std_hz * profile.frame_s < 0.5:  # or the alias is in doubt
                doppler_std_hz = blur / profile.interval_s
        slot_cycles = np.hypot(deviations[SLOT_STEP] / (2 * np.pi), doppler_std_hz * wave.slot_s)
        cycles = (self._search.visible[0] + beam) / self._search.fft_size
        values = Echo(
            cycles / profile.rx.spacing_wavelengths,
            0,
            remove_doppler(parameters[SLOT_STEP], doppler_hz, profile),
            parameters[DELAY] / wave.bandwidth_hz,
            doppler_hz,
        )
        errors = Echo(
            blur * wave.wavelength_m / profile.aperture_m,
            0,
            slot_cycles / profile.tx.spacing_wavelengths,
            deviations[DELAY] / wave.bandwidth_hz,
            doppler_std_hz,
        )
        return replace(make_target(profile, values, errors, snr), glint=True)
