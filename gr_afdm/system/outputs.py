"""Writing files without losing any: each has one writer, and appears whole or not at all.

A writer claims its file by a lock in a hidden folder beside it, where the file is also made. The
lock ends with its process, so the next writer in that place can clear what a killed one left.
"""

import fcntl
import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from gr_afdm.errors import AfdmError

HIDDEN = ".gr-afdm-"
_reserved: dict[Path, Path] = {}  # a command's outputs, and the hidden folder of each


def byte_size(count: float) -> str:
    """Return a number of bytes in words."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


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


def check_room(path: Path, needed_bytes: float) -> None:
    """Refuse a file that the disk cannot hold."""
    free = shutil.disk_usage(path.parent).free
    if needed_bytes > free:
        raise AfdmError(
            f"{path} would take {byte_size(needed_bytes)}, but only {byte_size(free)} are free."
        )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file in any error of the system's."""
    try:
        yield
    except OSError as error:
        raise AfdmError(f"cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold a hidden folder, and remove it afterwards. BlockingIOError means that another does."""
    while True:  # until it is not removed under us, by the writer that had it last
        folder.mkdir(exist_ok=True)
        with ExitStack() as stack:
            try:
                lock = stack.enter_context((folder / "lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if not os.path.samestat(os.fstat(lock.fileno()), os.stat(lock.name)):
                    continue
            except FileNotFoundError:
                continue
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            yield
            return


@contextmanager
def claimed(path: Path, overwrite: bool) -> Iterator[Path]:
    """Keep other writers from a file. Yield the folder to make it in."""
    if folder := _reserved.get(path.resolve()):
        check_writable(path, overwrite)
        yield folder
        return
    check_writable(path, overwrite=True)
    for abandoned in path.parent.glob(f"{HIDDEN}*/"):
        with suppress(OSError), _locked(abandoned):
            pass
    folder = path.parent / f"{HIDDEN}{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}"
    with ExitStack() as stack:
        with writing(path):
            try:
                stack.enter_context(_locked(folder))
            except BlockingIOError:
                raise AfdmError(f"another run is writing {path}. Choose another name.") from None
        check_writable(path, overwrite)
        yield folder


@contextmanager
def reserved(paths: Iterable[Path], overwrite: bool) -> Iterator[None]:
    """Claim all of a command's outputs, from its start to its end."""
    with ExitStack() as stack:
        for path in paths:
            if (real := path.resolve()) in _reserved:
                raise AfdmError(f"two outputs have the same file, {path}. Give each its own.")
            _reserved[real] = stack.enter_context(claimed(path, overwrite))
            stack.callback(_reserved.pop, real)
        yield


def spare(name: str | Path) -> None:
    """Refuse to read a file that the command would replace. Every reader of inputs calls this."""
    for output in _reserved:
        with suppress(OSError, ValueError):
            if output.samefile(name):
                raise AfdmError(f"{name} is read here, so it cannot be an output too.")


@contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block completes."""
    with claimed(path, overwrite) as folder, writing(path):
        scratch = folder / f"new{path.suffix}"
        try:
            yield scratch
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str, overwrite: bool) -> None:
    """Write a whole text file, or nothing."""
    with atomic(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")
