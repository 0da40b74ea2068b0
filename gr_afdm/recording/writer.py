"""Writing SigMF that is valid at every moment, with the profile inside."""

import os
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from sigmf import SigMFFile

from gr_afdm.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.files import PathLike, atomic, check_writable, write_text
from gr_afdm.profile import Profile
from gr_afdm.receiver.interval import Gap, Stream
from gr_afdm.recording.dataset import DATA, FORMAT_VERSION, META
from gr_afdm.recording.datatype import Datatype


def file_pair(stem: PathLike) -> tuple[Path, Path]:
    """Return the metadata and data paths of a stem, which may have dots or either suffix."""
    name = os.path.expanduser(os.fspath(stem)).removesuffix(META).removesuffix(DATA)
    if not os.path.basename(name) or os.path.isdir(name):
        raise AfdmError(
            f"{name or 'the output'} names no file. Give a stem, such as captures/walk."
        )
    return Path(name + META), Path(name + DATA)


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
        self._width = channels * self._datatype.size
        self.samples = self._index = 0
        self.failed = False
        self._keys = {
            "core:datatype": datatype,
            "core:sample_rate": profile.waveform.sample_rate_hz,
            "core:num_channels": channels,
            "core:recorder": "gr-afdm",
            "core:extensions": [{"name": "afdm", "version": FORMAT_VERSION, "optional": True}],
            "afdm:profile": profile.model_dump(mode="json", exclude_unset=True, exclude_none=True),
        } | (keys or {})
        self._captures: list[dict[str, Any]] = []

    def _describe(self) -> str:
        document = {"global": self._keys, "captures": self._captures, "annotations": []}
        return str(SigMFFile(metadata=document).dumps()) + "\n"

    def _capture(self, gap: Gap) -> None:
        capture = {
            "core:sample_start": self.samples,
            "core:frequency": self._profile.waveform.carrier_hz,
            "core:datetime": datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        }
        if gap.lost is not None:
            self._index += gap.lost
            capture["core:global_index"] = self._index
        if gap.planned:
            self._keys["afdm:bursts"] = True
        self._captures.append(capture)

    def _write(self, stream: Stream, data: Path) -> Iterator[None]:
        """Write a stream's samples, pausing after each new capture for its metadata to be saved."""
        gap: Gap | None = Gap(0)
        with data.open("wb", buffering=0) as file:
            try:
                for piece in stream:
                    if isinstance(piece, Gap):
                        gap = piece if self.samples else gap
                        continue
                    if gap:
                        self._capture(gap)
                        gap = None
                        yield
                    self._append(file, piece)
            finally:
                self.samples = file.tell() // self._width
                file.truncate(self.samples * self._width)

    def _append(self, file: Any, samples: Array) -> None:
        if not len(samples):
            return
        left = self._datatype.encode(samples).data.cast("B")
        while left:
            left = left[file.write(left) :]
        self.samples += len(samples)
        self._index += len(samples)

    def write_whole(self, stream: Stream) -> None:
        """Write all of a stream, or leave nothing behind."""
        with atomic(self.meta, True) as meta, atomic(self.data, True) as data:
            for _ in self._write(stream, data):
                pass
            meta.write_text(self._describe(), encoding="utf-8")

    def write_live(self, stream: Stream) -> None:
        """Write a stream as it comes. Whatever ends it, what was written can be read."""
        stream = iter(stream)
        first = next((piece for piece in stream if not isinstance(piece, Gap)), None)
        if first is None:  # an earlier recording is not replaced by nothing
            return
        steps = self._write((piece for part in ([first], stream) for piece in part), self.data)
        try:
            for _ in steps:
                write_text(self.meta, self._describe(), True)
        except OSError as error:
            self.failed, seconds = True, self.samples / self._profile.waveform.sample_rate_hz
            raise AfdmError(
                f"cannot write {self.data}: {error.strerror}. The first {seconds:.3g} s are kept "
                "and can be read."
            ) from None
        finally:
            with suppress(OSError):
                steps.close()  # type: ignore[attr-defined]
