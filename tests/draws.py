"""Drawn arguments for each compiled kernel, on which it is compared with its twin."""

import numpy as np
import twins
from scipy.linalg import block_diag

from gr_afdm.dsp.arrays import delay_ramp
from gr_afdm.dsp.geometry import Pose, direction


class Draw:
    """Arguments for each kernel, by its name."""

    def __init__(self, seed, kernel):
        self.rng, self.kernel = np.random.default_rng(seed), kernel
        self.count, self.frames, self.tx = self.rng.integers(1, 6, 3).tolist()
        self.rx, self.size = self.rng.integers(4, 70, 2).tolist()

    def real(self, *shape):
        return self.rng.standard_normal(shape)

    def complex(self, *shape, dtype="c16"):
        return (self.real(*shape) + 1j * self.real(*shape)).astype(dtype)

    def gram(self, size, length=80):
        vectors = self.complex(size, length)
        return vectors.conj() @ vectors.T

    def mix_windows(self):
        parts = (1000 * self.real(1000)).astype(self.kernel.arguments[0].dtype)
        starts = 2 * self.rng.integers(400, size=self.count)
        mixer = self.real(2 * self.size).astype("f4")
        return parts, starts, mixer, np.zeros((self.count, len(mixer)), "f4")

    def copy_band(self):
        spectra = self.rng.integers(1000, size=(self.count, self.size + self.frames - 1))
        return spectra, np.zeros((self.count, self.size), int)

    def scale_integers(self):
        return (1000 * self.real(self.size)).astype("i2"), 0.25, np.zeros(self.size, "f4")

    def against_earlier(self):
        before = self.rng.integers(self.frames, size=(self.frames, self.tx))
        match = self.complex(self.frames + 1, 2, self.tx, self.count)
        return match * 10 ** self.real(self.frames + 1, 1, self.tx, 1), before

    def thin_product(self):
        rows, columns = self.real(9, self.size), self.real(self.count, 2, self.size)
        which = self.rng.integers(9, size=self.rx - 4)
        out = np.zeros((len(which), self.count), "c8")
        return rows.astype("f4"), which, 0.25, columns.astype("f4"), out

    def split_off(self):
        projected = self.complex(self.frames + 1, self.tx, self.size + self.count - 1, dtype="c8")
        return projected[1:], projected[0, : self.rng.choice([1, self.tx])], self.size

    def align(self):
        spectra = self.complex(self.frames, self.tx, self.count, self.size, dtype="c8")
        by_frame = self.complex(self.frames, self.size, dtype="c8")
        return spectra, by_frame, self.complex(*spectra.shape[1:], dtype="c8")

    def add_entries(self):
        values, table = self.real(2, self.size).astype("f4")
        return values, self.rng.integers(self.size, size=self.size, dtype="u2"), table, 0.25

    def blended(self):
        waves = self.complex(self.frames, self.tx, self.size + self.count, dtype="c8")
        blend = self.complex(self.frames, self.size, dtype="c8")
        return waves, self.count, blend, np.zeros((self.size, self.tx + 2), "c8"), 1

    def copy_windows(self):
        samples = (1000 * self.real(200, self.tx)).astype(self.kernel.arguments[0].dtype)
        out = np.zeros((self.count, self.tx, self.size), samples.dtype)
        return samples, self.rng.integers(100, size=self.count), out

    def sum_frames(self):
        parts = 1000 * self.real(self.count, self.frames, self.tx, 3, 2 * self.size)
        weights = self.complex(self.count, self.frames, self.tx, dtype="c8")
        out = np.zeros((self.count, self.tx, 3, self.size), "c8")
        return parts.astype(self.kernel.arguments[0].dtype), weights, out

    def project_out(self):
        rows = self.complex(self.frames, self.size, dtype="c8")
        return rows, *self.complex(2, 2 * self.count - self.tx % 3, self.size, dtype="c8")

    def steering_with_slopes(self):
        curvatures = self.rng.uniform(0.01, 1, self.count) * self.rng.choice([-1, 1], self.count)
        sines = self.rng.uniform(-0.99, 0.99, self.count)
        return self.real(self.rx, 3) / 10, 0.05, sines, curvatures

    def tones(self):
        steps = np.where(self.real(self.count) > 1, np.nan, self.real(self.count))
        return steps, self.real(self.count) / 10, self.size, self.tx > 3

    def interpolate(self):
        table = self.real(self.tx, self.frames + 2, self.rx // 8 + 3, self.size).astype("f4")
        return table, *3 * self.real(2, self.count), np.array([[-1.5, 6], [-4, 3]])

    def unit_rows(self):
        return (self.complex(self.count, self.rx),)

    def term_matches(self):
        steered = self.complex(self.frames, self.tx, 3, self.count, self.rx, dtype="c8")
        return steered, self.complex(2, self.count, self.tx), self.complex(3, self.count, self.rx)

    def outer_products(self):
        return tuple(self.complex(self.count, size) for size in (self.frames, self.tx, self.rx))

    def step_from(self):
        scales, size = np.abs(self.real(4, 8)) * [[-1], [1], [1], [1]], 8 * self.count
        echoes, gradient = self.real(self.count, 8).clip(*scales[:2]), self.real(size) * self.size
        return (
            echoes,
            self.real(self.count, 8) > -1,
            self.gram(size).real.copy(),
            gradient,
            scales,
            0.5,
            0.1,
        )

    def best_windows(self):
        matched = self.complex(self.count, self.tx, self.rx, dtype="c8")
        best = np.zeros((self.count, self.rx.bit_length() - 1, self.frames), "f4")
        return matched, self.complex(self.frames, self.tx, dtype="c8"), best

    def window_energies(self):
        heard = self.complex(self.frames, self.tx, self.rx, 3, self.count, dtype="c8")
        slow, tx, rx = self.outer_products()
        return heard, np.array([slow, slow**2]), tx, rx, self.real(self.rx, 3)

    def phase_step(self):
        responses = twins.steering_with_slopes(*self.steering_with_slopes())
        noise = self.complex(self.count, self.rx) * 10 * self.rng.random() ** 4
        return responses[0] * self.complex(self.count, 1) + noise, responses

    def measured_at(self):
        poses = (Pose(self.real(3), 100 * self.rng.random()) for _ in range(2))
        poses = np.array([[pose.centre_m, *pose.axes] for pose in poses])
        return 5 * self.real(self.count, 2), self.rng.random(), poses, self.rng.random()

    def updated(self):
        spots, echo = self.real(self.count, self.tx, 8), self.real(3, 7)
        spots[..., 6], spots[..., 7] = self.rng.random(spots.shape[:2]), spots[..., 7] > 0
        spots[..., [2, 4, 5]] = 1 + spots[..., [2, 4, 5]] ** 2
        spots[..., 3] = np.tanh(spots[..., 3])
        echo[:2, 1:3], echo[2, 3] = self.gram(2).real / 80, self.rng.random()
        echo[2, 4:6] = 10 * self.rng.random(), 1
        covariances = np.array([self.gram(4).real / 80 for _ in spots])
        which = self.rng.permutation(self.count)[: self.frames]
        return self.real(self.count, 4), covariances, spots, which, echo, self.rng.random()

    def predicted(self):
        densities, travels = self.rng.random((self.count, 2)), self.rng.integers(2, size=self.count)
        seconds, kept = self.rng.random(2)
        return *self.updated()[:2], seconds, densities, self.real(2, 2), 1.0 * travels, kept

    def merged(self):
        return self.rng.dirichlet(np.ones(self.count)), *self.updated()[:2]

    def weighed(self):
        logs, chances = 5 * self.real(self.size), self.rng.random(self.size)
        return logs, chances, self.real(self.size) > 0, *5 * self.rng.random(2)

    def laid_out(self):
        return self.real(self.count, self.tx, 8), direction(100 * self.rng.random()), *self.real(2)

    def legs_to(self):
        return self.measured_at()[:3]

    def fitted_places(self):
        """Places before two sites that face each other. Some lack an AoD, or a path."""
        poses = Pose(self.real(3) / 3, 10), Pose([9, 0, 0] + self.real(3) / 3, 170)
        poses, height_m = np.array([[pose.centre_m, *pose.axes] for pose in poses]), 0.2
        places = self.rng.uniform([3, 1], [6, 4], (self.count, 2))
        deviations = self.rng.uniform(0.3, 1, (self.count, 4)) * [0.03, 0.03, 0.3, 0.1]
        values = twins.measured_at(places, height_m, poses, 0.1)[0]
        values += deviations * self.real(self.count, 4)
        deviations[:, 1:3][self.real(self.count, 2) > 1] = 1e9
        return values, deviations, height_m, poses, 0.1, self.doubts()

    def doubts(self):
        return block_diag(0, 0, self.rng.random(), self.gram(3).real / 1e6)

    def path_checks(self):
        return *self.real(2, self.count, 4), self.real(self.count, 4, 6), self.doubts()

    def match_frames(self):
        spectra, replicas = self.align()[0], self.complex(3, self.size, dtype="c8")
        which, slope = self.rng.integers(3, size=self.frames), self.real(self.size).astype("f4")
        return spectra, replicas, slope, which, self.complex(self.frames, self.tx, dtype="c8")

    def delay_ramps(self):
        return 3 * self.real(self.count), self.size + self.rx, 100 * self.real(self.count)

    def align_sums(self):
        sums = self.complex(self.count, self.tx, 2, self.size, dtype="c8")
        weights = 4 + self.complex(self.count, self.frames, self.tx, dtype="c8")
        by_frame = 4 + self.complex(self.count * self.frames, self.size, dtype="c8")
        return sums, weights, by_frame, self.complex(self.tx, self.size, dtype="c8")

    def solve_linear(self):
        """Only a point has more parts than one."""
        spread = np.append(False, self.real(self.count - 1) > 0)
        owners = np.append(range(self.count), [0] * (self.tx - 1)).astype(int)
        slow = self.complex(3, len(owners), self.frames) * ~spread[owners, None]
        terms = 6 * len(owners)
        return np.hstack([self.gram(terms), self.complex(terms, self.frames)]), slow, owners, spread

    def linearise(self):
        twins.solve_linear(*(solved := self.solve_linear()))
        return *solved, self.complex(self.frames, self.frames)

    def normal_table(self):
        table, slow, owners, _ = self.solve_linear()
        return slow, table, owners, self.rng.choice([1, 9])

    def covariance_of(self):
        _, free, information, _, scales, *_ = self.step_from()
        return information, free, self.rng.random(free.shape), scales[3]

    def lone_steps(self):
        _, free, information, gradient, scales, *_ = self.step_from()
        return information, gradient, free[0], 1 + scales[3]

    def highest_peaks(self):
        scores = self.real(self.frames, self.tx, self.size, self.count).astype("f4")
        return scores, np.float32(self.real()), self.rx // 4

    def take_waves(self):
        cells = self.complex(self.count, self.tx, self.rx, dtype="c8")
        waves = np.exp(10j * self.real(self.count, self.rx))
        return cells, waves, self.complex(self.size, self.tx, dtype="c8")

    def over_spurs(self):
        totals = self.rng.exponential(10 ** self.rng.uniform(0, 2, self.rx), (self.size, self.rx))
        return totals.astype("f4"), 4, 0.5, 300.0 * (self.tx - 1), 2.0

    def peak_steps(self):
        return self.complex(self.count, self.size), self.rng.random(self.size), self.tx > 2

    def median_steps(self):
        return self.complex(self.count, 4 * self.rx), 10 * self.rng.random(self.count)

    def left_by_tones(self):
        tones = self.complex(3, self.tx, self.count, self.size)
        return self.complex(self.count, self.size), tones, self.real(self.tx) > 0

    def gains_and_delays(self):
        weights = 1 + self.rng.random((self.rng.choice([1, self.count]), self.size))
        ramps = delay_ramp(self.rng.uniform(-0.5, 0.5, self.count), self.size)
        cross = self.complex(self.count, 1) * (weights * ramps + self.complex(*ramps.shape) / 10)
        return cross, weights, self.frames

    def column_gains(self):
        return tuple(self.complex(2, self.rx, self.tx + 1).swapaxes(1, 2))

    def largest_changes(self):
        return tuple(self.complex(2, self.count, self.tx, self.rx))

    def earlier_slots(self):
        return self.real(self.size, self.tx) > -0.5, self.rng.integers(1, 3, self.tx)

    def term_products(self):
        modes = zip((2, 3, 3), (self.tx, self.rx, self.size), strict=True)
        modes = (self.complex(kinds, self.count, length) for kinds, length in modes)
        return *modes, self.complex(6 * self.count, self.tx - 1)

    def likeness(self):
        return (self.complex(self.count, self.size),)

    unsteadiness = likeness

    def across(self):
        return tuple(self.complex(2, self.count, self.size))

    def worth_moving(self):
        echoes, stepped = self.real(2, self.count, 8)
        echoes[:, 5] = stepped[:, 5] = np.where(self.real(self.count) > 0, np.nan, 1)
        promise, least = 30 * self.rng.random((2, self.count))
        return echoes, stepped, self.gram(8 * self.count).real / 160, promise, least

    def sum_squares(self):
        return (self.real(self.count, self.size - 4).astype(self.kernel.arguments[0].dtype),)

    def weighted_sums(self):
        parts = self.real(self.rx - 3, 2 * self.size).astype("f4")
        return self.complex(self.count, len(parts), dtype="c8"), parts

    def zero_strides(self):
        strides = self.real(self.size, self.frames, self.tx).astype(int)  # most are zero
        return (strides.astype(self.kernel.arguments[0].dtype),)

    def moments(self):
        return self.real(3, self.size + self.tx).astype("f4"), self.rng.random(self.size, "f4")

    def combine(self):
        slots, size = self.count, self.size
        shapes = (slots, self.tx, size + self.frames - 1), (self.tx, size), (slots, size), (slots,)
        return *(self.complex(*shape, dtype="c8") for shape in shapes), np.zeros(shapes[2], "c8")

    def follow_phase(self):
        """Points that drift in phase, with too little noise to come near a boundary."""
        side, shape = self.tx % 2 + 1, (self.frames, self.count, self.size)
        points = (self.rng.integers(-side, side, (*shape, 2)) + 0.5) @ [1, 1j]
        turns = np.exp(0.025j * self.rng.choice([-2, 0, 2], shape[:2]).cumsum(axis=1))[..., None]
        symbols = (points * turns + 0.03 * self.complex(*shape)).astype("c8")
        weights = 0.5 + self.rng.random((self.frames, self.rng.choice([1, self.count]), self.size))
        return symbols, weights.repeat(2, axis=2).astype("f4"), 1.0, side, self.rx % 5

    def bit_metrics(self):
        symbols, variances, _, side, _ = self.follow_phase()
        return symbols, variances - 0.5, self.rng.random(symbols.shape[:2], "f4"), 2.0, side

    def rounded(self):
        return self.real(self.size).astype("f4"), 2.0**self.frames, 2.0**self.count

    def shares_along(self):
        return self.complex(self.frames, self.rx), self.complex(3, self.count, self.rx)
