"""Finding a class by its short name, or in a user's own file or module."""

import importlib
import runpy
import sys
from pathlib import Path
from typing import Any

from gr_afdm.errors import AfdmError
from gr_afdm.system import folders_for_named_code
from gr_afdm.system.outputs import spare


def code_named(name: str, known: dict[str, str]) -> str | None:
    """Return the file or the module that `name` would run, or None if it is one of ours."""
    place = name.rpartition(":")[0]
    if name.strip().lower() in known or not place:
        return None
    shown = str(Path(place).absolute()) if place.endswith(".py") else f"the module {place}"
    return shown if shown.isprintable() else ascii(shown)


def resolve(name: str, known: dict[str, str], what: str) -> Any:
    """Return what `name` stands for: a key of `known`, `module:Name` or `FILE.py:Name`."""
    place, _, attribute = known.get(name.strip().lower(), name).rpartition(":")
    if not place:
        raise AfdmError(
            f"there is no {what} {name!r}. Choose {', '.join(known)}, or give FILE.py:Class."
        )
    if place.endswith(".py") and not Path(place).is_file():
        raise AfdmError(f"there is no file {place} for the {what} {name}.")
    spare(place)
    if code_named(name, known):
        sys.path += [folder for folder in folders_for_named_code if folder not in sys.path]
    try:
        if place.endswith(".py"):
            found = runpy.run_path(place)
        else:
            found = vars(importlib.import_module(place))
    except (ImportError, SyntaxError, TypeError) as error:
        raise AfdmError(f"cannot load the {what} {name}: {error}.") from None
    if attribute not in found:
        raise AfdmError(f"{place} defines no {attribute}.")
    return found[attribute]
