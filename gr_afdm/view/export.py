"""Tensors, channels and spectrograms as `.npz` or `.mat`, for users' own algorithms."""

import json
import math
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, Once
from gr_afdm.pipeline.chain import Sensed
from gr_afdm.pipeline.channel_response import ChannelResponse
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.settings.tables import Table
from gr_afdm.simulation.truth import with_truth
from gr_afdm.system.outputs import atomic, byte_size, check_writable, writing
from gr_afdm.waveform.pilot import pilot

if TYPE_CHECKING:
    from gr_afdm.view.micro_doppler import Spectrogram

MAT_BYTES = 2_000_000_000  # a .mat file holds no larger array
ARRAY_SUFFIXES = (".npz", ".mat")


def _json(table: Table) -> str:
    return table.model_dump_json(exclude_unset=True, exclude_none=True)


def _save(path: Path, profile: Profile, overwrite: bool, **arrays: Any) -> None:
    contents = {"version": 1, **arrays, "profile": _json(profile)}
    with atomic(path, overwrite) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **contents)
        else:
            from scipy.io import savemat

            savemat(file, contents)


def save_spectrogram(path: Path, profile: Profile, overwrite: bool, made: "Spectrogram") -> None:
    rates_mps = -made.doppler_hz * profile.waveform.wavelength_m
    _save(path, profile, overwrite, **made._asdict(), path_rate_mps=rates_mps)


class IntervalFile:
    """Gathers an array for each report on disk, so that memory stays flat, and writes them whole.

    When no more fit, `add` raises. `close` then keeps as many as it can, and says how many.
    """

    what = ""

    def __init__(self, path: Path, profile: Profile, scene: Scene | None, overwrite: bool) -> None:
        if path.suffix.lower() not in ARRAY_SUFFIXES:
            raise AfdmError(f"{path} must end in .npz or .mat.")
        check_writable(path, overwrite)
        self._path, self._profile, self._scene, self._overwrite = path, profile, scene, overwrite
        self._spool = tempfile.TemporaryFile(dir=path.parent, buffering=0)  # noqa: SIM115
        self._times: list[float] = []
        self._truths: list[dict[str, Any]] = []
        self._shape: tuple[int, ...] = ()
        self._fault: AfdmError | None = None

    def _array(self, sensed: Sensed) -> Array:
        raise NotImplementedError

    def _variables(self, arrays: Array, times_s: Array) -> dict[str, Array]:
        raise NotImplementedError

    def add(self, sensed: Sensed) -> None:
        array = self._array(sensed)
        left = np.ascontiguousarray(array, np.complex64).data.cast("B")
        try:
            if self._path.suffix.lower() == ".mat" and self._spool.tell() + len(left) > MAT_BYTES:
                raise AfdmError(
                    f"{self._path} is full at {byte_size(MAT_BYTES)}, where a .npz has no limit."
                )
            with writing(self._path):
                while left:
                    left = left[self._spool.write(left) :]
        except AfdmError as error:
            self._fault = error
            raise
        if self._scene:
            keys = with_truth(self._profile, self._scene, sensed.report).to_dict()
            self._truths.append(
                {k: keys[k] for k in ("time_s", "truth", "true_tracks") if k in keys}
            )
        self._shape = array.shape
        self._times.append(sensed.report.time_s)

    def _write(self, count: int) -> None:
        self._spool.truncate(8 * count * math.prod(self._shape))
        arrays = np.memmap(self._spool, np.complex64, "r", shape=(count, *self._shape))
        variables: dict[str, Any] = self._variables(arrays, np.array(self._times[:count]))
        if self._scene:
            variables |= {"truth": json.dumps(self._truths[:count]), "scene": _json(self._scene)}
        _save(self._path, self._profile, self._overwrite, **variables)

    def close(self) -> None:
        with self._spool:
            count = len(self._times)
            while count:
                try:
                    self._write(count)
                    break
                except AfdmError as error:  # giving up the last ones makes room for the rest
                    self._fault, count = error, count * 3 // 4
        if self._fault:
            kept = f"It holds the first {count} {self.what}" if count else "Nothing was kept"
            raise AfdmError(f"{self._fault} {kept}.")


class TensorFile(IntervalFile):
    what = "tensors"

    def _array(self, sensed: Sensed) -> Array:
        return sensed.tensor()

    def _variables(self, arrays: Array, times_s: Array) -> dict[str, Array]:
        return {"tensor": arrays, "time_s": times_s, "pilot": pilot(self._profile.waveform)}


class ChannelFile(IntervalFile):
    what = "intervals"

    def __init__(self, path: Path, profile: Profile, scene: Scene | None, overwrite: bool) -> None:
        super().__init__(path, profile, scene, overwrite)
        self._response, self._once = ChannelResponse(profile), Once()
        self._flags: list[str] = []

    def _array(self, sensed: Sensed) -> Array:
        profile, targets = self._profile, sensed.report.targets
        fastest_hz = max((abs(target.doppler_hz) for target in targets), default=0)
        flags = set(sensed.report.flags or ())
        if profile.tensor_frames > 1 and fastest_hz > 0.5 / profile.tensor_frame_s:
            flags.add("folded")
            self._once.warn(
                "fast",
                f"{self._path} gets a snapshot for each frame, so a Doppler of {fastest_hz:.0f} Hz "
                f"is folded into ±{0.5 / profile.tensor_frame_s:.0f} Hz, and flagged.",
            )
        self._flags.append(" ".join(sorted(flags)))
        return self._response(sensed.corrected(), targets)

    def _variables(self, arrays: Array, times_s: Array) -> dict[str, Any]:
        flags = np.repeat(self._flags[: len(times_s)], self._profile.tensor_frames).tolist()
        frames_s = np.arange(self._profile.tensor_frames) * self._profile.tensor_frame_s
        return {
            "channel": arrays.reshape(-1, *arrays.shape[2:]),
            "frequency_hz": self._response.frequency_hz,
            "time_s": (times_s[:, None] + frames_s).ravel(),
        } | ({"flags": json.dumps(flags)} if any(flags) else {})
