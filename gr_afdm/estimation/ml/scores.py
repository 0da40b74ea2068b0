"""The inner loops of the search: each cell's best window of beams, and the local peaks."""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.system.compiled import kernel, reads, writes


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


@kernel(reads("f4", 4), reads("i8", 2))
def are_peaks(scores: Array, places: Array) -> Array:
    """Return which places [n, 4] have no higher neighbour. The first and last axes are circular."""
    lines, dopplers, delays, beams = scores.shape
    peaks = np.ones(len(places), np.bool_)
    for at in range(len(places)):
        line, doppler, delay, beam = places[at, 0], places[at, 1], places[at, 2], places[at, 3]
        for a in range(line - 1, line + 2):
            for b in range(max(doppler - 1, 0), min(doppler + 2, dopplers)):
                for c in range(max(delay - 1, 0), min(delay + 2, delays)):
                    for d in range(beam - 1, beam + 2):
                        if scores[a % lines, b, c, d % beams] > scores[line, doppler, delay, beam]:
                            peaks[at] = False
    return peaks
