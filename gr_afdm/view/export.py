"""Tensors and spectrograms as `.npz` or `.mat`, for users' own algorithms."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError, Once
from gr_afdm.settings.profile import Profile
from gr_afdm.system.files import atomic, byte_size, check_writable
from gr_afdm.waveform.pilot import zadoff_chu

if TYPE_CHECKING:
    from gr_afdm.view.micro_doppler import Spectrogram

MOST_BYTES = 2_000_000_000  # a .mat file holds no larger array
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
    """Gathers tensors on disk, so that memory stays flat, and writes them whole at the end."""

    def __init__(self, path: Path, profile: Profile, overwrite: bool) -> None:
        if path.suffix.lower() not in ARRAY_SUFFIXES:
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
            shape = len(self._times), *self._shape
            _save(
                self._path,
                self._profile,
                self._overwrite,
                tensor=np.memmap(self._spool, np.complex64, "r", shape=shape),
                time_s=np.array(self._times),
                pilot=zadoff_chu(wave.subcarriers, wave.pilot_root),
            )
