"""Writing SigMF that is valid at every moment, with the profile inside."""

import errno
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import datetime, timedelta, timezone
from io import FileIO
from pathlib import Path
from typing import Any

from sigmf import SigMFFile

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap, Stream
from gr_afdm.errors import AfdmError
from gr_afdm.recording.datatype import Datatype
from gr_afdm.recording.formats.sigmf import DATA, FORMAT_VERSION, META
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.system.files import PathLike
from gr_afdm.system.outputs import atomic, check_writable, write_text

_TAIL = "\n]}\n"


def file_pair(stem: PathLike) -> tuple[Path, Path]:
    """Return the metadata and data paths of a stem, which may have dots or either suffix."""
    name = os.path.expanduser(os.fspath(stem)).removesuffix(META).removesuffix(DATA)
    if not os.path.basename(name) or os.path.isdir(name):
        raise AfdmError(
            f"{name or 'the output'} names no file. Give a stem, such as captures/walk."
        )
    return Path(name + META), Path(name + DATA)


def scene_key(scene: Scene) -> dict[str, Any]:
    """Return the key under which an emulated recording carries its truth."""
    return {"afdm:scene": scene.model_dump(mode="json", exclude_unset=True, exclude_none=True)}


class Writer:
    """One recording. `keys` go into the global object, and `overwrite` lets it replace another."""

    def __init__(
        self,
        stem: PathLike,
        profile: Profile,
        channels: int,
        datatype: str = "cf32_le",
        overwrite: bool = False,
        keys: dict[str, Any] | None = None,
    ) -> None:
        self.meta, self.data = file_pair(stem)
        for path in (self.meta, self.data):
            check_writable(path, overwrite)
        self._datatype, self._profile = Datatype.parse(datatype, "the recording"), profile
        self.sample_bytes = channels * self._datatype.size
        self.samples = self._index = 0
        self._index_zero: datetime | None = None  # when that sample was
        self.failed = False
        self._keys: dict[str, Any] = {
            "core:datatype": datatype,
            "core:sample_rate": profile.waveform.sample_rate_hz,
            "core:num_channels": channels,
            "core:recorder": "gr-afdm",
            "core:extensions": [{"name": "afdm", "version": FORMAT_VERSION, "optional": True}],
            "afdm:profile": profile.model_dump(mode="json", exclude_unset=True, exclude_none=True),
        } | (keys or {})

    def _head(self) -> str:
        """Return the metadata up to its first capture. Captures come last, so they can be added."""
        described = SigMFFile(metadata={"global": self._keys, "captures": [], "annotations": []})
        described.validate()
        keys = json.dumps(described.get_global_info(), indent=2)
        return f'{{"global": {keys},\n"annotations": [],\n"captures": [\n'

    def _capture(self, gap: Gap) -> str:
        """Return a capture. Its time is counted in samples, unless the gap's length is unknown."""
        wave = self._profile.waveform
        self._index += gap.lost or 0
        elapsed = timedelta(seconds=self._index / wave.sample_rate_hz)
        if self._index_zero is None or gap.lost is None:
            self._index_zero = datetime.now(timezone.utc) - elapsed
        capture = {
            "core:sample_start": self.samples,
            "core:frequency": wave.carrier_hz,
            "core:datetime": (self._index_zero + elapsed).strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        }
        if gap.lost is not None:
            capture["core:global_index"] = self._index
        return json.dumps(capture | ({"afdm:planned": True} if gap.planned else {}))

    def _stretches(self, stream: Stream) -> Iterator[tuple[str | None, Array]]:
        """Yield each piece of samples, with the capture that it opens, if any."""
        gap: Gap | None = Gap(0)
        for piece in stream:
            if isinstance(piece, Gap):
                gap = piece.after(gap) if self.samples else gap
            elif len(piece):
                yield self._capture(gap) if gap else None, piece
                gap = None

    def _append(self, file: FileIO, samples: Array) -> None:
        """Add samples. If that is cut short, the file still ends on a whole one."""
        left = self._datatype.encode(samples).data.cast("B")
        try:
            while left:
                left = left[file.write(left) :]
            self._index += len(samples)
        finally:
            self.samples = file.tell() // self.sample_bytes
            if left:
                file.truncate(self.samples * self.sample_bytes)

    def _add_capture(self, capture: str) -> None:
        """Add a capture to the metadata in place, so that a long recording stays cheap."""
        with self.meta.open("r+b", buffering=0) as file:
            end, added = file.seek(-len(_TAIL), os.SEEK_END), f",\n{capture}{_TAIL}".encode()
            if os.pwrite(file.fileno(), added, end) < len(added):
                os.pwrite(file.fileno(), _TAIL.encode(), end)
                file.truncate(end + len(_TAIL))
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def write_whole(self, stream: Stream) -> None:
        """Write all of a stream, or leave nothing behind."""
        captures = []
        with atomic(self.meta, True) as meta, atomic(self.data, True) as data:
            with FileIO(data, "w") as file:
                for capture, samples in self._stretches(stream):
                    captures += [capture] if capture else []
                    self._append(file, samples)
            meta.write_text(self._head() + ",\n".join(captures) + _TAIL, encoding="utf-8")

    def write_live(self, stream: Stream) -> None:
        """Write a stream as it comes. Whatever ends it, what was written can be read."""
        with ExitStack() as stack:
            file = None  # opened with the first samples: nothing is replaced by nothing
            for capture, samples in self._stretches(stream):
                try:
                    if file is None:
                        write_text(self.meta, f"{self._head()}{capture}{_TAIL}", True)
                        file = stack.enter_context(FileIO(self.data, "w"))
                    elif capture:
                        self._add_capture(capture)
                    self._append(file, samples)
                except OSError as error:
                    self.failed, seconds = True, self.samples / self._keys["core:sample_rate"]
                    raise AfdmError(
                        f"cannot write {self.data}: {error.strerror}. The first {seconds:.3g} s "
                        "are kept and can be read."
                    ) from None
