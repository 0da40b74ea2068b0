"""Reading text as people save it, and writing files without losing any."""

import codecs
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gr_afdm.errors import AfdmError

PathLike = str | os.PathLike[str]
LARGEST_TEXT_BYTES = 64 << 20


def expanded(name: PathLike) -> Path:
    """Return a path with its ~ filled in. `Path.expanduser` raises for an unknown user."""
    return Path(os.path.expanduser(name)) if "\0" not in os.fspath(name) else Path(name)


def shipped(folder: str) -> Path:
    """Return a folder of shipped files: inside the package once installed, beside it in a clone."""
    package = Path(__file__).parent.parent
    installed = package / "shipped" / folder
    return installed if installed.is_dir() else package.parent / folder


def decode(raw: bytes) -> str:
    """Return the text of UTF-8, UTF-16 or Windows-1252 bytes, with Unix line ends."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    """Return a text file's contents, or say in one line why not."""
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_TEXT_BYTES + 1)
    except OSError as error:
        raise AfdmError(f"cannot read {path}: {error.strerror}.") from None
    if len(raw) > LARGEST_TEXT_BYTES:
        raise AfdmError(f"{path} is too large to be a settings file. Check the path.")
    return decode(raw)


def check_writable(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot or may not be written, before the work that fills it."""
    if path.is_dir():
        raise AfdmError(f"{path} is a folder. Give a file name.")
    if path.exists() and not path.is_file():  # the new file would take its place
        raise AfdmError(f"{path} is a device or a pipe. Give a plain file's name.")
    if path.exists() and not overwrite:
        raise AfdmError(f"{path} exists. Choose another name, or pass --force to replace it.")
    if not path.parent.is_dir():
        raise AfdmError(f"cannot write {path}: there is no folder {path.parent}. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise AfdmError(f"cannot write {path}: no permission to write in {path.parent}.")


@contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block completes."""
    check_writable(path, overwrite)
    try:
        with tempfile.TemporaryDirectory(prefix=".gr-afdm-", dir=path.parent) as folder:
            scratch = Path(folder) / path.name
            yield scratch
            scratch.replace(path)
    except OSError as error:
        raise AfdmError(f"cannot write {path}: {error.strerror or error}.") from None


def write_text(path: Path, text: str, overwrite: bool) -> None:
    """Write a whole text file, or nothing."""
    with atomic(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")


def check_room(path: Path, needed_bytes: int) -> None:
    """Refuse a file that the disk cannot hold."""
    free = shutil.disk_usage(path.parent).free
    if needed_bytes > free:
        raise AfdmError(
            f"{path} would take {byte_size(needed_bytes)}, but only {byte_size(free)} are free."
        )


def byte_size(count: float) -> str:
    """Return a number of bytes in words."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
