"""What each compiled kernel computes, in plain NumPy. test_kernels.py holds the two together."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import ndimage

from gr_afdm.estimation.placing import first_guess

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
    count, (tx, rx, symbol) = len(along) // 6, map(inner_products, (tx, rx, symbol))

    def by_term(products, which):
        index = (np.array(which)[:, None] * count + np.arange(count)).ravel()
        return products[np.ix_(index, index)]

    return by_term(tx, TX) * by_term(rx, RX) * by_term(symbol, SYMBOL) - along @ along.conj().T


def normal_table(slow, table, owners, kinds):
    parts, products = len(owners), inner_products(slow)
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


def step_from(echoes, free, information, gradient, scales, noise, damping):
    (low, high, resolution), ridges = scales[:3], noise / scales[3]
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
    return shares[..., 0].T, shares.sum(axis=2).T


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


def predicted(means, covariances, seconds, densities, along, travels, kept):
    states, densities = [], np.tensordot(densities, [along, np.eye(2) - along], 1)
    for mean, covariance, density, way in zip(
        means, covariances, densities, seconds * travels, strict=True
    ):
        motion = np.kron([[1, way * (1 + kept) / 2], [0, kept]], np.eye(2))
        noise = seconds * np.kron([[way**2 / 3, way / 2], [way / 2, 1]], density)
        states.append((motion @ mean, motion @ covariance @ motion.T + noise))
    return tuple(map(np.array, zip(*states, strict=True)))


def updated(means, covariances, spots, which, echo, dim):
    means, covariances, spots = means[which], covariances[which], spots[which]
    spots, shares = spots[..., :6], spots[..., 6] * dim ** spots[..., 7]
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


def merged(weights, means, covariances):
    apart = means - weights @ means
    return weights @ means, np.tensordot(weights, covariances, 1) + apart.T * weights @ apart


def weighed(logs, chances, vehicles, too_slow, too_fast):
    priors = chances * np.exp(-np.where(vehicles, too_slow, too_fast))
    weights = priors * np.exp(logs - logs.max())
    claims = np.maximum(
        weights, np.exp(-3) * weights @ vehicles / weights.sum() * priors * vehicles
    )
    return weights / weights.sum(), claims / claims.sum()


def laid_out(spots, heading, doubt, end_on):
    forward, left, ahead, aside, wobble, side_on, shares, remote = np.moveaxis(spots, 2, 0)
    axes = np.array([heading, [-heading[1], heading[0]]])
    variances = [ahead, aside + doubt * (forward**2 + ahead)]
    (xx, xy), (_, yy) = np.einsum("kns,ki,kj->ijns", variances, axes, axes)
    offsets, chances = (
        np.tensordot(axes.T, [forward, left], 1),
        side_on + end_on * (shares - side_on),
    )
    return np.stack([*offsets, xx, xy, yy, wobble, chances, remote], axis=2)


def legs_to(places_m, height_m, poses):
    toward = np.insert(places_m, 2, height_m, axis=1)[:, None] - poses[:, 0]
    distances = np.linalg.norm(toward, axis=2)
    units = toward / distances[..., None]
    bends = np.eye(2) - units[..., :2, None] * units[..., None, :2]
    return units, distances, (bends / distances[..., None, None]).sum(axis=1)


def fitted_places(values, deviations, height_m, poses, shared_m, doubts):
    def fitted(value, deviation):
        guess = first_guess(value, deviation, height_m, poses, shared_m)
        place = poses[0, :, :2].sum(axis=0) if np.isnan(guess) else [guess.real, guess.imag]
        for _ in range(6):
            (expected,), (slopes,) = measured_at(np.array([place]), height_m, poses, shared_m)
            errors, slopes = (value - expected) / deviation, slopes / deviation[:, None]
            weights = np.linalg.inv(np.eye(4) + slopes @ doubts @ slopes.T)
            normal = slopes[:, :2].T @ weights @ slopes[:, :2]
            gains = np.linalg.solve(normal, slopes[:, :2].T @ weights)
            step, misfit = gains @ errors, errors @ weights @ errors
            nearest_m = min(1 / expected[3], expected[2] - shared_m - 1 / expected[3])
            place = place + step / max(2 * np.hypot(*step) / nearest_m, 1)
            if step @ normal @ step < 0.1 * max(misfit, 1):
                break
        moves = gains @ slopes
        covariance = gains @ gains.T + doubts[2, 2] * np.outer(moves[:, 2], moves[:, 2])
        return place + 0 * guess.real, covariance, moves, misfit

    return tuple(map(np.array, zip(*map(fitted, values, deviations), strict=True)))


def path_checks(errors, deviations, slopes, doubts):
    sums = np.cross(slopes[:, :3, 0], slopes[:, :3, 1])
    sums /= np.linalg.norm(sums * [0.2, 0.2, 4], axis=1, keepdims=True)
    excesses, moves = (sums * errors[:, :3]).sum(axis=1), (sums[:, None] @ slopes[:, :3])[:, 0]
    variances = (sums**2 * (deviations[:, :3] ** 2 + np.square([0.003, 0.003, 0.2]))).sum(axis=1)
    totals = variances + (moves @ doubts * moves).sum(axis=1)
    return excesses, moves[:, 3:], variances + moves[:, 2] ** 2 * doubts[2, 2], excesses**2 / totals


def match_frames(spectra, replicas, slope, which, turns):
    return np.einsum("ftrm,fm,km,ft->fktr", spectra, replicas[which], [slope**0, slope], turns)


def delay_ramps(delays, size, cycles):
    return np.exp(2j * np.pi * (cycles[:, None] - np.outer(delays, np.fft.fftfreq(size))))


def align_sums(sums, weights, by_frame, by_slot):
    delayed = weights.swapaxes(1, 2) @ by_frame.conj().reshape(*weights.shape[:2], -1)
    sums *= (by_slot / delayed)[:, :, None]


def solve_linear(table, slow, owners, spread):
    (spreads,), (points,), terms = spread.nonzero(), (~spread).nonzero(), len(table)
    match, norms = table[spreads, terms:], abs(table.diagonal()[: len(spread)])
    sweep(table, spreads)
    linear = normal_table(slow, table, owners, 1)
    heard = linear[points, -1]
    sweep(linear, points)
    gains, variances = linear[:, -1], np.where(spread, table.diagonal()[: len(spread)], 0)
    variances[points] = linear[points, points]
    explained = np.vdot(match, table[spreads, terms:]) + np.vdot(heard, gains[points])
    slow *= gains[owners, None]
    table[:, terms:] -= table[:, : len(owners)] @ slow[0]
    slow[0, spreads] = table[spreads, terms:]
    waveforms = np.eye(len(spread))[owners].T @ slow[0]
    powers, variances = (abs(waveforms) ** 2).sum(axis=1), variances.real
    statistics = np.where(spread, powers, abs(gains) ** 2) / variances
    return gains, waveforms, explained.real, (norms, powers * norms, statistics, variances)


def linearise(table, slow, owners, spread, ramp):
    (spreads,), table = spread.nonzero(), table.copy()
    table[spreads] = table[:, spreads] = 0
    slow[1, spreads] = slow[0, spreads] @ ramp
    sweep(normal := normal_table(slow, table, owners, 9), np.flatnonzero(~spread))
    return normal


def covariance_of(information, free, noises, priors):
    free, covariance = np.ix_(*[free.T.ravel()] * 2), np.zeros_like(information)
    covariance[free] = np.linalg.inv((information + np.diag((noises / priors).T.ravel()))[free])
    return covariance * np.sqrt(np.outer(noises.T, noises.T)) / 2


def lone_steps(information, gradient, knowable, ridges):
    own = np.einsum("injn->nij", information.reshape(8, -1, 8, len(gradient) // 8))
    inverse = np.linalg.inv(own * np.outer(knowable, knowable) + np.diag(ridges))
    steps = np.einsum("nij,j,jn->ni", inverse, knowable, gradient.reshape(8, -1))
    return steps, 1 / inverse.diagonal(0, 1, 2)


def highest_peaks(scores, least, most):
    highest = ndimage.maximum_filter(scores, 3, mode=("wrap", "nearest", "nearest", "wrap"))
    peaks = np.flatnonzero((scores == highest) & (scores > least))
    peaks = peaks[np.argsort(-scores.flat[peaks])][:most]
    return np.unravel_index(peaks, (len(scores), scores[0, ..., 0].size, scores.shape[3]))


def take_waves(cells, waves, beams):
    units = waves / np.sqrt(waves.shape[1])
    heard = np.einsum("ntr,nr,bt->nb", cells, units.conj(), beams)
    best = abs(heard).argmax(axis=1)
    gains = heard[range(len(best)), best]
    cells -= np.einsum("n,nt,nr->ntr", gains, beams[best].conj(), units)
    return best, abs(gains) ** 2


def over_spurs(totals, channels, noise, spurs, peak):
    excess = totals - channels * noise
    floors = np.minimum(np.median(excess, axis=0), spurs / len(excess))
    return (excess > peak * floors) | (floors < noise * channels**0.5 / 2)


def peak_steps(spectra, kept, zero_mean):
    matches = abs(spectra) ** 2 / kept
    if zero_mean:
        matches[:, 0] = (matches[:, 1] + matches[:, -1]) / 2
    peaks = matches.argmax(axis=1)
    around = np.take_along_axis(matches, (peaks[:, None] + [-1, 0, 1]) % len(kept), axis=1)
    bend, slope, _ = np.polyfit([-1, 0, 1], around.T, 2)
    return np.angle(np.exp(2j * np.pi * (peaks - slope / (2 * bend)) / len(kept)))


def median_steps(spectra, least):
    powers = np.fft.fftshift(abs(spectra) ** 2, 1)
    powers *= powers >= np.minimum(least, powers.max(axis=1))[:, None]
    steps = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(spectra.shape[1]))
    return np.array([np.interp(own.sum() / 2, own.cumsum() - own / 2, steps) for own in powers])


def left_by_tones(waveforms, tones, are_free):
    totals = np.zeros(tones.shape[1:3])
    for echo, waveform in enumerate(waveforms):
        columns = []
        for at, (tone, *slopes) in enumerate(tones[:, :, echo].swapaxes(0, 1)):
            slopes = [1j * slope * np.vdot(tone, waveform) for slope in slopes if are_free[at]]
            columns += [tone, 1j * tone, *slopes]
            real, heard = np.array(columns).view(float).T, waveform.view(float)
            totals[at, echo] = ((heard - real @ np.linalg.pinv(real) @ heard) ** 2).sum()
    return totals


def gains_and_delays(cross, weights, rounds):
    bins = np.fft.fftfreq(cross.shape[1])
    centred = bins - (weights @ bins / weights.sum(axis=1))[:, None]
    delays = steps = np.zeros(len(cross))
    for _ in range(rounds + 1):
        delays = delays - steps.clip(-0.4, 0.4) * (abs(steps) >= 1e-6)
        aligned = cross * np.exp(2j * np.pi * np.outer(delays, bins))
        gains = aligned.sum(axis=1) / weights.sum(axis=1)
        steps = ((aligned * centred).sum(axis=1) / gains).imag
        steps /= 2 * np.pi * (weights * centred**2).sum(axis=1)
    return gains, delays


def column_gains(before, after):
    weights = (abs(before) ** 2).sum(axis=0)
    gains = (after * before.conj()).sum(axis=0) / weights
    return gains, weights, (abs(after - gains * before) ** 2).sum()


def largest_changes(before, after):
    turns = np.angle((after * before.conj()).sum(axis=(1, 2), keepdims=True))
    changes = (abs(after * np.exp(-1j * turns) - before) ** 2).sum(axis=1).max(axis=1)
    return np.sqrt(changes / (abs(before) ** 2).sum(axis=1).mean(axis=1))


def earlier_slots(usable, ages):
    index = np.arange(len(usable))[:, None]
    before = np.maximum.accumulate(np.where(usable, index, 0))[:-1]
    compared = usable[1:] & usable[before, range(len(ages))]
    return before, compared, compared & (index[1:] - before + (before == 0) * (ages - 1) == 1)


def against_earlier(match, before):
    old = match[before, :, np.arange(before.shape[1])].transpose(2, 0, 1, 3)
    new = match[1:].swapaxes(0, 1)
    products, now, then = (x.mean(axis=3) for x in (old.conj() * new, abs(new) ** 2, abs(old) ** 2))
    vanished = then[0] * (now[0] < 0.1 * then[0])
    return products[0], products.sum(axis=0), (now + then).sum(axis=0), vanished


def likeness(units):
    return abs(units.conj() @ units.T) ** 2


def unsteadiness(waveforms):
    new, old = waveforms[:, 1:], waveforms[:, :-1]
    turns = np.exp(1j * np.angle((new * old.conj()).sum(axis=1, keepdims=True)))
    return (abs(new - turns * old) ** 2).sum(axis=1)


def across(rows, units):
    return rows - units * (units.conj() * rows).sum(axis=1, keepdims=True)


def worth_moving(echoes, stepped, information, promise, least):
    moves = np.nansum((stepped - echoes).T ** 2 * information.diagonal().reshape(8, -1), axis=0)
    return np.where((np.maximum(moves, promise) < least)[:, None], echoes, stepped)


def sum_squares(rows):
    return (rows**2).sum(axis=1)


def weighted_sums(weights, parts):
    return weights @ parts.view("c8")


def zero_strides(strides):
    return ~strides.any(axis=1)


def moments(grid, weights):
    grid = grid[:, : len(weights)]
    mean = np.average(grid, axis=1, weights=weights**2)
    apart = grid - mean[:, None]
    return mean, apart * weights @ apart.T / weights.sum()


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
