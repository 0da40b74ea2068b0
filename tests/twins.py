"""What each compiled kernel computes, in plain NumPy. test_kernels.py holds the two together."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import ndimage

# Which of a mode's vectors enters an echo, and its derivatives by sine, curvature, delay, Doppler,
# slot step and frame step.
FRAME, TX = [0, 0, 0, 0, 0, 0, 1], [0, 0, 0, 0, 0, 1, 0]
RX, SYMBOL = [0, 1, 2, 0, 0, 0, 0], [0, 0, 0, 1, 2, 0, 0]


def mix_windows(parts, starts, mixer, out):
    windows = parts[starts[:, None] + np.arange(len(mixer))].astype("f4").view("c8")
    out[:] = (windows * mixer.view("c8")).view("f4")


def copy_band(spectra, out):
    out[:] = spectra[:, np.fft.ifftshift(np.arange(out.shape[1]) - out.shape[1] // 2)]


def scale_integers(parts, scale, out):
    out[:] = parts * scale


def match_frames(spectra, replicas, which, cycles):
    return np.einsum("ftrm,fkm,ft->fktr", spectra, replicas[which], np.exp(2j * np.pi * cycles))


def against_earlier(match, before):
    old = match[before, :, np.arange(before.shape[1])].transpose(2, 0, 1, 3)
    new = match[1:].swapaxes(0, 1)
    return tuple(part.mean(axis=3) for part in (old.conj() * new, abs(new) ** 2, abs(old) ** 2))


def thin_product(rows, which, scale, columns, out):
    out[:] = scale * rows[which] @ (columns[:, 0] + 1j * columns[:, 1]).T


def split_off(projected, mean, size):
    quiet, data = np.split(projected - mean, [mean.shape[1] - size], axis=2)
    return data, (abs(data) ** 2).sum(), (abs(quiet) ** 2).sum()


def align(spectra, delays, cycles, by_channel):
    ramps = np.exp(
        2j * np.pi * (cycles[:, None] - delays[:, None] * np.fft.fftfreq(spectra.shape[3]))
    )
    spectra *= ramps[:, None, None] * by_channel


def project_out(rows, readers, vectors):
    rows -= rows @ readers.T @ vectors
    return (np.abs(rows) ** 2).sum(axis=1)


def steering_with_slopes(positions_m, wavelength_m, sines, curvatures):
    sines, ranges = sines[:, None], 1 / curvatures[:, None]
    distances = np.sign(ranges) * np.sqrt(
        ranges**2 + positions_m**2 - 2 * ranges * positions_m * sines
    )
    by_sine = -ranges * positions_m / distances
    by_curvature = -(ranges**2) * ((ranges - positions_m * sines) / distances - 1)
    phase = -2j * np.pi / wavelength_m
    return np.exp(phase * (distances - ranges)) * [
        1 + 0 * by_sine,
        phase * by_sine,
        phase * by_curvature,
    ]


def tones(steps, count):
    index = np.arange(count) - (count - 1) / 2
    waves = np.exp(1j * steps[:, None] * index)
    return np.array([waves, 1j * index * waves])


def interpolate(table, delays, dopplers, spans):
    edges = np.linspace(*spans[0], len(table) + 1)
    points = []
    for delay, doppler in np.clip(np.transpose([delays, dopplers]), *spans.T):
        piece = min(np.searchsorted(edges, delay, "right") - 1, len(table) - 1)
        own, widths = table[piece], (edges[1] - edges[0], np.ptp(spans[1]))
        at = 2 * np.array([delay - edges[piece], doppler - spans[1, 0]]) / widths - 1
        slopes = (chebyshev.chebder(own, 1, 2 / widths[axis], axis) for axis in range(2))
        points.append([chebyshev.chebval2d(*at, series) for series in (own, *slopes)])
    return np.swapaxes(points, 0, 1)


def unit_rows(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def inner_products(mode):
    return np.vstack(mode).conj() @ np.vstack(mode).T


def across_arrays(heard, tx, rx):
    match = np.einsum("ftrkq,kqt,kqr->kqf", heard[..., SYMBOL, :], tx[TX].conj(), rx[RX].conj())
    return match.reshape(-1, len(heard))


def outer_products(frame, tx, rx):
    return np.einsum("qf,qt,qr->ftrq", frame, tx, rx)


def along_each_mode(heard, frame, tx, rx):
    return (
        np.einsum("ftrq,qt,qr->qf", heard, tx.conj(), rx.conj()),
        np.einsum("ftrq,qf,qr->qt", heard, frame.conj(), rx.conj()),
        np.einsum("ftrq,qf,qt->qr", heard, frame.conj(), tx.conj()),
    )


def term_products(frame, tx, rx, symbol, along):
    count = len(along) // 7

    def by_term(products, which):
        index = (np.array(which)[:, None] * count + np.arange(count)).ravel()
        return products[np.ix_(index, index)]

    within = by_term(tx, TX) * by_term(rx, RX) * by_term(symbol, SYMBOL)
    return by_term(frame, FRAME) * (within - along @ along.conj().T)


def eliminate_gains(products, match, ridge):
    count = len(match) // 7
    own, cross = products[:count, :count], products[count:, :count]
    inverse = np.linalg.inv(own + ridge * np.diag(own.diagonal()))
    gains = inverse @ match[:count]
    scale, left = np.tile(gains, (6, 1)), match[count:] - cross @ gains
    reduced = products[count:, count:] - cross @ inverse @ cross.conj().T
    gradient, information = (
        (scale.conj() * left).real.sum(axis=1),
        reduced * (scale.conj() @ scale.T),
    )
    return inverse, gains, np.vdot(match[:count], gains).real, gradient, information.real


def normal_matrix(information, moving, resolution, noise, damping):
    diagonal = np.abs(information.diagonal()) * (damping + 1e-13)
    diagonal += (noise / (10 * resolution) ** 2).repeat(len(moving) // 6)
    return information * np.outer(moving, moving) + np.diag(np.where(moving, diagonal, 1))


def solved(matrix, right):
    return np.linalg.solve(matrix, right)


def may_move(parameters, gradient, free, low, high):
    held = np.where(gradient > 0, (parameters >= high).T.ravel(), (parameters <= low).T.ravel())
    return free.repeat(len(parameters)) & ~held


def moved(parameters, step, resolution, low, high):
    step = step.reshape(6, -1).T
    reach = np.abs(step / resolution).max(axis=1, keepdims=True)
    return np.clip(parameters + step / np.maximum(reach / 0.4, 1), low, high)


def summed_powers(matched):
    return (np.abs(matched) ** 2).sum(axis=1)


def best_windows(matched, tx_beams, best):
    energies = np.abs(tx_beams @ matched) ** 2
    best[:, 0] = energies.max(axis=2)
    for width in range(1, best.shape[1]):
        windows = energies[..., :-1] + energies[..., 1:]
        best[:, width], energies = windows.max(axis=2), windows[..., ::2]


def are_peaks(scores, places):
    highest = ndimage.maximum_filter(scores, 3, mode=("wrap", "nearest", "nearest", "wrap"))
    return (scores == highest)[tuple(places.T)]


def phase_step(vectors, responses):
    steps = []
    for vector, (response, *slopes) in zip(vectors, responses.swapaxes(0, 1), strict=True):
        aligned, slopes = vector * response.conj(), (np.array(slopes) * response.conj()).imag
        slopes -= slopes.mean(axis=1, keepdims=True)
        normal = slopes @ slopes.T * (1 + 1e-6 * np.eye(2))
        step = np.linalg.solve(normal, slopes @ (aligned / aligned.mean()).imag)
        limit = np.sqrt(len(vector) / normal.diagonal())
        steps.append(np.clip(step, -limit, limit))
    return np.array(steps).T


def shares_along(units, mode):
    bases = [np.linalg.qr(vectors.T)[0] for vectors in mode.swapaxes(0, 1)]
    shares = np.array([np.abs(units @ basis.conj()) ** 2 for basis in bases])
    return np.array([shares[..., 0].T, shares.sum(axis=2).T])


def on_an_earlier_one(tx, rx, delays):
    arrays = (tx * rx)[: len(delays), : len(delays)]
    alike = np.abs(arrays / arrays[0, 0] * np.sinc(delays[:, None] - delays)) ** 2
    return np.triu(alike, 1).max(axis=0) > 0.8


def seen_by(sites, state):
    def measurement(state):
        toward = state[:2] - sites[:, :2]
        distances = np.hypot(*toward.T)
        bearings = np.arctan2(toward[:, 1], toward[:, 0]) - np.radians(sites[:, 2])
        angles = np.degrees(np.arcsin(np.sin(bearings)))
        rate = (toward @ state[2:] / distances).sum()
        return np.array([*angles, distances.sum(), 1 / distances[0], rate])

    slopes = [(measurement(state + h) - measurement(state - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    return measurement(state), np.array(slopes).T


def normalised(errors, deviations, jacobian, spread):
    products, logs = [], []
    for error, deviation in zip(errors, deviations, strict=True):
        used = np.isfinite(error)
        covariance = np.diag(deviation[used] ** 2) + jacobian[used] @ spread @ jacobian[used].T
        columns = np.column_stack([error, jacobian[:, :2]])[used]
        products.append(columns.T @ np.linalg.solve(covariance, columns))
        logs.append(np.linalg.slogdet(covariance)[1])
    return np.array(products), np.array(logs)


def step_toward(state, values, deviations, expected, jacobian):
    used = np.flatnonzero(np.isfinite(values[:4]))
    slopes = jacobian[used, :2] / deviations[used, None]
    errors = (values - expected)[used] / deviations[used]
    step = np.linalg.lstsq(slopes, errors, rcond=None)[0]
    nearest_m = min(1 / expected[3], expected[2] - 1 / expected[3])
    state[:2] += step / max(2 * np.hypot(*step) / nearest_m, 1)
    return np.linalg.inv(slopes.T @ slopes), errors @ errors, np.linalg.norm(slopes @ step)
