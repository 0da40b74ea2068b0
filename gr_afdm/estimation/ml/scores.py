"""The inner loops of the search: cells, their beams and their peaks."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.compiled import helper, kernel, reads, writes


@kernel(reads("c8", 3), reads("c8", 2), writes("f4", 3))
def best_windows(matched: Array, tx_beams: Array, best: Array) -> None:
    """Steer [cell, tx, rx beam] into each transmit beam, and sum neighbouring receive beams.

    `best` [cell, width, tx beam] gets the most energy in a window of 1, 2, 4… neighbours. Each
    window overlaps the next by half.
    """
    cells, antennas, count = matched.shape
    heard = np.empty((antennas, 2, count), np.float32)  # I and Q apart, which vectorises better
    steered, sums = np.empty((2, count), np.float32), np.empty((2, count), np.float32)
    for cell in range(cells):
        for tx in range(antennas):
            for n in range(count):
                heard[tx, 0, n] = matched[cell, tx, n].real
                heard[tx, 1, n] = matched[cell, tx, n].imag
        for beam in range(len(tx_beams)):
            steered[:] = 0
            for tx in range(antennas):
                cosine, sine = tx_beams[beam, tx].real, tx_beams[beam, tx].imag
                for n in range(count):
                    i, q = heard[tx, 0, n], heard[tx, 1, n]
                    steered[0, n] += cosine * i - sine * q
                    steered[1, n] += cosine * q + sine * i
            blocks, windows = sums[0], sums[1]
            for n in range(count):
                blocks[n] = windows[n] = steered[0, n] ** 2 + steered[1, n] ** 2
            for width in range(best.shape[1]):
                if width:
                    windows = sums[1, : (count >> (width - 1)) - 1]
                    for n in range(len(windows)):
                        windows[n] = blocks[n] + blocks[n + 1]
                    for n in range((len(windows) + 1) // 2):
                        blocks[n] = windows[2 * n]
                # Floats of one sign have the order of their bits. An integer maximum vectorises.
                bits, most = windows.view(np.int32), np.int32(0)
                for n in range(len(bits)):
                    most = max(most, bits[n])
                best[cell, width, beam] = np.int32(most).view(np.float32)


@helper
def _is_peak(scores: Array, line: int, doppler: int, delay: int, beam: int) -> bool:
    lines, dopplers, delays, beams = scores.shape
    for a in range(line - 1, line + 2):
        for b in range(max(doppler - 1, 0), min(doppler + 2, dopplers)):
            for c in range(max(delay - 1, 0), min(delay + 2, delays)):
                for d in range(beam - 1, beam + 2):
                    if scores[a % lines, b, c, d % beams] > scores[line, doppler, delay, beam]:
                        return False
    return True


@kernel(reads("f4", 4), "f4", "i8")
def highest_peaks(scores: Array, least: float, most: int) -> tuple[Array, Array, Array]:
    """Return the line, cell and beam of the `most` highest local peaks over `least`, in order.

    `scores` are [line, Doppler, delay, beam]. The first and the last axis are circular.
    """
    _, dopplers, delays, beams = scores.shape
    flat, found, count = scores.ravel(), np.empty(most + 1, np.int64), 0
    for at in range(len(flat)):
        if flat[at] > least:
            line, cell = divmod(at // beams, dopplers * delays)
            if _is_peak(scores, line, cell // delays, cell % delays, at % beams):
                rank, count = count, min(count + 1, most)
                while rank and flat[found[rank - 1]] < flat[at]:
                    found[rank], rank = found[rank - 1], rank - 1
                found[rank] = at
    found, cells = found[:count], dopplers * delays
    return found // beams // cells, found // beams % cells, found % beams


@kernel(writes("c8", 3), reads("c16", 2), reads("c8", 2))
def take_waves(cells: Array, waves: Array, beams: Array) -> tuple[Array, Array]:
    """Take a wave [rx] out of each of cells [n, tx, rx], in the best of the transmit `beams`.

    Return that beam, and the energy that was taken. The waves have a magnitude of 1.
    """
    count, antennas, elements = cells.shape
    best, taken = np.zeros(count, np.int64), np.zeros(count)
    for at in range(count):
        gain, heard = 0j, np.zeros(antennas, np.complex128)
        for tx in range(antennas):
            along = 0j
            for rx in range(elements):
                along += cells[at, tx, rx] * waves[at, rx].conjugate()
            heard[tx] = along
        for beam in range(len(beams)):
            steered = 0j
            for tx in range(antennas):
                steered += heard[tx] * beams[beam, tx]
            strength = (steered.real**2 + steered.imag**2) / elements
            if strength > taken[at]:
                best[at], taken[at], gain = beam, strength, steered * (1 / elements)
        for tx in range(antennas):
            on_tx = gain * beams[best[at], tx].conjugate()
            for rx in range(elements):
                cells[at, tx, rx] -= on_tx * waves[at, rx]
    return best, taken


@kernel(reads("f4", 2, contiguous=False), "i8", "f8", "f8", "f8")
def over_spurs(totals: Array, channels: int, noise: float, spurs: float, peak: float) -> Array:
    """Return which of [cell, line] stand `peak` times out of a spur of at most the energy `spurs`.

    A spur, such as a mixer's image, has one Doppler and fills all delays.
    """
    cells, lines = totals.shape
    stand_out = np.ones(totals.shape, np.bool_)
    for line in range(lines if spurs else 0):
        floor = min(np.median(totals[:, line]) - channels * noise, spurs / cells)
        # The median of noise alone has a deviation of about a quarter of the root of the channels.
        if floor >= noise * channels**0.5 / 2:
            for cell in range(cells):
                stand_out[cell, line] = totals[cell, line] - channels * noise > peak * floor
    return stand_out
