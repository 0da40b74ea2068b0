"""Finding files, and reading text as people save it."""

import io
import os
from pathlib import Path

from bs4.dammit import UnicodeDammit

from gr_afdm.errors import AfdmError
from gr_afdm.system.outputs import spare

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
    """Return the text in a file from any editor or spreadsheet, with Unix line ends."""
    text = UnicodeDammit(raw, user_encodings=["utf-8", "windows-1252", "latin-1"]).unicode_markup
    return io.StringIO(text, newline=None).read()


def read_text(path: Path) -> str:
    """Return a text file's contents, or say in one line why not."""
    spare(path)
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_TEXT_BYTES + 1)
    except OSError as error:
        raise AfdmError(f"cannot read {path}: {error.strerror}.") from None
    if len(raw) > LARGEST_TEXT_BYTES:
        raise AfdmError(f"{path} is too large to be a settings file. Check the path.")
    return decode(raw)
