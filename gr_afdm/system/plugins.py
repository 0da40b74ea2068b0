"""Finding a class by its short name, or in a user's own file or module."""

import importlib
import runpy
from pathlib import Path
from typing import Any

from gr_afdm.errors import AfdmError


def resolve(name: str, known: dict[str, str], what: str) -> Any:
    """Return what `name` stands for: a key of `known`, `module:Name` or `FILE.py:Name`."""
    place, _, attribute = known.get(name.strip().lower(), name).rpartition(":")
    if not place:
        raise AfdmError(
            f"there is no {what} {name!r}. Choose {', '.join(known)}, or give FILE.py:Class."
        )
    if place.endswith(".py") and not Path(place).is_file():
        raise AfdmError(f"there is no file {place} for the {what} {name}.")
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
