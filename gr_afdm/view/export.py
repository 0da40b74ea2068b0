"""Tensors as `.npz` or `.mat`, for users' own algorithms."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, Once
from gr_afdm.settings.profile import Profile
from gr_afdm.system.files import atomic, byte_size, check_writable
from gr_afdm.waveform.pilot import zadoff_chu

MOST_BYTES = 2_000_000_000  # a .mat file holds no larger array


class TensorFile:
    """Gathers tensors on disk, so that memory stays flat, and writes them whole at the end."""

    def __init__(self, path: Path, profile: Profile, overwrite: bool) -> None:
        if path.suffix.lower() not in (".npz", ".mat"):
            raise AfdmError(f"{path} must end in .npz or .mat.")
        check_writable(path, overwrite)
        self._path, self._profile, self._overwrite = path, profile, overwrite
        self._spool = tempfile.TemporaryFile(dir=path.parent)  # noqa: SIM115
        self._times: list[float] = []
        self._shape: tuple[int, ...] = ()
        self._once = Once()

    def add(self, time_s: float, tensor: Array) -> None:
        if (len(self._times) + 1) * 8 * tensor.size > MOST_BYTES:
            self._once.warn(
                "full",
                f"{self._path} is full at {byte_size(MOST_BYTES)}; later tensors are left out.",
            )
            return
        self._spool.write(np.ascontiguousarray(tensor, np.complex64).data)
        self._shape = tensor.shape
        self._times.append(time_s)

    def close(self) -> None:
        with self._spool:
            if not self._times:
                return
            self._spool.flush()
            wave = self._profile.waveform
            contents: dict[str, Any] = {
                "version": 1,
                "tensor": np.memmap(
                    self._spool, np.complex64, "r", shape=(len(self._times), *self._shape)
                ),
                "time_s": np.array(self._times),
                "pilot": zadoff_chu(wave.subcarriers, wave.pilot_root),
                "profile": self._profile.model_dump_json(exclude_unset=True, exclude_none=True),
            }
            with atomic(self._path, self._overwrite) as scratch, scratch.open("wb") as file:
                if self._path.suffix.lower() == ".npz":
                    np.savez(file, **contents)
                else:
                    from scipy.io import savemat

                    savemat(file, contents)
