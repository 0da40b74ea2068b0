"""What profiles, scenes and calibrations share: forgiving input, strict checks, one-line errors."""

import difflib
import json
import os
import re
import sys
import unicodedata
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from gr_afdm.errors import AfdmError
from gr_afdm.system.files import PathLike, expanded, read_text, shipped
from gr_afdm.tabular import flattened, html_table

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

PROFILES, SCENES = "hw_profiles", "flowgraphs/scenes"  # the folders of shipped ones


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    if isinstance(value, str):
        try:
            return float(Fraction(value.replace(" ", ""))) if "/" in value else float(value)
        except (ValueError, ZeroDivisionError, OverflowError):
            raise ValueError(f"must be a number without a unit, not {value!r}") from None
    return value


def lower_case(value: Any) -> Any:
    """Return a name as it is compared: without regard to case or surrounding space."""
    return value.strip().lower() if isinstance(value, str) else value


def _version(value: Any) -> Any:
    if _number(value) != 1:
        raise ValueError(f"is {value}, but this gr-afdm reads version 1. Update gr-afdm")
    return 1


Real = Annotated[float, BeforeValidator(_number)]
Count = Annotated[int, BeforeValidator(_number)]
Version = Annotated[int, BeforeValidator(_version)]


class Table(BaseModel):
    """An immutable table of settings whose keys may be typed in any case."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        table = {}
        for typed, value in data.items():
            key = str(typed).strip().lower().replace("-", "_")
            if key not in cls.model_fields:
                close = difflib.get_close_matches(key, cls.model_fields, 1)
                hint = f"Did you mean {close[0]}?" if close else None
                hint = hint or f"The keys here are {', '.join(cls.model_fields)}"
                raise ValueError(f"has an unknown key {typed!r}. {hint}")
            if key in table:
                raise ValueError(f"gives {key} twice")
            table[key] = value
        return table

    def _repr_html_(self) -> str:
        given = self.model_dump(exclude_unset=True, exclude_none=True)
        return html_table(flattened(given), type(self).__name__)


T = TypeVar("T", bound=Table)


def validate(kind: type[T], data: Any, source: str) -> T:
    """Return `data` as a `kind`, or raise its first fault in one line that names the field."""
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        fault = error.errors()[0]
    field = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in fault["loc"])[1:]
    if fault["type"] == "missing":
        text = "is missing"
    elif fault["type"] == "value_error":
        text = fault["msg"].removeprefix("Value error, ")
    elif fault["type"] == "model_type":
        text = "must be a table of keys"
    elif fault["type"] == "tuple_type":
        text = "must be a list, in [brackets] or as [[tables]]"
    elif fault["type"] == "too_long":
        text = f"must have {fault['ctx']['max_length']} values, not {fault['ctx']['actual_length']}"
    elif fault["type"] == "too_short" and "actual_length" in fault["ctx"]:
        text = f"must have {fault['ctx']['min_length']} or more values, not {fault['input']}"
    else:
        rule = fault["msg"].replace("Input should", "must").replace("Tuple should", "must")
        text = f"{rule.replace(' after validation', '')}, not {str(fault['input'])[:40]}"
    line = " ".join(f"{source}: {field} {text}".split())
    raise AfdmError(line if line.endswith("?") else f"{line}.")


def shipped_names(folder: str) -> list[str]:
    """Return the names of the TOML files shipped in a folder."""
    return sorted(file.stem for file in shipped(folder).glob("*.toml"))


def locate(name: PathLike, folder: str, what: str) -> Path:
    """Return the file of that name, or else the shipped one."""
    if not isinstance(name, (str, os.PathLike)):
        given = type(name).__name__
        raise AfdmError(f"a {what} is a {what.title()}, a file or a shipped name, not a {given}.")
    path = expanded(name)
    if not path.exists() or path.is_dir():
        names, wanted = shipped_names(folder), str(name).lower().removesuffix(".toml")
        if wanted not in names:
            close = difflib.get_close_matches(wanted, names, 1)
            hint = f"Did you mean {close[0]}?" if close else f"Shipped: {', '.join(names)}."
            raise AfdmError(f"{what} {name} is neither a file nor a shipped name. {hint}")
        path = shipped(folder) / f"{wanted}.toml"
    return path


def _look_alike(text: str, error: str) -> str:
    """Name the character at a syntax error, if it is one that word processors put in."""
    if place := re.search(r"line (\d+), column (\d+)", error):
        character = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not character.isascii():
            return f" That is a {unicodedata.name(character, 'stray character').lower()}."
    return ""


def read_toml(name: PathLike, folder: str, what: str) -> tuple[dict[str, Any], str]:
    """Return the tables of a file or a shipped name, and what to call it in a message."""
    text = read_text(locate(name, folder, what))
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise AfdmError(
            f"{what} {name} is not valid TOML: {error}.{_look_alike(text, str(error))}"
        ) from None
    if not set(map(lower_case, tables)) - {"version", "description"}:
        raise AfdmError(
            f"{what} {name} is empty: it sets nothing. `gr-afdm profiles --show` prints examples."
        )
    return tables, f"{what} {name}"


def read_json(name: PathLike, what: str) -> tuple[Any, str]:
    """Return the value in a JSON file, and what to call it in a message."""
    text = read_text(expanded(name))
    if not text.strip():
        raise AfdmError(f"{what} {name} is empty.")
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise AfdmError(f"{what} {name} is not valid JSON: {error}.") from None
    return data, f"{what} {name}"
