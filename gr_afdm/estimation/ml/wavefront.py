"""Finding the angle and curvature of the strongest wave in one vector across the receive array."""

import numpy as np
from scipy import fft

from gr_afdm.dsp.arrays import Array, cis, clipped, power
from gr_afdm.errors import AfdmError
from gr_afdm.estimation.antennas import AntennaArray, steering_with_slopes
from gr_afdm.estimation.model import CURVATURE, Model
from gr_afdm.system.compiled import kernel, reads

# Sizes that trade time against faint targets. Empirical: benchmarks/speed.py and accuracy.py.
FEW_ELEMENTS = 32  # up to here a dictionary serves, and past it an FFT
FIRST_APERTURE = 128  # elements
MOST_BENDS = 64  # curvatures in one bank
# Radians at the array's ends, between two curvatures that are tried. Half a step off loses 0.4 dB.
BEND_STEP = 2.0
# The SNR at which a fit carries over to twice its aperture. Empirical:
# test_three_targets_at_minus_forty_decibels.
TRUSTED_SNR = 60.0
# The next three are empirical:
# test_four_sparse_elements_find_the_best_fit_and_warn_when_noise_allows_another.
SPARSE_STARTS = 400  # as lobes may nearly tie
LIKELY_SHARE = 0.9  # of the energy that the best wave explains
MOST_LOBES = 8
LARGEST_DICTIONARY = 2e7  # values: 160 MB in single precision
LEAST_COSINE_SQUARED = 0.01  # 84° from broadside; it keeps a curvature finite at endfire


def is_dense(array: AntennaArray) -> bool:
    """Return whether the array is uniform and long enough for an FFT to pay."""
    return array.spacing is not None and len(array) > FEW_ELEMENTS


@kernel(reads("c16", 2, contiguous=False), reads("c16", 3))
def phase_step(vectors: Array, responses: Array) -> Array:
    """Return the sine and curvature [2, vector] that fit the phase errors, by least squares.

    `responses` are `steering_with_slopes`. Neither moves the phase by over a radian, RMS.
    Below, a stands for the sine and b for the curvature.
    """
    count, elements = vectors.shape
    steps, slopes = np.empty((2, count)), np.empty((2, elements))
    for v in range(count):
        gain, mean_a, mean_b = 1e-30 + 0j, 0.0, 0.0
        for n in range(elements):
            back = responses[0, v, n].conjugate()
            slopes[0, n] = (responses[1, v, n] * back).imag
            slopes[1, n] = (responses[2, v, n] * back).imag
            gain += vectors[v, n] * back
            mean_a, mean_b = mean_a + slopes[0, n], mean_b + slopes[1, n]
        inverse = elements / gain
        aa = ab = bb = pull_a = pull_b = 0.0
        for n in range(elements):
            error = (vectors[v, n] * responses[0, v, n].conjugate() * inverse).imag
            a, b = slopes[0, n] - mean_a / elements, slopes[1, n] - mean_b / elements
            aa, ab, bb = aa + a * a, ab + a * b, bb + b * b
            pull_a, pull_b = pull_a + a * error, pull_b + b * error
        aa, bb = aa * (1 + 1e-6) + 1e-30, bb * (1 + 1e-6) + 1e-30
        limit_a, limit_b = np.sqrt(elements / aa), np.sqrt(elements / bb)
        steps[0, v] = min(max((bb * pull_a - ab * pull_b) / (aa * bb - ab**2), -limit_a), limit_a)
        steps[1, v] = min(max((aa * pull_b - ab * pull_a) / (aa * bb - ab**2), -limit_b), limit_b)
    return steps


class _Locator:
    def __init__(self, model: Model) -> None:
        self._array, self._wavelength = model.rx, model.rx.wavelength_m
        self._most_curved = model.knowable[CURVATURE] / model.nearest_m
        self._limit = model.knowable[CURVATURE] * model.limits[1, CURVATURE]

    def _polish(self, vectors: Array, part: slice, waves: Array) -> Array:
        """Return waves [2, vector] after a Gauss-Newton step on part of the array."""
        responses = steering_with_slopes(self._array.positions_m[part], self._wavelength, *waves)
        sine, curvature = waves + phase_step(vectors[:, part].astype(complex), responses)
        return np.array([sine, clipped(curvature, -self._limit, self._limit)])

    def _bend_step(self, half_aperture_m: float) -> float:
        """Return the step in cos²θ / range that moves the ends' phase by `BEND_STEP`."""
        return BEND_STEP * self._wavelength / (np.pi * half_aperture_m**2)


class DenseLocator(_Locator):
    """For a long uniform array: a bank of dechirped FFTs on the middle, then the fit grows."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        count, size = len(model.rx), FIRST_APERTURE
        self._spacing = model.rx.spacing or 0.0
        self._parts = []
        while 1.5 * size < count:  # no last stage that grows by less than half
            self._parts.append(slice((count - size) // 2, count - (count - size) // 2))
            size *= 2
        self._parts.append(slice(0, count))
        self._banks = [self._bank(model.rx.positions_m[part, 0]) for part in self._parts]

    def _bank(self, positions: Array) -> tuple[Array, Array]:
        step = self._bend_step(positions[-1])
        most = self._limit if len(positions) < 1.5 * FIRST_APERTURE else self._most_curved
        bends = step * np.arange(min(int(most / step) + 2, MOST_BENDS))
        chirps = cis(np.pi / self._wavelength * np.outer(bends, positions**2))
        return bends, chirps.astype(np.complex64)

    def __call__(self, vectors: Array, noise: float, curved: bool) -> Array:
        """Return the strongest wave of each place in [place, beam, rx]: its sine and curvature."""
        best = power(vectors).sum(axis=2).argmax(axis=1)
        vectors = vectors[np.arange(len(vectors)), best]
        waves, trusted = np.zeros((2, len(vectors))), np.zeros(len(vectors), bool)
        stages = list(zip(self._parts, self._banks, strict=True))
        if not curved:  # each fills one beam, so it is within a step of plane on the whole array
            stages = [(part, (bends[:2], chirps[:2])) for part, (bends, chirps) in stages[-1:]]
        for part, (bends, chirps) in stages:
            if not trusted.all():
                size = fft.next_fast_len(2 * chirps.shape[1])
                sines = fft.fftfreq(size, self._spacing)
                beams = power(fft.fft(vectors[~trusted, None, part] * chirps, size))
                beams *= np.abs(sines) <= self._array.widest_sine + 1 / (size * self._spacing)
                beams = beams.reshape(len(beams), -1)
                bend, beam = np.divmod(beams.argmax(axis=1), size)
                curvature = bends[bend] / np.maximum(1 - sines[beam] ** 2, LEAST_COSINE_SQUARED)
                waves[:, ~trusted] = sines[beam], np.minimum(curvature, self._limit)
                trusted[~trusted] = beams.max(axis=1) > TRUSTED_SNR * noise * chirps.shape[1]
            waves = self._polish(vectors, part, waves)
        return waves


class DictionaryLocator(_Locator):
    """For a short or a sparse array: every wavefront on a grid, and the best few polished."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        array, widest = model.rx, model.rx.widest_sine * (len(model.rx) > 1)
        # Four points per beamwidth: half a step off loses sinc²(1/8), or 0.2 dB.
        beams = int(8 * widest / array.beamwidth) + 3
        step = self._bend_step((array.aperture_m or array.wavelength_m) / 2) / 2
        if beams * (self._most_curved / step + 1) * len(array) > LARGEST_DICTIONARY:
            raise AfdmError(
                "this sparse array has too many angles and ranges to search. Raise "
                "processing.min_range_m, or shorten rx.positions_wavelengths."
            )
        waves = [
            (sine, bend / max(1 - sine**2, LEAST_COSINE_SQUARED))
            for sine in np.linspace(-widest, widest, beams)
            for bend in np.arange(0, self._most_curved * (1 - sine**2) + step / 2, step)
        ]
        self._waves = np.minimum(np.array(waves), [1, self._most_curved]).T
        phases = 2 * np.pi / self._wavelength * array.extra_paths(*self._waves)
        self._matched = cis(phases).T.astype(np.complex64)

    def __call__(self, vectors: Array, noise: float, curved: bool) -> Array:
        """Return the strongest wave of each place in [place, beam, rx]: its sine and curvature."""
        places = np.arange(len(vectors))
        match = np.abs(vectors @ self._matched)
        best, start = np.divmod(match.reshape(len(vectors), -1).argmax(axis=1), match.shape[2])
        if self._array.spacing:  # the grid is fine enough to start a fit from
            return self._waves[:, start]
        waves, fits = self._peaks(vectors[places, best])
        return waves[:, places, fits.argmax(axis=1)]

    def _peaks(self, vectors: Array) -> tuple[Array, Array]:
        """Return the best few waves, [2, vector, try], and the energy that each explains."""
        match = power(vectors.astype(np.complex64) @ self._matched)
        starts = np.argsort(-match)[:, :SPARSE_STARTS]
        waves, vectors = self._waves[:, starts.ravel()], np.repeat(vectors, starts.shape[1], axis=0)
        for _ in range(5):
            waves = self._polish(vectors, slice(None), waves)
        responses = self._array.responses(*waves)[0]
        fits = power((responses.conj() * vectors).sum(axis=1)) / vectors.shape[1]
        return waves.reshape(2, *starts.shape), fits.reshape(starts.shape)

    def lobes(self, vector: Array) -> list[Array]:
        """Return the waves, each from another angle, that nearly explain a vector."""
        waves, fits = (values[..., 0, :] for values in self._peaks(vector[None]))
        beam = self._array.beamwidth
        likely = (fits > LIKELY_SHARE * fits.max()) & (np.abs(waves[0]) < 1 + beam)
        found: list[Array] = []
        while likely.any() and len(found) < MOST_LOBES:
            found.append(waves[:, np.where(likely, fits, 0).argmax()])
            likely &= np.abs(waves[0] - found[-1][0]) > beam / 2
        return found
