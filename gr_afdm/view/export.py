"""Tensors and spectrograms as `.npz` or `.mat`, for users' own algorithms."""

import math
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile
from gr_afdm.system.outputs import atomic, byte_size, writing
from gr_afdm.waveform.pilot import pilot

if TYPE_CHECKING:
    from gr_afdm.view.micro_doppler import Spectrogram

MAT_BYTES = 2_000_000_000  # a .mat file holds no larger array
ARRAY_SUFFIXES = (".npz", ".mat")


def _save(path: Path, profile: Profile, overwrite: bool, **arrays: Any) -> None:
    stored = profile.model_dump_json(exclude_unset=True, exclude_none=True)
    contents = {"version": 1, **arrays, "profile": stored}
    with atomic(path, overwrite) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **contents)
        else:
            from scipy.io import savemat

            savemat(file, contents)


def save_spectrogram(path: Path, profile: Profile, overwrite: bool, made: "Spectrogram") -> None:
    rates_mps = -made.doppler_hz * profile.waveform.wavelength_m
    _save(path, profile, overwrite, **made._asdict(), path_rate_mps=rates_mps)


class TensorFile:
    """Gathers tensors on disk, so that memory stays flat, and writes them whole at the end.

    When no more fit, `add` raises. `close` then keeps as many as it can, and says how many.
    """

    def __init__(self, path: Path, profile: Profile, overwrite: bool) -> None:
        if path.suffix.lower() not in ARRAY_SUFFIXES:
            raise AfdmError(f"{path} must end in .npz or .mat.")
        self._path, self._profile, self._overwrite = path, profile, overwrite
        self._spool = tempfile.TemporaryFile(dir=path.parent, buffering=0)  # noqa: SIM115
        self._times: list[float] = []
        self._shape: tuple[int, ...] = ()
        self._fault: AfdmError | None = None

    def add(self, time_s: float, tensor: Array) -> None:
        left = np.ascontiguousarray(tensor, np.complex64).data.cast("B")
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
        self._shape = tensor.shape
        self._times.append(time_s)

    def _write(self, count: int) -> None:
        self._spool.truncate(8 * count * math.prod(self._shape))
        _save(
            self._path,
            self._profile,
            self._overwrite,
            tensor=np.memmap(self._spool, np.complex64, "r", shape=(count, *self._shape)),
            time_s=np.array(self._times[:count]),
            pilot=pilot(self._profile.waveform),
        )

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
            kept = f"It holds the first {count} tensors" if count else "Nothing was kept"
            raise AfdmError(f"{self._fault} {kept}.")
