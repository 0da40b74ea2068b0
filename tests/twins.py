"""What each compiled kernel computes, in plain NumPy. test_kernels.py holds the two together."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import ndimage

# Which of a mode's vectors enters a signature, and its derivatives by sine, curvature, delay,
# Doppler and the sine of the AoD.
TX, RX, SYMBOL = [0, 0, 0, 0, 0, 1], [0, 1, 2, 0, 0, 0], [0, 0, 0, 1, 2, 0]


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
    return data, (abs(data) ** 2).sum(), quiet.swapaxes(1, 2)


def align(spectra, by_frame, by_channel):
    spectra *= by_frame[:, None, None] * by_channel


def add_entries(values, which, table, scale):
    values += scale * table[which]


def blended(waves, start, blend, out, first):
    some = waves[..., start : start + len(out)]
    out[:, first : first + waves.shape[1]] = np.einsum("mcn,mn->nc", some, blend)


def copy_windows(samples, starts, out):
    out[:] = samples[starts[:, None] + np.arange(out.shape[2])].swapaxes(1, 2)


def sum_frames(parts, weights, out):
    out[:] = np.einsum("skt,sktcn->stcn", weights, parts[..., ::2] + 1j * parts[..., 1::2])


def project_out(rows, readers, vectors):
    rows -= rows @ readers.T @ vectors
    return (np.abs(rows) ** 2).sum(axis=1)


def steering_with_slopes(positions_m, wavelength_m, sines, curvatures):
    def steering(sines, curvatures):
        ranges = 1 / curvatures[:, None]
        points = ranges * np.transpose([sines, np.sqrt(1 - sines**2), 0 * sines])
        distances = np.sign(ranges) * np.linalg.norm(points[:, None] - positions_m, axis=2)
        return np.exp(-2j * np.pi / wavelength_m * (distances - ranges))

    wave = np.array([sines, curvatures])
    steps = 1e-6 * np.eye(2)[..., None]
    slopes = [(steering(*wave + step) - steering(*wave - step)) / 2e-6 for step in steps]
    return np.array([steering(*wave), *slopes])


def tones(steps, sweeps, count, zero_mean):
    n = np.arange(count) - (count - 1) / 2
    waves = np.nan_to_num(np.exp(1j * (np.outer(steps, n) + np.outer(sweeps, n**2 / 2))))
    waves = np.array([waves, n * waves, n**2 / 2 * waves])
    return waves - zero_mean * waves.mean(axis=2, keepdims=True)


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


def term_matches(steered, tx, symbol):
    match = np.einsum("ftkqn,kqt,kqn->kqf", steered[:, :, RX], tx[TX].conj(), symbol[SYMBOL].conj())
    return match.reshape(-1, len(steered))


def outer_products(frame, tx, rx):
    return np.einsum("qf,qt,qr->ftrq", frame, tx, rx)


def term_products(tx, rx, symbol, along):
    count = len(along) // 6

    def by_term(products, which):
        index = (np.array(which)[:, None] * count + np.arange(count)).ravel()
        return products[np.ix_(index, index)]

    return by_term(tx, TX) * by_term(rx, RX) * by_term(symbol, SYMBOL) - along @ along.conj().T


def normal_table(slow, products, table, owners, kinds):
    parts = len(owners)
    vector, term, factor = (
        np.repeat(values[:kinds], parts)
        for values in ([0] * 6 + [1, 2, 1], [*range(6), 0, 0, 1], [1] * 6 + [1j, 1j, 1])
    )
    vector, term = (index * parts + np.tile(range(parts), kinds) for index in (vector, term))
    columns = factor[:, None] * np.kron(np.eye(kinds), np.eye(owners.max() + 1)[owners])
    both = products[np.ix_(vector, vector)] * table[np.ix_(term, term)]
    heard = (np.vstack(slow)[vector].conj() * table[term, 6 * parts :]).sum(axis=1)
    return columns.conj().T @ np.column_stack([both @ columns, heard])


def sweep(table, pivots):
    rows, columns = (np.setdiff1d(range(size), pivots) for size in table.shape)
    inverse = np.linalg.inv(table[np.ix_(pivots, pivots)])
    solved, cross = inverse @ table[np.ix_(pivots, columns)], table[np.ix_(rows, pivots)]
    table[np.ix_(pivots, pivots)], table[np.ix_(pivots, columns)] = inverse, solved
    table[np.ix_(rows, pivots)] = -cross @ inverse
    table[np.ix_(rows, columns)] -= cross @ solved


def step_from(echoes, free, information, gradient, scales, damping):
    low, high, resolution, ridges = scales
    pull = gradient.reshape(-1, len(echoes)).T
    moving = (free & ~np.where(pull > 0, echoes >= high, echoes <= low)).T.ravel()
    normal = information + np.diag(information.diagonal() * damping + ridges.repeat(len(echoes)))
    step = np.zeros_like(gradient)
    step[moving] = np.linalg.solve(normal[np.ix_(moving, moving)], gradient[moving])
    step = step.reshape(-1, len(echoes)).T
    reach = np.abs(step / resolution).max(axis=1, keepdims=True)
    return np.clip(echoes + step / np.maximum(reach / 0.4, 1), low, high), (step * pull).sum(axis=1)


def best_windows(matched, tx_beams, best):
    energies = np.abs(tx_beams @ matched) ** 2
    best[:, 0] = energies.max(axis=2)
    for width in range(1, best.shape[1]):
        windows = energies[..., :-1] + energies[..., 1:]
        best[:, width], energies = windows.max(axis=2), windows[..., ::2]


def window_energies(heard, slow, tx, rx, ripples):
    both = np.einsum("pqs,strpq->pqtr", slow[[0, 0, 0, 1]].conj(), heard[..., [0, 1, 2, 0], :])
    on_tx, on_rx = (
        np.einsum("pqtr,qr->pqt", both, rx.conj()),
        np.einsum("pqtr,qt->pqr", both, tx.conj()),
    )
    beside = on_rx * rx.conj() @ ripples * np.sqrt(len(ripples))
    windows = both.reshape(4, len(tx), -1), on_tx, on_rx, beside
    return np.stack([(np.abs(window) ** 2).sum(axis=2) for window in windows], axis=1)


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


def measured_at(places_m, height_m, poses, shared_m):
    def measured(x, y, height, rx_turn, tx_turn, shared):
        toward = np.transpose([x, y, height])[:, None] - poses[:, 0]
        turns = np.transpose([rx_turn, tx_turn])[..., None]
        along = poses[:, 1] * np.cos(turns) - poses[:, 2] * np.sin(turns)
        distances = np.linalg.norm(toward, axis=2)
        sines = (toward * along).sum(axis=2) / distances
        return np.column_stack([sines, distances.sum(axis=1) + shared, 1 / distances[:, 0]])

    at = np.vstack([places_m.T, np.outer([height_m, 0, 0, shared_m], np.ones(len(places_m)))])
    slopes = [measured(*at + step) - measured(*at - step) for step in 1e-6 * np.eye(6)[..., None]]
    return measured(*at), np.stack(slopes, axis=2) / 2e-6


def least_squares_steps(slopes, errors, doubts):
    weights = np.linalg.inv(np.eye(4) + slopes @ doubts @ slopes.swapaxes(1, 2))
    weighted = slopes[..., :2].swapaxes(1, 2) @ weights
    normal = weighted @ slopes[..., :2]
    gains = np.linalg.solve(normal, weighted)
    steps = np.einsum("nki,ni->nk", gains, errors)
    forms = ((errors, weights), (steps, normal))
    return gains, steps, *(np.einsum("ni,nij,nj->n", v, matrix, v) for v, matrix in forms)


def predicted(means, covariances, seconds, densities, travels, kept):
    states = []
    for mean, covariance, density, way in zip(
        means, covariances, densities, seconds * travels, strict=True
    ):
        motion = np.kron([[1, way * (1 + kept) / 2], [0, kept]], np.eye(2))
        noise = seconds * np.kron([[way**2 / 3, way / 2], [way / 2, 1]], density)
        states.append((motion @ mean, motion @ covariance @ motion.T + noise))
    return tuple(map(np.array, zip(*states, strict=True)))


def updated(means, covariances, spots, shares, echo):
    value, place, gradient, hessian = echo[:, 0], echo[:2, 1:3], echo[:2, 4], echo[:2, 5:]
    jacobian, states = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, *gradient]]), []
    for mean, covariance, own, chances in zip(means, covariances, spots, shares, strict=True):
        by_place, outcomes = np.vstack([np.eye(2), -hessian @ mean[2:]]), []
        for (x, y, xx, xy, yy, wobble), chance in zip(own, chances, strict=True):
            noise = np.array([[xx, xy, 0], [xy, yy, 0], [0, 0, wobble + echo[2, 3]]])
            noise += by_place @ place @ by_place.T
            error, seen = value - jacobian @ mean - [x, y, 0], jacobian @ covariance @ jacobian.T
            squares = error @ np.linalg.solve(seen + noise, error)
            weight = chance * np.linalg.det(seen + noise) ** -0.5 * (1 + squares / 4) ** -3.5
            excess = max((squares + echo[2, 4]) / (3 + echo[2, 5]), 1)
            gain = covariance @ jacobian.T @ np.linalg.inv(seen + noise * excess)
            after = mean + gain @ error
            moment = covariance - gain @ jacobian @ covariance + np.outer(after, after)
            outcomes.append(
                (weight, chance * np.exp(-squares / 2), weight * after, weight * moment)
            )
        total, closeness, after, moment = map(sum, zip(*outcomes, strict=True))
        after = after / total
        states.append((after, moment / total - np.outer(after, after), (total, closeness)))
    means, covariances, agreement = map(np.array, zip(*states, strict=True))
    return means, covariances, agreement.T


def combine(spectra, weights, ramps, turns, out):
    band = spectra[..., np.fft.ifftshift(np.arange(out.shape[1]) - out.shape[1] // 2)]
    out[:] = (band * weights).sum(axis=1) * ramps * turns[:, None]


def follow_phase(symbols, weights, step, side, rounds):
    def nearest(values):
        return ((np.floor(values.view("f4") / step).clip(-side, side - 1) + 0.5) * step).view("c8")

    weights = np.broadcast_to(weights[..., ::2], symbols.shape)
    points, turns = nearest(symbols), np.ones(symbols.shape[:2], "c8")
    for frame, slot in np.ndindex(turns.shape):
        at = frame, slot
        turns[at] = turns[frame, slot - 1] if slot else 1
        symbols[at] *= turns[at]
        points[at] = nearest(symbols[at])
        for _ in range(rounds):
            angle = np.angle(np.vdot(symbols[at] * weights[at], points[at]))
            symbols[at] *= np.exp(1j * angle)
            turns[at] *= np.exp(1j * angle)
            if abs(angle) < np.radians(2):
                break
            points[at] = nearest(symbols[at])
    return *((abs(part * weights) ** 2).mean(axis=2) for part in (symbols - points, symbols)), turns


def bit_metrics(symbols, by_part, by_slot, unit, side):
    weights = 1 / np.maximum(by_part + by_slot[..., None], unit**2 / 8)
    weights /= weights.mean(axis=2).max(axis=1)[:, None, None]
    parts = symbols.view("f4") / unit
    return (np.stack([parts, 2 - abs(parts)][:side], -1) * weights[..., None]).reshape(
        len(parts), -1
    )


def rounded(parts, gain, half):
    return np.rint(parts * gain).clip(-half, half - 1) / half
