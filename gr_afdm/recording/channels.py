"""A file of channels: frequency responses from a sounder, a Wi-Fi card or a ray tracer."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, log
from gr_afdm.receiver.soundings import soundings
from gr_afdm.recording.formats.variables import Variable, as_complex
from gr_afdm.recording.grid import FEWEST_SUBCARRIERS, on_grid, snapshot_period, subcarrier_grid
from gr_afdm.settings.profile import Profile, load_profile, stored_profile
from gr_afdm.settings.scene import Scene, stored_scene
from gr_afdm.settings.subcarriers import Subcarriers
from gr_afdm.system.files import PathLike

VERSION = 1
AXES = "time × rx × tx × frequency"
PIECE_BYTES = 16 << 20
MOST_TIMES = 10**8  # or characters of text: these are read whole
LONGEST_RUN = 2.0**48  # periods: double precision then still gives a time to 1/16 of one
SLOWEST_S = 1.0  # between snapshots that are integrated. Even a breath is then aliased


def _key(variable: Variable) -> str:
    return variable.name.rpartition(".")[2]  # it may be a field of a MATLAB struct


def holds_channels(variables: Iterable[Variable]) -> bool:
    """Return whether a file's arrays are meant as channels, and not as samples."""
    shapes = {_key(variable): variable.shape for variable in variables}
    is_a_band = math.prod(shapes.get("frequency_hz", ())) > 1
    return is_a_band or len(shapes.get("channel", ())) > 2


def in_memory(arrays: Mapping[str, Any]) -> list[Variable]:
    """Return arrays as a file's variables."""

    def variable(name: str, array: Array) -> Variable:
        def slices(axis: int, counts: Iterable[int]) -> Iterator[Array]:
            first = 0
            for count in counts:
                yield array.take(range(first, first + count), axis)
                first += count

        return Variable(name, array.shape, array.dtype, slices)

    try:
        return [variable(name, np.atleast_1d(arrays[name])) for name in arrays]
    except ValueError as error:
        raise AfdmError(f"the channels are not plain arrays: {error}") from None


class Channels:
    """Stands in for a `Recording`. Its `samples` are snapshots."""

    stop = None

    def __init__(self, name: str, variables: list[Variable]) -> None:
        self.name, self._variables = name, {_key(variable): variable for variable in variables}
        if missing := [
            k for k in ("channel", "frequency_hz", "time_s") if k not in self._variables
        ]:
            raise AfdmError(
                f"{name} lacks {' and '.join(missing)}. A file of channels holds channel ({AXES}), "
                "frequency_hz and time_s."
            )
        if "version" in self._variables and (version := self._vector("version")[0]) > VERSION:
            raise AfdmError(f"{name} is of version {version:g}. Update gr-afdm to read it.")
        self._frequency_hz, self._time_s = self._vector("frequency_hz"), self._vector("time_s")
        if len(back := np.flatnonzero(np.diff(self._time_s) < 0)):
            raise AfdmError(
                f"{name} has time_s that goes backward at snapshot {back[0] + 1}. Sort the "
                "snapshots, or unwrap the card's clock."
            )
        if "profile" not in self._variables:  # a saved channel keeps its recording's times
            self._time_s = self._time_s - self._time_s[0]
        self.samples, self.samples_read = len(self._time_s), 0

    def _whole(self, key: str) -> Array:
        variable = self._variables[key]
        if not 0 < math.prod(variable.shape) * max(variable.dtype.itemsize // 8, 1) <= MOST_TIMES:
            raise AfdmError(f"{self.name} has a {key} that is empty, or too long to read.")
        return next(variable.slices(0, variable.shape[:1])).ravel()

    def _vector(self, key: str) -> Array:
        variable = self._variables[key]
        is_vector = max(variable.shape) == math.prod(variable.shape)
        if not (is_vector and variable.dtype.kind in "iuf"):
            raise AfdmError(f"{self.name} has a {key} that is no vector of real numbers.")
        if not np.isfinite(values := self._whole(key).astype(float)).all():
            raise AfdmError(f"{self.name} has NaN or infinity in {key}.")
        return values

    def stored(self, key: str) -> Any:
        """Return the JSON that `--save-channel` keeps beside the arrays, if it is there."""
        if key not in self._variables or self._variables[key].dtype.kind != "U":
            return None
        try:
            return json.loads(self._whole(key)[0])
        except (ValueError, RecursionError):
            raise AfdmError(f"{self.name} has a {key} that is not valid JSON.") from None

    def _flags(self) -> Array:
        """Return each snapshot's flags as words: those of the recording that it was saved from."""
        flags = self.stored("flags") or [""] * self.samples
        if not (isinstance(flags, list) and len(flags) == self.samples):
            raise AfdmError(f"{self.name} must have flags for every snapshot, or none.")
        return np.array([*map(str, flags)], object)

    def _pieces(self, profile: Profile) -> Iterator[Array]:
        """Yield the responses [time, tx, rx, frequency]. An axis of one may have been left out."""
        variable = self._variables["channel"]
        shape = variable.shape[::-1] if variable.is_transposed else variable.shape
        wanted = self.samples, profile.rx.elements, profile.tx.elements, len(self._frequency_hz)
        has, needs = ([n for n in axes if n != 1 or len(shape) == 4] for axes in (shape, wanted))
        if has != needs:
            raise AfdmError(
                f"{self.name} has a channel of {' × '.join(map(str, shape))}, but time_s, the "
                f"profile's elements and frequency_hz make it {' × '.join(map(str, wanted))}: "
                f"{AXES}."
            )
        count = max(PIECE_BYTES // (16 * math.prod(wanted[1:])), 1)
        counts = [min(count, self.samples - first) for first in range(0, self.samples, count)]
        axis = shape.index(self.samples) if self.samples > 1 else 0
        counts = counts if self.samples > 1 else [shape[0]]  # which may have no axis of time
        stored_axis = len(shape) - 1 - axis if variable.is_transposed else axis
        for block in variable.slices(stored_axis, counts):
            values = as_complex(block.T if variable.is_transposed else block)
            if values is None:
                raise AfdmError(f"{self.name} has a channel that is not complex. Save I + 1j*Q.")
            yield values.reshape(-1, *wanted[1:]).swapaxes(1, 2)

    def _present(self, profile: Profile) -> Array:
        """Return which subcarriers have values. A card gives its empty ones as zero, or NaN."""
        for piece in self._pieces(profile):
            present = np.where(np.isfinite(piece), piece, 0).any(axis=(0, 1, 2))
            if present.sum() >= FEWEST_SUBCARRIERS:
                return np.asarray(present)
        raise AfdmError(
            f"{self.name} has values on under {FEWEST_SUBCARRIERS} subcarriers, which is too few."
        )

    @cached_property
    def _period_s(self) -> float:
        with np.errstate(all="ignore"):
            period_s, latest_s = snapshot_period(self._time_s), np.abs(self._time_s).max()
        if not latest_s < LONGEST_RUN * period_s:
            raise AfdmError(
                f"{self.name} has a time_s of {latest_s:g}, beside steps of {period_s:g}. Leave "
                "out the snapshots whose clock is wrong."
            )
        return period_s

    def profile(self, given: PathLike | Profile | None = None) -> Profile:
        """Return the given profile, or else the file's, with the file's grid for a waveform."""
        if not given and not (stored := self.stored("profile")):
            raise AfdmError(f"{self.name} has no profile inside it. Give one with --profile.")
        profile = (
            load_profile(given) if given else stored_profile(stored, f"the profile in {self.name}")
        )
        if profile.rx.subarray:
            raise AfdmError("a file of channels holds a whole array. Leave out rx.subarray.")
        if profile.frames > 1 and self.samples > 1 and self._period_s >= SLOWEST_S:
            raise AfdmError(
                f"{self.name} has time_s that steps by {self._period_s:g}, but is in seconds. "
                "For snapshots so far apart, set processing.frames_per_estimate to 1."
            )
        present = self._present(profile)
        bins, spacing_hz = subcarrier_grid(
            self._frequency_hz, profile.waveform.carrier_hz, self.name
        )
        grid = on_grid(profile.waveform, bins[present], spacing_hz, self._period_s)
        return profile.for_channels(grid)

    def scene(self, profile: Profile) -> Scene | None:
        return stored_scene(self.stored("scene"), self.stored("profile"), profile, self.name)

    def check(self, profile: Profile) -> None:
        """Refuse a profile that was made for other subcarriers."""
        keys = {"bandwidth_hz", "measured"}
        own, wanted = (
            p.waveform.model_dump(include=keys) for p in (self.profile(profile), profile)
        )
        if own != wanted:
            raise AfdmError(f"{self.name} has other subcarriers than the files before it.")

    def stream(self, profile: Profile) -> Iterator[Array]:
        """Yield pieces of `soundings`. A snapshot that is NaN anywhere, or all zero, is missing."""
        wave, scale, self.samples_read = profile.waveform, 0.0, 0
        assert isinstance(wave, Subcarriers)
        bins = subcarrier_grid(self._frequency_hz, wave.carrier_hz, self.name)[0]
        present, lost, flags = np.isin(bins, wave.measured), 0, self._flags()
        for piece in self._pieces(profile):
            these = slice(self.samples_read, self.samples_read + len(piece))
            piece, self.samples_read = piece[..., present], self.samples_read + len(piece)
            sound = np.isfinite(piece).all(axis=(1, 2, 3))
            sound[sound] = piece[sound].any(axis=(1, 2, 3))
            lost += np.count_nonzero(~sound)
            if sound.any():
                scale = scale or 1 / np.abs(piece[sound]).max()  # a ray tracer's gains are tiny
                made = soundings(self._time_s[these][sound], profile)
                made["flags"] = flags[these][sound]
                made["response"][..., bins[present]] = piece[sound] * scale
                yield made
        if lost == self.samples:
            raise AfdmError(f"every snapshot of {self.name} holds NaN. Leave out that antenna.")
        if lost:
            log.warning(f"{lost} snapshots of {self.name} hold NaN or zeros, and count as missing.")

    for_front_end = stream
