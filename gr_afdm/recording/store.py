"""Where a recording's files lie: in a folder, or inside an archive."""

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from gr_afdm.errors import AfdmError
from gr_afdm.system.outputs import spare

ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_DAMAGE = (OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


class Store:
    """Files by name. Without `archive`, a name is a path."""

    def __init__(self, archive: Path | None = None) -> None:
        self._archive = archive
        self._members: dict[str, tarfile.TarInfo] = {}
        self.sizes: dict[str, int] = {}
        if archive is None:
            return
        spare(archive)
        with self._reading(str(archive)):
            if archive.suffix.lower() == ".zip":
                with zipfile.ZipFile(archive) as zipped:
                    self.sizes = {info.filename: info.file_size for info in zipped.infolist()}
            else:
                with tarfile.open(archive) as tar:
                    self._members = {info.name: info for info in tar if info.isfile()}
                self.sizes = {name: info.size for name, info in self._members.items()}

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or "it is damaged, or not a SigMF archive"
            raise AfdmError(f"cannot read {name}: {cause}.") from None

    def size(self, name: str) -> int:
        if self._archive is None:
            with self.open(name) as file:
                return file.seek(0, 2)
        if name not in self.sizes:
            raise AfdmError(f"{self._archive} lacks {name}.")
        return self.sizes[name]

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        with self._reading(name):
            if self._archive is None:
                if "\0" in name or Path(name).is_fifo():
                    raise AfdmError(f"cannot read {name!r}: it is not an ordinary file.")
                spare(name)
                with open(name, "rb") as file:
                    yield file
            elif self.size(name) >= 0 and name in self._members:
                with tarfile.open(self._archive) as tar:
                    member = tar.extractfile(self._members[name])
                    assert member is not None
                    yield member
            else:
                with zipfile.ZipFile(self._archive) as zipped, zipped.open(name) as packed:
                    yield packed
